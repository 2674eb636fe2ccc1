"""Keeps sandboxes standing ready, so that a job waits neither for their making nor their end."""

import logging
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from sandrun.errors import SandboxError
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.protocol import Fittings, Prepare, Server, Size
from sandrun.sandbox.sandbox import Sandbox

log = logging.getLogger(__name__)

READY = 6
_RETRY_SECONDS = 1
# Making and removing sandboxes takes CPU time that a caller's answer should have first. While
# enough stand ready, both wait this long, which is more than a short job takes.
_COURTESY_SECONDS = 0.01


class Stock:
    """The ready sandboxes of one fork server. Its background tasks run in `nursery`."""

    def __init__(
        self, nursery: trio.Nursery, launcher: LauncherClient, server: Server, usual: Size
    ) -> None:
        self.server = server
        self.fault: str | None = None
        """Why the last sandbox could not be made, until one can be."""

        self._nursery = nursery
        self._launcher = launcher
        self._usual = usual
        self._ready: deque[Sandbox] = deque()
        self._refills: set[trio.CancelScope] = set()
        self._closed = False

    def fill(self) -> None:
        for _ in range(READY):
            self._nursery.start_soon(self._replace)

    async def close(self) -> None:
        """Ends the ready sandboxes, and makes no more."""
        self._closed = True
        for refill in self._refills:
            refill.cancel()
        while self._ready:
            await self._ready.pop().close()

    @asynccontextmanager
    async def take(self, size: Size, fittings: Fittings | None = None) -> AsyncIterator[Sandbox]:
        """Lends a sandbox that no job has used, and ends it afterwards. Raises SandboxError."""
        if fittings is None:
            sandbox = self._pop() or await self._make_plain(size)
        else:
            sandbox = await self._make(Prepare(self.server, size, fittings))
        try:
            await sandbox.resize(size)
            yield sandbox
        finally:
            sandbox.stop("cancelled")
            self._nursery.start_soon(self._retire, sandbox)

    def _pop(self) -> Sandbox | None:
        while self._ready:
            sandbox = self._ready.popleft()
            self._nursery.start_soon(self._replace)
            if sandbox.is_alive():
                return sandbox
            self._nursery.start_soon(sandbox.close)
        return None

    async def _give_way(self) -> None:
        if len(self._ready) > READY // 2:
            await trio.sleep(_COURTESY_SECONDS)

    async def _retire(self, sandbox: Sandbox) -> None:
        try:
            await self._give_way()
        finally:
            await sandbox.close()

    async def _replace(self) -> None:
        await self._give_way()
        self._refills.add(refill := trio.CancelScope())
        with refill:
            while not self._closed:
                try:
                    sandbox = await self._make_plain(self._usual)
                except SandboxError:
                    await trio.sleep(_RETRY_SECONDS)
                else:
                    self._ready.append(sandbox)
                    break
        self._refills.remove(refill)
        if self._closed:
            await self.close()

    async def _make_plain(self, size: Size) -> Sandbox:
        """Only these decide `fault`: fittings can fail on a host where plain jobs run."""
        try:
            sandbox = await self._make(Prepare(self.server, size))
        except SandboxError as error:
            if self.fault != error.message:
                log.error("cannot make a sandbox: %s", error.message)
            self.fault = error.message
            raise
        self.fault = None
        return sandbox

    async def _make(self, request: Prepare) -> Sandbox:
        try:
            return await self._make_once(request)
        except SandboxError:  # a fork server that is just dying takes its last order with it
            return await self._make_once(request)

    async def _make_once(self, request: Prepare) -> Sandbox:
        await trio.lowlevel.checkpoint_if_cancelled()
        sandbox = Sandbox(self._launcher, *await self._launcher.prepare(request), request.size)
        try:
            await sandbox.wait_until_ready()
        except BaseException:
            await sandbox.close()
            raise
        return sandbox
