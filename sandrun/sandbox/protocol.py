"""All that the API process can ask of the launcher. No message holds a path or a command.

Each request is one packet on a SOCK_SEQPACKET pair. All but Release are answered, in order.
"""

import array
import socket
from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_PACKET = 4096
MAX_FDS = 16

TASKS = 128
BROWSER_TASKS = 512
INODES = 25_000

Megabytes = Annotated[int, Meta(ge=1, le=1_000_000_000)]
IMAGE_NAME = r"^[0-9a-f]{64}-[0-9a-f]{64}\Z"
ImageName = Annotated[str, Meta(pattern=IMAGE_NAME)]


class Size(Struct, frozen=True, array_like=True):
    memory_mb: Megabytes
    storage_mb: Megabytes


class Fittings(Struct, frozen=True, array_like=True):
    """What a sandbox has beyond its runtime."""

    template: ImageName | None = None
    packages: ImageName | None = None
    blank: Literal["template", "packages"] | None = None
    """The place of an empty, writable image of `blank_mb`, which Publish can keep."""

    blank_mb: Megabytes = 1
    gpus: Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(max_length=16)] = ()
    engine: bool = False
    """Shows llama.cpp, where the root process has found it."""

    attachments: Annotated[str, Meta(pattern=r"^job-[0-9a-f]{32}\Z")] | None = None
    """A job whose folder of attached files is shown."""

    tasks: Annotated[int, Meta(ge=1, le=BROWSER_TASKS)] = TASKS


class Server(Struct, frozen=True, array_like=True):
    """Names a fork server. All of its sandboxes see its template."""

    runtime: Annotated[str, Meta(max_length=100)]
    template: ImageName | None = None


class Prepare(Struct, tag=True, array_like=True):
    """Makes a sandbox, starting its fork server if need be. The answer is Prepared."""

    server: Server
    size: Size
    fittings: Fittings = Fittings()


class Resize(Struct, tag=True, array_like=True):
    sandbox: int
    size: Size


class Unlock(Struct, tag=True, array_like=True):
    """Makes readable the attached file or directory, which must lie in the sandbox's tmpfs."""

    sandbox: int


class Release(Struct, tag=True, array_like=True):
    """Removes a sandbox, killing whatever is left in it."""

    sandbox: int


class Stop(Struct, tag=True, array_like=True):
    """Ends a fork server, with any sandbox that it still has."""

    server: Server


class Publish(Struct, tag=True, array_like=True):
    """Makes the sandbox's blank image read-only and stores it. Its top directory is attached."""

    sandbox: int
    name: ImageName


class Discard(Struct, tag=True, array_like=True):
    name: ImageName


State = Literal["ready", "alive", "stopping"]


class Report(Struct, tag=True, array_like=True):
    """Is passed on to whatever supervises the service, and so vouches for both processes."""

    state: State


class Prepared(Struct, tag=True, array_like=True):
    """Comes with descriptors: report, start, stdout, stderr, /work, then those of `gauges`, and
    last the top directory of a blank image."""

    sandbox: int
    cgroup_version: int
    gauges: list[str]


class Done(Struct, tag=True, array_like=True):
    pass


class Failed(Struct, tag=True, array_like=True):
    cause: str


Request = Prepare | Resize | Unlock | Release | Stop | Publish | Discard | Report
Answer = Prepared | Done | Failed


def socket_pair() -> tuple[socket.socket, socket.socket]:
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


def send(channel: socket.socket, data: bytes, fds: Sequence[int] = ()) -> None:
    rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
    channel.sendmsg([data], rights, socket.MSG_NOSIGNAL)


def receive(channel: socket.socket) -> tuple[bytes, list[int]]:
    """Returns a packet and its descriptors. The packet is empty once the peer has gone."""
    fds = array.array("i")
    space = socket.CMSG_SPACE(MAX_FDS * fds.itemsize)
    try:
        data, rights, _, _ = channel.recvmsg(MAX_PACKET, space, socket.MSG_CMSG_CLOEXEC)
    except ConnectionResetError:
        return b"", []
    for _, _, packed in rights:
        fds.frombytes(packed)
    return data, fds.tolist()
