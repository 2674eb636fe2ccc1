"""Keeps sandboxes standing ready, so that a job waits neither for their making nor their end."""

import logging
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from sandrun.errors import SandboxError
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.protocol import Size
from sandrun.sandbox.sandbox import Sandbox

log = logging.getLogger(__name__)

READY = 4
_RETRY_SECONDS = 1
# Making and removing sandboxes takes CPU time that a caller's answer should have first. While
# enough stand ready, both wait this long, which is more than a short job takes.
_COURTESY_SECONDS = 0.01


class Stock:
    """The ready sandboxes of one runtime. Its background tasks run in `nursery`."""

    def __init__(
        self, nursery: trio.Nursery, launcher: LauncherClient, runtime: str, usual: Size
    ) -> None:
        self.fault: str | None = None
        """Why the last sandbox could not be made, until one can be."""

        self._nursery = nursery
        self._launcher = launcher
        self._runtime = runtime
        self._usual = usual
        self._ready: deque[Sandbox] = deque()

    def fill(self) -> None:
        for _ in range(READY):
            self._nursery.start_soon(self._replace)

    @asynccontextmanager
    async def take(self, size: Size) -> AsyncIterator[Sandbox]:
        """Lends a sandbox that no job has used, and ends it afterwards. Raises SandboxError."""
        sandbox = self._pop() or await self._make(size)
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
        while True:
            try:
                return self._ready.append(await self._make(self._usual))
            except SandboxError:
                await trio.sleep(_RETRY_SECONDS)

    async def _make(self, size: Size) -> Sandbox:
        try:
            try:
                sandbox = await self._make_once(size)
            except SandboxError:  # a fork server that is just dying takes its last order with it
                sandbox = await self._make_once(size)
        except SandboxError as error:
            if self.fault != error.message:
                log.error("cannot make a sandbox: %s", error.message)
            self.fault = error.message
            raise
        self.fault = None
        return sandbox

    async def _make_once(self, size: Size) -> Sandbox:
        sandbox = Sandbox(self._launcher, *await self._launcher.prepare(self._runtime, size), size)
        try:
            await sandbox.wait_until_ready()
        except BaseException:
            await sandbox.close()
            raise
        return sandbox
