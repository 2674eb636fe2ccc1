"""Quart's connections, changed where their defaults let one caller fill the process's memory."""

from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any, cast

import trio
from hypercorn.typing import ASGIReceiveCallable, ASGISendCallable
from quart import Response, request
from quart.utils import encode_headers
from quart.wrappers.response import DataBody
from quart_trio.asgi import TrioASGIHTTPConnection, TrioASGIWebsocketConnection

from sandrun.errors import NotFoundError, TooSlowError

STALL_SECONDS = 30
_LINGER_SECONDS = 10
_BODY, _NURSERY = "sandrun.body", "sandrun.nursery"


async def request_body() -> AsyncIterator[bytes]:
    """The current request's body. The caller is read from only as fast as this is consumed."""
    chunks: trio.MemoryReceiveChannel[bytes] = cast(Any, request.scope)[_BODY]
    while True:
        try:
            chunk = await _next_chunk(chunks)
        except trio.EndOfChannel:
            return
        except trio.TooSlowError:
            raise TooSlowError(f"the upload stalled for {STALL_SECONDS} seconds") from None
        yield chunk


async def _next_chunk(chunks: trio.MemoryReceiveChannel[bytes]) -> bytes:
    try:
        return chunks.receive_nowait()
    except trio.WouldBlock:
        with trio.fail_after(STALL_SECONDS):
            return await chunks.receive()


def request_nursery() -> trio.Nursery:
    """Its tasks are cancelled when the response has been sent, or the caller has left."""
    nursery: trio.Nursery = cast(Any, request.scope)[_NURSERY]
    return nursery


class HttpConnection(TrioASGIHTTPConnection):
    """A handler is cancelled when its caller disconnects. A response has no time limit."""

    async def __call__(self, receive: ASGIReceiveCallable, send: ASGISendCallable) -> None:
        self._received = trio.Event()
        inlet, chunks = trio.open_memory_channel[bytes](2)
        cast(Any, self.scope)[_BODY] = chunks
        async with trio.open_nursery() as nursery:
            cast(Any, self.scope)[_NURSERY] = nursery
            nursery.start_soon(self._listen, receive, inlet, nursery.cancel_scope)
            with chunks:
                response = await self.app.handle_request(self._create_request_from_scope(send))
            # If the job is erased in mid-stream, the missing end tells the caller so.
            with suppress(NotFoundError):
                await self._respond(send, cast(Response, response))
            nursery.cancel_scope.cancel()

    async def _listen(
        self,
        receive: ASGIReceiveCallable,
        inlet: trio.MemorySendChannel[bytes],
        handler: trio.CancelScope,
    ) -> None:
        while (message := await receive())["type"] == "http.request":
            if message["body"]:
                with suppress(trio.BrokenResourceError):  # the handler has answered without it
                    try:
                        inlet.send_nowait(message["body"])
                    except trio.WouldBlock:
                        await inlet.send(message["body"])
            if not message["more_body"]:
                inlet.close()
                self._received.set()
        handler.cancel()

    async def _respond(self, send: Any, response: Response) -> None:
        status, headers = response.status_code, encode_headers(response.headers)
        await send({"type": "http.response.start", "status": status, "headers": headers})
        last = b""
        if isinstance(response.response, DataBody) and self._received.is_set():
            last = response.response.data
        elif self.scope["method"] != "HEAD":
            async with response.response as body:
                async for chunk in body:
                    await send({"type": "http.response.body", "body": chunk, "more_body": True})
        if not self._received.is_set():
            # Closing on a caller that is still sending would reset it before it reads the answer.
            with trio.move_on_after(_LINGER_SECONDS):
                await self._received.wait()
        # Hypercorn reports the end as a disconnect, and then readies the connection for reuse.
        with trio.CancelScope(shield=True):
            await send({"type": "http.response.body", "body": last, "more_body": False})


class WebsocketConnection(TrioASGIWebsocketConnection):
    """Drops what callers send, which no route reads, so that their leaving is always noticed."""

    async def handle_messages(  # type: ignore[override]
        self, nursery: trio.Nursery, receive: ASGIReceiveCallable
    ) -> None:
        while (await receive())["type"] != "websocket.disconnect":
            pass
        nursery.cancel_scope.cancel()
