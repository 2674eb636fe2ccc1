"""The cgroups of one instance:

    <the group it was started in>/sandrun-<slot>/service           launcher and API process
                                                /sandboxes/servers fork servers
                                                /sandboxes/<n>     one sandbox each

`service` outweighs `sandboxes`, so that busy jobs don't slow the API. Among themselves the jobs
weigh the same, however many processes each has.
"""

import errno
import os
import re
import select
import signal
import time
from contextlib import suppress
from pathlib import Path

from sandrun.config import MB
from sandrun.errors import SetupError
from sandrun.sandbox.hierarchy import V2_CONTROLLERS, Group
from sandrun.sandbox.slot import Slot

_SERVICE_WEIGHT = {1: ("cpu.shares", 10 * 1024), 2: ("cpu.weight", 10 * 100)}
_GAUGES = {
    1: {
        "cpu": "cpuacct.usage",
        "peak": "memory.max_usage_in_bytes",
        "tasks": "pids.events",
        "limit": "memory.limit_in_bytes",
    },
    2: {"cpu": "cpu.stat", "peak": "memory.peak", "tasks": "pids.events", "oom": "memory.events"},
}
_REMOVAL_SECONDS = 5


def _write(path: str, value: object) -> None:
    file = os.open(path, os.O_WRONLY)
    try:
        os.write(file, str(value).encode())
    except OSError as error:
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        os.close(file)


def _create(group: Group) -> None:
    for directory in group.distinct:
        os.mkdir(directory, 0o755)


def _move(pid: int, group: Group) -> None:
    for directory in group.distinct:
        _write(f"{directory}/cgroup.procs", pid)


def _hand_down(group: Group) -> None:
    if group.version == 2:
        change = " ".join("+" + controller for controller in V2_CONTROLLERS)
        _write(group.file("cgroup.subtree_control"), change)


def _kill_members(directory: str) -> None:
    """Kills a group's processes and gives them a moment to go."""
    members = Path(directory, "cgroup.procs")
    for pid in members.read_text().split():
        with suppress(ProcessLookupError), open(os.pidfd_open(int(pid)), "rb", 0) as process:
            # Only now that the pidfd pins the process is it certain whose pid this is.
            if pid in members.read_text().split():
                signal.pidfd_send_signal(process.fileno(), signal.SIGKILL)
                ended = select.poll()
                ended.register(process)
                ended.poll(10)


def _remove_directory(directory: str) -> None:
    deadline = time.monotonic() + _REMOVAL_SECONDS
    while True:
        try:
            return os.rmdir(directory)
        except FileNotFoundError:
            return None
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() > deadline:
                raise
        _kill_members(directory)
        time.sleep(0.001)  # v1 has no event for a group becoming empty


def _remove_tree(group: Group) -> None:
    for top in group.distinct:
        for directory, _, _ in os.walk(top, topdown=False):
            _remove_directory(directory)


