"""Where the API process gets its sandboxes: from a fork server's stock, or made to order."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress

import trio

from sandrun.errors import SandboxError
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.protocol import Fittings, Server, Size
from sandrun.sandbox.sandbox import Sandbox
from sandrun.sandbox.stock import Stock


class _Shelf:
    """The stock of a fork server that runs only while there is demand."""

    def __init__(self, stock: Stock) -> None:
        self.stock = stock
        self.users = 0
        self.idle_since = 0.0
        self.closing = False
        self.closed = trio.Event()


class Supply:
    """The base server always runs. Any other is stopped `idle_seconds` after its last job."""

    def __init__(
        self,
        nursery: trio.Nursery,
        launcher: LauncherClient,
        base: Server,
        usual: Size,
        idle_seconds: float,
    ) -> None:
        self.base = Stock(nursery, launcher, base, usual)
        self._nursery = nursery
        self._launcher = launcher
        self._usual = usual
        self._idle_seconds = idle_seconds
        self._shelves: dict[Server, _Shelf] = {}

    def take(
        self, server: Server, size: Size, fittings: Fittings | None = None
    ) -> AbstractAsyncContextManager[Sandbox]:
        """As Stock.take."""
        if server == self.base.server:
            return self.base.take(size, fittings)
        return self._take_from_shelf(server, size, fittings)

    @asynccontextmanager
    async def _take_from_shelf(
        self, server: Server, size: Size, fittings: Fittings | None
    ) -> AsyncIterator[Sandbox]:
        while (shelf := self._shelves.get(server)) and shelf.closing:
            await shelf.closed.wait()
        if shelf is None:
            stock = Stock(self._nursery, self._launcher, server, self._usual)
            shelf = self._shelves[server] = _Shelf(stock)
            self._nursery.start_soon(self._close_when_idle, shelf)
            stock.fill()
        shelf.users += 1
        try:
            async with shelf.stock.take(size, fittings) as sandbox:
                yield sandbox
        finally:
            shelf.users -= 1
            shelf.idle_since = trio.current_time()

    async def _close_when_idle(self, shelf: _Shelf) -> None:
        while True:
            since = trio.current_time() if shelf.users else shelf.idle_since
            if since + self._idle_seconds <= trio.current_time():
                break
            await trio.sleep_until(since + self._idle_seconds)
        shelf.closing = True
        await shelf.stock.close()
        with suppress(SandboxError):  # a launcher that has gone has no servers
            await self._launcher.stop(shelf.stock.server)
        del self._shelves[shelf.stock.server]
        shelf.closed.set()
