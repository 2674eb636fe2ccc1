"""Hypercorn's handling of one connection, with a third fewer turns of the event loop."""

import math
import os
from contextlib import suppress

import trio
from hypercorn.events import Closed, Event, RawData, Updated
from hypercorn.trio.tcp_server import MAX_RECV, TCPServer

_WRITES_IN_A_ROW = 16


class Line(TCPServer):
    """Its idle time is a deadline, not a task, which would outlast a caller that has left."""

    _idle: trio.CancelScope | None = None
    _writes = 0

    async def _idle_timeout(self) -> None:
        pass

    def _set_idle(self, is_idle: bool) -> None:
        seconds = 0 if self.context.terminated.is_set() else self.config.keep_alive_timeout
        if self._idle is not None:
            self._idle.deadline = trio.current_time() + seconds if is_idle else math.inf

    def close_if_idle(self) -> None:
        if self._idle is not None and self._idle.deadline < math.inf:
            self._idle.cancel()

    async def _read_data(self) -> None:
        with trio.CancelScope() as self._idle:
            self._set_idle(True)
            with suppress(trio.ClosedResourceError, trio.BrokenResourceError):
                while data := await self.stream.receive_some(MAX_RECV):
                    await self.protocol.handle(RawData(bytes(data)))
                await self.protocol.handle(RawData(b""))
        await self.protocol.handle(Closed())

    async def protocol_send(self, event: Event) -> None:
        if isinstance(event, Updated):
            return self._set_idle(event.idle)
        if isinstance(event, RawData) and self._may_write_at_once():
            with suppress(OSError):  # Hypercorn's own way then waits, or finds the fault again
                event = RawData(event.data[os.write(self._descriptor, event.data) :])
            if not event.data:
                return None
        return await super().protocol_send(event)

    @property
    def _descriptor(self) -> int:
        return self.stream.socket.fileno() if isinstance(self.stream, trio.SocketStream) else -1

    def _may_write_at_once(self) -> bool:
        """Now and then it takes the long way, so that a stream lets others have their turn."""
        self._writes += 1
        return (
            self._descriptor >= 0
            and bool(self._writes % _WRITES_IN_A_ROW)
            and not self.send_lock.locked()
        )
