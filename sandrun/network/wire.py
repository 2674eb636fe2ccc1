"""HTTP/1.1 with a sandbox, whose every byte is suspect."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from http import HTTPStatus

import h11
import trio

log = logging.getLogger(__name__)

CHUNK = 1 << 16
_CONNECTIONS = 64
_HEAD_BYTES = 1 << 15


class Peer:
    """The serving side of one connection."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream
        self._http = h11.Connection(h11.SERVER, max_incomplete_event_size=_HEAD_BYTES)
        self._bodiless = False

    async def request(self) -> h11.Request | None:
        """The next request's head, or None if there will be none."""
        if self._http.our_state is not h11.IDLE:
            self._http.next_event()  # the end of the last request, unless it has a body
            if set(self._http.states.values()) != {h11.DONE}:
                return None
            self._http.start_next_cycle()
        while (event := self._http.next_event()) is h11.NEED_DATA:
            self._http.receive_data(await self.stream.receive_some(CHUNK))
        if not isinstance(event, h11.Request):
            return None
        self._bodiless = event.method == b"HEAD"
        return event

    @property
    def unread(self) -> bytes:
        """What has arrived beyond the request's head."""
        return self._http.trailing_data[0]

    @property
    def has_answered(self) -> bool:
        return self._http.our_state is not h11.SEND_RESPONSE

    async def begin(self, status: int, headers: Iterable[tuple[str, str]]) -> None:
        reason = HTTPStatus(status).phrase
        await self._send(h11.Response(status_code=status, reason=reason, headers=list(headers)))

    async def write(self, data: bytes) -> None:
        if not self._bodiless:
            await self._send(h11.Data(data))

    async def end(self) -> None:
        await self._send(h11.EndOfMessage())

    async def reply(self, status: int, body: bytes, *headers: tuple[str, str]) -> None:
        await self.begin(status, [("Content-Length", str(len(body))), *headers])
        await self.write(body)
        await self.end()

    async def _send(self, event: h11.Event) -> None:
        if data := self._http.send(event):
            await self.stream.send_all(data)


async def serve(listener: trio.SocketListener, handle: Callable[[Peer], Awaitable[None]]) -> None:
    """Runs until it is cancelled. No failure of one connection reaches another."""
    places = trio.Semaphore(_CONNECTIONS)

    async def attend(stream: trio.SocketStream) -> None:
        try:
            with stream.socket, suppress(trio.BrokenResourceError, h11.ProtocolError):
                await handle(Peer(stream))
        except Exception:
            log.exception("a sandbox's connection failed")
        finally:
            places.release()

    async with trio.open_nursery() as nursery:
        with suppress(OSError):  # out of descriptors: the job's connections then fail
            while True:
                await places.acquire()
                nursery.start_soon(attend, await listener.accept())
