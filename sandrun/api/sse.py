"""Server-sent events."""

import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable

import msgspec
import trio
from quart import Response

from sandrun.api.connection import request_nursery
from sandrun.api.replies import stream
from sandrun.errors import SandrunError

log = logging.getLogger(__name__)

EVENTS = "text/event-stream"
PING_SECONDS = 15
Send = Callable[[bytes], None]


def event(data: object, name: str | None = None) -> bytes:
    head = f"event: {name}\n".encode() if name else b""
    return head + b"data: " + msgspec.json.encode(data) + b"\n\n"


async def events(
    produce: Callable[[Send], Awaitable[None]], on_error: Callable[[SandrunError], bytes]
) -> Response:
    """Runs `produce` beside the response, so that a slow reader can't hold it up.

    It must send a bounded amount. An error before its first event is the response; a later one is
    the last event.
    """
    inlet, outlet = trio.open_memory_channel[bytes](math.inf)

    async def run(task_status: trio.TaskStatus[None]) -> None:
        begun = False

        def send(data: bytes) -> None:
            nonlocal begun
            inlet.send_nowait(data)
            if not begun:
                begun = True
                task_status.started()

        with inlet:
            try:
                await produce(send)
            except Exception as error:
                if not begun:
                    raise
                if not isinstance(error, SandrunError):
                    log.exception("a stream failed")
                send(
                    on_error(
                        error
                        if isinstance(error, SandrunError)
                        else SandrunError("Internal server error")
                    )
                )

    async def chunks() -> AsyncIterator[bytes]:
        async for chunk in outlet:
            yield chunk

    await request_nursery().start(run)
    return stream(chunks(), EVENTS)
