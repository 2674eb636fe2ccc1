"""Tells whoever waits that something has happened."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import trio

from sandrun.errors import RateLimitError

E = TypeVar("E")

_BACKLOG = 256
_LISTENERS_OF_AN_OWNER = 32


class News:
    """For tasks that look again at some state whenever it may have changed."""

    def __init__(self) -> None:
        self._event = trio.Event()

    def tell(self) -> None:
        self._event.set()
        self._event = trio.Event()

    async def wait(self) -> None:
        await self._event.wait()


class Bus(Generic[E]):
    """Publishing never waits. The channel of a listener who falls far behind is closed."""

    def __init__(self) -> None:
        self._listeners: dict[trio.MemorySendChannel[E], str] = {}

    def publish(self, event: E) -> None:
        for listener in list(self._listeners):
            try:
                listener.send_nowait(event)
            except trio.WouldBlock:
                del self._listeners[listener]
                listener.close()

    @contextmanager
    def listen(self, owner: str) -> Iterator[trio.MemoryReceiveChannel[E]]:
        if sum(other == owner for other in self._listeners.values()) >= _LISTENERS_OF_AN_OWNER:
            raise RateLimitError(f"Too many open event streams ({_LISTENERS_OF_AN_OWNER})", 5)
        listener, events = trio.open_memory_channel[E](_BACKLOG)
        self._listeners[listener] = owner
        try:
            yield events
        finally:
            self._listeners.pop(listener, None)
