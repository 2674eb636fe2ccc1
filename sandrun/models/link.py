"""HTTP with llama.cpp, which reads strangers' prompts and so is not trusted."""

import os
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import h11
import trio

from sandrun.config import MB
from sandrun.errors import UnreachableError

_ANSWER_BYTES = 64 * MB
_CHUNK = 1 << 16


def lost(cause: str = "stopped before it had answered") -> UnreachableError:
    return UnreachableError(f"the model's process {cause}; try again", code="backend_error")


async def _connect(directory: int, name: str) -> trio.SocketStream:
    """To a socket in a sandbox, by no link. Raises OSError."""
    pinned = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
    try:
        if not stat.S_ISSOCK(os.fstat(pinned).st_mode):
            raise ConnectionRefusedError
        return await trio.open_unix_socket(f"/proc/self/fd/{pinned}")
    finally:
        os.close(pinned)


class Line:
    """Carries one request."""

    def __init__(self, stream: trio.SocketStream, key: str) -> None:
        self._key = key
        self.status = 0
        self._stream = stream
        self._http = h11.Connection(h11.CLIENT)
        self._room = _ANSWER_BYTES
        self._ended = False

    async def send(self, path: str, body: bytes | None = None) -> None:
        """Returns when the answer's `status` is known."""
        headers = {"Host": "model", "Authorization": f"Bearer {self._key}", "Connection": "close"}
        headers |= {"Content-Type": "application/json", "Content-Length": str(len(body or b""))}
        head = h11.Request(
            method="POST" if body else "GET", target=path, headers=[*headers.items()]
        )
        events = (head, h11.Data(body or b""), h11.EndOfMessage())
        await self._stream.send_all(b"".join(self._http.send(event) or b"" for event in events))
        while not isinstance(event := self._http.next_event(), h11.Response):
            await self._receive()
        self.status = event.status_code

    async def _receive(self) -> None:
        data = await self._stream.receive_some(_CHUNK)
        self._room -= len(data)
        if self._room < 0:
            raise lost("answered at too great a length")
        self._http.receive_data(bytes(data))

    async def some(self) -> bytes:
        """All of the body that has arrived. It is empty at the end."""
        pieces: list[bytes] = []
        while not self._ended:
            event = self._http.next_event()
            if isinstance(event, h11.Data):
                pieces.append(event.data)
            elif event is not h11.NEED_DATA:
                self._ended = True
            elif pieces:
                break
            else:
                await self._receive()
        return b"".join(pieces)

    async def whole(self) -> bytes:
        body = bytearray()
        while piece := await self.some():
            body += piece
        return bytes(body)


@asynccontextmanager
async def open_line(directory: int, socket: str, key: str) -> AsyncIterator[Line]:
    """Leaving hangs up, at which llama.cpp stops generating. Raises UnreachableError."""
    try:
        stream = await _connect(directory, socket)
        with stream.socket:
            yield Line(stream, key)
    except (OSError, trio.BrokenResourceError, h11.ProtocolError):
        raise lost() from None
