"""The API process's end of the line to the launcher."""

import socket
from collections.abc import Sequence

import msgspec
import trio

from sandrun.errors import SandboxError
from sandrun.sandbox import protocol


class LauncherClient:
    """No call can be cancelled: the next caller would get the answer, and its descriptors."""

    def __init__(self, channel: socket.socket) -> None:
        channel.setblocking(False)
        self._channel = channel
        self._turn = trio.StrictFIFOLock()
        self._decoder: msgspec.msgpack.Decoder[protocol.Answer] = msgspec.msgpack.Decoder(
            protocol.Answer
        )

    async def prepare(self, request: protocol.Prepare) -> tuple[protocol.Prepared, list[int]]:
        answer, fds = await self._ask(request)
        assert isinstance(answer, protocol.Prepared)
        return answer, fds

    async def resize(self, sandbox: int, size: protocol.Size) -> None:
        await self._ask(protocol.Resize(sandbox, size))

    async def unlock(self, sandbox: int, file: int) -> None:
        await self._ask(protocol.Unlock(sandbox), [file])

    async def stop(self, server: protocol.Server) -> None:
        await self._ask(protocol.Stop(server))

    async def publish(self, sandbox: int, top: int, name: str) -> None:
        await self._ask(protocol.Publish(sandbox, name), [top])

    async def discard(self, name: str) -> None:
        await self._ask(protocol.Discard(name))

    async def report(self, state: protocol.State) -> None:
        await self._ask(protocol.Report(state))

    async def release(self, sandbox: int) -> None:
        with trio.CancelScope(shield=True):
            async with self._turn:
                await self._send(protocol.Release(sandbox))

    async def _ask(
        self, request: protocol.Request, fds: Sequence[int] = ()
    ) -> tuple[protocol.Answer, list[int]]:
        with trio.CancelScope(shield=True):
            async with self._turn:
                await self._send(request, fds)
                await trio.lowlevel.wait_readable(self._channel)
                packet, received = protocol.receive(self._channel)
        if not packet:
            raise SandboxError("the launcher has gone")
        answer = self._decoder.decode(packet)
        if isinstance(answer, protocol.Failed):
            raise SandboxError(answer.cause)
        return answer, received

    async def _send(self, request: protocol.Request, fds: Sequence[int] = ()) -> None:
        while True:
            try:
                return protocol.send(self._channel, msgspec.msgpack.encode(request), fds)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._channel)
            except ConnectionError:
                raise SandboxError("the launcher has gone") from None
