"""The root process's work: it makes and removes sandboxes at the API process's request.

It never sees a job's data. It trusts the API process no further than `protocol` allows.
"""

import itertools
import logging
import os
import socket
import stat
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec

from sandrun.config import MB
from sandrun.errors import SandboxError
from sandrun.sandbox import kernel, protocol
from sandrun.sandbox.attachments import mount_attachments
from sandrun.sandbox.cgroups import Cgroups, JobGroup
from sandrun.sandbox.images import Blank, Images
from sandrun.sandbox.protocol import Done, Failed, Fittings, Prepare, Prepared, Size
from sandrun.sandbox.rootfs import create_dev
from sandrun.sandbox.runtime import PACKAGES, TEMPLATE, UPLOADS, Device, Runtime
from sandrun.sandbox.servers import Servers
from sandrun.sandbox.slot import Slot

log = logging.getLogger(__name__)

# native/init.c mounts these where the job expects them.
_WRITABLE_DIRECTORIES = ("work", "home", "tmp", "shm")
_PLACES = {"template": TEMPLATE, "packages": PACKAGES}


class _Lease(msgspec.Struct):
    """What the launcher holds for one sandbox."""

    uid_offset: int
    group: JobGroup
    tmpfs: int = -1
    blank: Blank | None = None