class JobGroup:
    """The cgroup of one sandbox."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._memory: int | None = None

    def create(self, memory_mb: int, tasks: int) -> None:
        _create(self._group)
        self._set("pids.max", tasks + 1)  # PID 1 isn't the job's
        if self._group.version == 2:
            self._set("memory.oom.group", 1)
        self.limit_memory(memory_mb)

    def _set(self, name: str, value: int) -> None:
        _write(self._group.file(name), value)

    def limit_memory(self, memory_mb: int) -> None:
        memory = memory_mb * MB
        if self._group.version == 2:
            self._set("memory.max", memory)  # the instance's group forbids swap
        else:
            # The limit on memory plus swap may never be below that on memory. A kernel can lack
            # the first; the inherited swappiness of 0 then keeps the job out of swap.
            names = ["memory.limit_in_bytes", "memory.memsw.limit_in_bytes"]
            growing = self._memory is not None and memory > self._memory
            for name in [
                *(reversed(names) if growing else names),
                "memory.kmem.tcp.limit_in_bytes",
            ]:
                try:
                    self._set(name, memory)
                except FileNotFoundError:
                    if name == names[0]:
                        raise
        self._memory = memory

    def open_entrances(self, server_uid: int, into: list[int]) -> None:
        """Appends the descriptors by which the fork server's child enters the group."""
        if self._group.version == 2:
            os.chown(self._group.file("cgroup.procs"), server_uid, -1)
            into.append(os.open(self._group.distinct[0], os.O_PATH | os.O_DIRECTORY))
        else:
            for directory in self._group.distinct:
                into.append(os.open(f"{directory}/tasks", os.O_WRONLY))

    def open_gauges(self, into: list[int]) -> list[str]:
        """Appends the read-only descriptors that `meter` needs, and returns their names."""
        names = []
        for gauge, name in _GAUGES[self._group.version].items():
            try:
                into.append(os.open(self._group.file(name), os.O_RDONLY))
            except FileNotFoundError:
                if name != "memory.peak":  # which came with Linux 5.19
                    raise
            else:
                names.append(gauge)
        if self._group.version == 1:
            into.append(alarm := os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC))
            with open(self._group.file("memory.oom_control"), "rb", 0) as control:
                _write(self._group.file("cgroup.event_control"), f"{alarm} {control.fileno()}")
            names.append("alarm")
        return names

    def remove(self) -> None:
        for directory in self._group.distinct:
            _remove_directory(directory)


class Cgroups:
    """Makes the instance's groups and moves the calling process into `service`."""

    def __init__(self, origin: Group, slot: Slot) -> None:
        self.version = origin.version
        self._origin = origin
        self._top = origin.child(f"sandrun-{slot.number}")
        self._sandboxes = self._top.child("sandboxes")
        self._servers = self._sandboxes.child("servers")
        try:
            self._clear_leftovers(slot)
            self._create(slot.base_uid)
        except OSError as error:
            self.remove()
            raise SetupError(
                f"cannot set up cgroups ({error}). sandrun needs a writable cgroup that holds no "
                "other process and has the memory, pids and cpu controllers: use a systemd unit "
                "with Delegate=yes or, in a container, make it privileged and sandrun its only "
                "process"
            ) from None

    def _clear_leftovers(self, slot: Slot) -> None:
        names = {name for directory in self._origin.distinct for name in os.listdir(directory)}
        for name in names:
            if numbered := re.fullmatch(r"sandrun-(\d+)", name):
                with slot.borrow(int(numbered[1])) as abandoned:
                    if abandoned:
                        _remove_tree(self._origin.child(name))

    def _create(self, server_uid: int) -> None:
        service = self._top.child("service")
        _create(self._top)
        if self.version == 1:
            _write(self._top.file("memory.swappiness"), 0)
        for group in (service, self._sandboxes, self._servers):
            _create(group)
        _move(os.getpid(), service)
        for group in (self._origin, self._top, self._sandboxes):
            _hand_down(group)
        name, weight = _SERVICE_WEIGHT[self.version]
        _write(service.file(name), weight)
        if self.version == 2:
            self._forbid_swap()
            # CLONE_INTO_CGROUP asks for write access where the two groups' paths meet.
            os.chown(self._sandboxes.file("cgroup.procs"), server_uid, -1)

    def _forbid_swap(self) -> None:
        try:
            _write(self._top.file("memory.swap.max"), 0)
        except FileNotFoundError:
            swaps = Path("/proc/swaps")
            if swaps.exists() and len(swaps.read_text().splitlines()) > 1:
                raise SetupError(
                    "this host swaps, but its kernel can't keep jobs out of swap; "
                    "boot with swapaccount=1, or run swapoff -a"
                ) from None

    def add_fork_server(self, pid: int) -> None:
        _move(pid, self._servers)

    def job(self, number: int) -> JobGroup:
        return JobGroup(self._sandboxes.child(str(number)))

    def remove(self) -> None:
        """Removes what it can. The rest goes with systemd's unit, or at the next start."""
        with suppress(OSError):
            _remove_tree(self._sandboxes)
            _move(os.getpid(), self._origin)
            _remove_tree(self._top)
