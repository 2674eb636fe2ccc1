"""Starts a fork server and sends it orders.

A fork server is the job's Python interpreter running `guest`. It is root only in a user namespace
that maps the instance's block of uids, and is PID 1 of a namespace that contains its sandboxes,
so they can't outlive it.
"""

import fcntl
import marshal
import os
import resource
import signal
import socket
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import prctl

from sandrun.errors import SandboxError
from sandrun.sandbox import kernel, protocol
from sandrun.sandbox.cgroups import Cgroups
from sandrun.sandbox.rootfs import GUEST, HOSTNAME
from sandrun.sandbox.runtime import Runtime
from sandrun.sandbox.slot import UIDS

_MOUNTS = 6
_ORDER = struct.Struct("III" + "64s" * _MOUNTS)  # sr_order.data in native/sandbox.h
_CHANNEL_FD = 3
_START_SECONDS = 60

_RESOURCE_LIMITS = {
    resource.RLIMIT_CORE: 1,  # at 0 the kernel would still pipe a dump to the host's handler
    resource.RLIMIT_MEMLOCK: 64 * 1024,
    resource.RLIMIT_NICE: 0,
    resource.RLIMIT_NOFILE: 4096,
    resource.RLIMIT_RTPRIO: 0,
    resource.RLIMIT_SIGPENDING: 1024,
}
# The kernel also counts these against the namespace's owner, so jobs draw on one allowance.
_PER_JOB = {"max_inotify_instances": 4, "max_inotify_watches": 1024}


class ForkServer:
    def __init__(
        self,
        runtime: Runtime,
        enter_root: Callable[[], None],
        cgroups: Cgroups,
        base_uid: int,
        seccomp: bytes,
    ) -> None:
        """Raises SandboxError if it doesn't come up. Orders wait while it preloads."""
        self._cgroup_v2 = cgroups.version == 2
        self._channel, theirs = protocol.socket_pair()
        self._output, their_output = os.pipe()
        self._pid = kernel.fork_as_init()
        if self._pid == 0:
            _become_fork_server(runtime, enter_root, base_uid, theirs, their_output)
        theirs.close()
        os.close(their_output)
        self._channel.settimeout(_START_SECONDS)
        try:
            self._expect(b"unshared")
            cgroups.add_fork_server(self._pid)
            for name in ("uid_map", "gid_map"):
                Path(f"/proc/{self._pid}/{name}").write_text(f"0 {base_uid} {UIDS}")
            self._channel.send(b"mapped")
            self._channel.send(marshal.dumps((seccomp, runtime.preload, runtime.warm_up), 4))
            self._expect(b"started")
        except OSError as error:
            raise SandboxError(f"the fork server did not start: {self.stop() or error}") from None

    def _expect(self, word: bytes) -> None:
        if self._channel.recv(len(word)) != word:
            raise ConnectionError("it ended without a word")

    def order(self, uid_offset: int, fds: Sequence[int], mounts: Mapping[str, int]) -> None:
        """Orders a sandbox. Raises ConnectionError if the server has died."""
        if len(mounts) > _MOUNTS:
            raise SandboxError("the sandbox needs too many mounts")
        targets = [place.encode() for place in mounts] + [b""] * (_MOUNTS - len(mounts))
        order = _ORDER.pack(uid_offset, self._cgroup_v2, len(mounts), *targets)
        protocol.send(self._channel, order, [*fds, *mounts.values()])

    def stop(self) -> str:
        """Kills the server with all its sandboxes, and returns the last line that it printed."""
        self._channel.close()
        os.kill(self._pid, signal.SIGKILL)
        os.waitpid(self._pid, 0)
        with open(self._output, errors="replace") as output:
            return output.read().strip().rpartition("\n")[2][-500:]


def _become_fork_server(
    runtime: Runtime,
    enter_root: Callable[[], None],
    base_uid: int,
    channel: socket.socket,
    output: int,
) -> NoReturn:
    try:
        _reset_process(output)
        kernel.unshare(kernel.NETWORK_IPC_AND_NAMES)
        socket.sethostname(HOSTNAME)
        kernel.clear_domain_name()
        enter_root()
        _enter_user_namespace(base_uid, channel)
        prctl.set_no_new_privs(1)
        prctl.set_pdeathsig(signal.SIGKILL)
        os.dup2(fcntl.fcntl(channel, fcntl.F_DUPFD, _CHANNEL_FD + 1), _CHANNEL_FD)
        os.closerange(_CHANNEL_FD + 1, 2**31 - 1)
        os.dup2(os.open("/dev/null", os.O_RDONLY), 0)
        os.chdir(GUEST)
        os.execve(runtime.python, [runtime.python, "-m", "guest"], runtime.variables)
    except BaseException as error:
        os.write(2, f"{error}\n".encode())
    finally:
        os._exit(1)


def _reset_process(output: int) -> None:
    """Sheds what the service inherited from whoever started it."""
    os.setsid()
    os.dup2(output, 1)
    os.dup2(output, 2)
    for number in signal.valid_signals():
        with suppress(OSError):  # SIGKILL and SIGSTOP
            signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for kind, wanted in _RESOURCE_LIMITS.items():
        try:
            resource.setrlimit(kind, (wanted, wanted))
        except ValueError:  # the host's hard limit is lower, and we may not raise it
            hard = resource.getrlimit(kind)[1]
            resource.setrlimit(kind, (hard, hard))


def _enter_user_namespace(base_uid: int, channel: socket.socket) -> None:
    # Created by root, the namespace would spend root's allowances of inotify instances and such.
    # Some hosts let only the capable create one, so the capabilities stay until then.
    prctl.securebits.no_setuid_fixup = True
    os.setgroups([])
    os.setresgid(base_uid, base_uid, base_uid)
    os.setresuid(base_uid, base_uid, base_uid)
    kernel.unshare(kernel.USERS)
    channel.send(b"unshared")
    if channel.recv(16) != b"mapped":
        raise ConnectionError("the launcher has gone")
    for name, limit in _PER_JOB.items():
        with suppress(FileNotFoundError), open(f"/proc/sys/user/{name}", "r+b", 0) as file:
            file.write(b"%d" % limit)
