"""The HTTP proxy of one job. It reads a connection's first request, and then only counts bytes."""

from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

import h11
import trio

from sandrun.config import MB
from sandrun.errors import BadRequestError, ForbiddenError, SandrunError
from sandrun.hosts import HostPattern, normal_host
from sandrun.network import wire
from sandrun.network.upstream import Egress, Route

_CONNECTION_BYTES = 4096  # what each connection costs, so that the cap bounds their number too
_NOTICES = 20
_FOR_THE_PROXY = (b"host", b"connection", b"proxy-connection", b"proxy-authorization")


class Proxy:
    """`tell` gets a line for the job's error output, once for each thing that was refused."""

    def __init__(
        self,
        egress: Egress,
        route: Route | None,
        allow: Sequence[str],
        most_mb: int,
        tell: Callable[[str], None],
    ) -> None:
        self.used_bytes = 0
        self._egress = egress
        self._route = route
        self._allow = [HostPattern.parse(text) for text in allow]
        self._most_mb = most_mb
        self._tell = tell
        self._told: set[str] = set()
        self._serving = trio.CancelScope()

    async def serve(self, listener: trio.SocketListener) -> None:
        """Returns once the job has used up its bytes."""
        with trio.CancelScope() as self._serving:
            self._count(0)
            await wire.serve(listener, self._handle)

    def _notice(self, text: str) -> str:
        line = f"sandrun: {text}\n"
        if line not in self._told and len(self._told) < _NOTICES:
            self._told.add(line)
            self._tell(line)
        return line

    def _count(self, size: int) -> None:
        self.used_bytes += size
        if self.used_bytes > self._most_mb * MB:
            self._notice(f"the job has used its {self._most_mb} MB of network traffic")
            self._serving.cancel()

    async def _handle(self, peer: wire.Peer) -> None:
        self._count(_CONNECTION_BYTES)
        if (request := await peer.request()) is None:
            return
        try:
            host, port, head = _read_target(request)
            wish = dict(request.headers).get(b"proxy-authorization")
            upstream = await self._connect(host, port, self._route and self._route.for_header(wish))
        except SandrunError as error:
            line = self._notice(error.message)
            await peer.reply(error.status, line.encode(), ("Connection", "close"))
            return
        with upstream.socket:
            if request.method == b"CONNECT":
                await peer.stream.send_all(b"HTTP/1.1 200 Connection established\r\n\r\n")
            async with trio.open_nursery() as nursery:
                both = nursery.cancel_scope
                nursery.start_soon(self._pump, peer.stream, upstream, head + peer.unread, both)
                nursery.start_soon(self._pump, upstream, peer.stream, b"", both)

    async def _connect(self, host: str, port: int, route: Route | None) -> trio.SocketStream:
        try:
            if not any(pattern.admits(host, port) for pattern in self._allow):
                raise ForbiddenError("it is not in the manifest's network.allow")
            return await self._egress.connect(host, port, route)
        except SandrunError as error:
            raise type(error)(f"no connection to {host[:255]}:{port}: {error.message}") from None

    async def _pump(
        self,
        source: trio.SocketStream,
        sink: trio.SocketStream,
        data: bytes,
        both: trio.CancelScope,
    ) -> None:
        try:
            while data := data or await source.receive_some(wire.CHUNK):
                self._count(len(data))
                await sink.send_all(data)
                data = b""
            await sink.send_eof()
        except trio.BrokenResourceError:
            both.cancel()


def _read_target(request: h11.Request) -> tuple[str, int, bytes]:
    """Returns the host, the port, and what to send there first."""
    tunnel, target = request.method == b"CONNECT", request.target.decode()
    try:
        url = urlsplit(f"//{target}" if tunnel else target)
        host, port = url.hostname, url.port or (443 if tunnel else 80)
    except ValueError:
        host = None
    if not host or not (tunnel or url.scheme == "http"):
        raise BadRequestError("the proxy takes CONNECT, and requests for a whole http:// URL")
    if tunnel:
        return normal_host(host), port, b""
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    # The client can't tell that this connection now leads to one host, and mustn't reuse it.
    upgrading = any(name == b"upgrade" for name, _ in request.headers)
    lines = [
        b"%b %b HTTP/%b" % (request.method, path.encode(), request.http_version),
        b"Host: " + url.netloc.rpartition("@")[2].encode(),
        b"Connection: " + (b"upgrade" if upgrading else b"close"),
        *(
            b"%b: %b" % (name, value)
            for name, value in request.headers.raw_items()
            if name.lower() not in _FOR_THE_PROXY
        ),
    ]
    return normal_host(host), port, b"\r\n".join(lines) + b"\r\n\r\n"