class Launcher:
    def __init__(
        self,
        runtimes: Mapping[str, Runtime],
        gpus: Sequence[Device],
        engine: Mapping[str, str],
        images: Images,
        cgroups: Cgroups,
        slot: Slot,
        largest: Size,
        report: Callable[[protocol.State], None],
        data: Path | None = None,
    ) -> None:
        places = {place for gpu in gpus for place in gpu.paths} | set(engine)
        self._servers = Servers(runtimes, places, images, cgroups, slot.base_uid)
        self._gpus = gpus
        self._engine = engine
        self._images = images
        self._cgroups = cgroups
        self._slot = slot
        self._largest = largest
        self._report = report
        self._data = data
        self._leases: dict[int, _Lease] = {}
        self._numbers = itertools.count(1)

    def serve(self, channel: socket.socket) -> None:
        """Answers requests until the API process hangs up, then ends every sandbox."""
        try:
            with suppress(ConnectionError):
                while self._answer_one(channel):
                    pass
        finally:
            self._servers.stop_all()

    def _answer_one(self, channel: socket.socket) -> bool:
        packet, received = protocol.receive(channel)
        if not packet:
            return False
        handed_over: list[int] = []
        try:
            answer = self._handle(packet, received, handed_over)
            if answer is not None:
                fds = handed_over if isinstance(answer, Prepared) else []
                protocol.send(channel, msgspec.msgpack.encode(answer), fds)
        finally:
            _close(received + handed_over)
        return True

    def _handle(
        self, packet: bytes, received: list[int], handed_over: list[int]
    ) -> protocol.Answer | None:
        try:
            match msgspec.msgpack.decode(packet, type=protocol.Request):
                case Prepare() as request:
                    return self._prepare(request, handed_over)
                case protocol.Resize(number, size):
                    self._resize(self._lease(number), self._checked(size))
                case protocol.Unlock(number):
                    self._unlock(self._lease(number), received)
                case protocol.Stop(server):
                    self._servers.stop(server)
                case protocol.Publish(number, name):
                    self._publish(self._lease(number), received, name)
                case protocol.Discard(name):
                    self._images.discard(name)
                case protocol.Report(state):
                    self._report(state)
                case protocol.Release(number):
                    self._release(number)
                    return None
        except (OSError, SandboxError, msgspec.DecodeError) as error:
            return Failed(str(error)[:1000])
        return Done()

    def _checked(self, size: Size) -> Size:
        if size.memory_mb > self._largest.memory_mb or size.storage_mb > self._largest.storage_mb:
            raise SandboxError("the job's limits are above the highest that the settings allow")
        return size

    def _lease(self, number: int) -> _Lease:
        if number not in self._leases:
            raise SandboxError("no such sandbox")
        return self._leases[number]

    def _prepare(self, request: Prepare, ours: list[int]) -> Prepared:
        size, fittings = self._checked(request.size), request.fittings
        number = next(self._numbers)
        lease = self._leases[number] = _Lease(self._slot.lend_uid(), self._cgroups.job(number))
        uid = self._slot.base_uid + lease.uid_offset
        theirs: list[int] = []
        entrances: list[int] = []
        mounts: dict[str, int] = {}
        try:
            lease.group.create(size.memory_mb, fittings.tasks)
            lease.tmpfs = kernel.create_tmpfs(size.storage_mb * MB, protocol.INODES)
            _open_channels(uid, ours, theirs)
            ours.append(_furnish(lease.tmpfs, uid))
            gauges = lease.group.open_gauges(ours)
            lease.group.open_entrances(self._slot.base_uid, entrances)
            self._fit(lease, fittings, uid, mounts)
            if fittings.blank is not None:
                ours.append(os.open(".", os.O_RDONLY, dir_fd=mounts[_PLACES[fittings.blank]]))
            fds = [*theirs, lease.tmpfs, *entrances]
            self._servers.order(request.server, lease.uid_offset, fds, mounts)
        except BaseException:
            self._release(number)
            raise
        finally:
            _close([*theirs, *entrances, *mounts.values()])
        return Prepared(number, self._cgroups.version, gauges)

    def _fit(self, lease: _Lease, fittings: Fittings, uid: int, mounts: dict[str, int]) -> None:
        """Adds the mounts that `fittings` ask for, by their places."""
        for kind, place in _PLACES.items():
            if kind == fittings.blank:
                lease.blank, mounts[place] = self._images.create(fittings.blank_mb, uid)
            elif name := getattr(fittings, kind):
                mounts[place] = self._images.mount(name)
        if fittings.attachments:
            mounts[UPLOADS] = mount_attachments(self._data, fittings.attachments)
        if max(fittings.gpus, default=-1) >= len(self._gpus):
            raise SandboxError("no such GPU")
        paths = dict(self._engine) if fittings.engine else {}
        if gpus := [self._gpus[number] for number in fittings.gpus]:
            mounts["/dev"] = create_dev({node for gpu in gpus for node in gpu.nodes}, uid)
            paths |= {place: source for gpu in gpus for place, source in gpu.paths.items()}
        for place, source in paths.items():
            mounts[place] = kernel.clone_tree(Path(source), kernel.READ_ONLY)

    def _resize(self, lease: _Lease, size: Size) -> None:
        lease.group.limit_memory(size.memory_mb)
        kernel.change_mount(lease.tmpfs, {"size": size.storage_mb * MB})

    def _unlock(self, lease: _Lease, fds: list[int]) -> None:
        for fd in fds:
            file = os.fstat(fd)
            plain = stat.S_ISREG(file.st_mode) or stat.S_ISDIR(file.st_mode)
            if not plain or file.st_dev != os.fstat(lease.tmpfs).st_dev:
                raise SandboxError("that is not a file or a directory of this sandbox")
            pinned = f"/proc/self/fd/{fd}"  # fchmod refuses an O_PATH descriptor
            with suppress(OSError):  # it has none; one could shut the API process out by name
                os.removexattr(pinned, "system.posix_acl_access")
            os.chmod(pinned, 0o555)

    def _publish(self, lease: _Lease, fds: list[int], name: str) -> None:
        if lease.blank is None or len(fds) != 1:
            raise SandboxError("there is no image to publish")
        self._images.publish(lease.blank, fds[0], name)

    def _release(self, number: int) -> None:
        lease = self._leases.pop(number, None)
        if lease is None:
            return
        if lease.tmpfs >= 0:
            os.close(lease.tmpfs)
        if lease.blank is not None:
            os.close(lease.blank.file)
        try:
            lease.group.remove()
        except OSError as error:
            log.error("a sandbox could not be emptied, so its uid stays retired: %s", error)
        else:
            self._slot.return_uid(lease.uid_offset)


def _open_channels(uid: int, ours: list[int], theirs: list[int]) -> None:
    """Appends the two ends of the report and start sockets, stdout and stderr."""
    for _ in range(2):
        near, far = protocol.socket_pair()
        ours.append(near.detach())
        theirs.append(far.detach())
    for _ in range(2):
        reader, writer = os.pipe()
        os.set_blocking(reader, False)
        ours.append(reader)
        theirs.append(writer)
        os.fchown(writer, uid, uid)  # or the job couldn't open /dev/stdout


def _furnish(tmpfs: int, uid: int) -> int:
    """Makes the job's directories in a tmpfs that no job has touched, and opens `work`."""
    for name in _WRITABLE_DIRECTORIES:
        os.mkdir(name, 0o755, dir_fd=tmpfs)
        os.chown(name, uid, uid, dir_fd=tmpfs)
    return os.open("work", os.O_PATH | os.O_DIRECTORY, dir_fd=tmpfs)


def _close(fds: list[int]) -> None:
    for fd in fds:
        os.close(fd)
