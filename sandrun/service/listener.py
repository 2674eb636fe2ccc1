"""The service's port, and its TLS. Both are opened as root, and served without."""

import logging
import socket
import ssl
from functools import partial
from typing import Any

import hypercorn
import trio
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.utils import wrap_app
from quart_trio import QuartTrio

from sandrun.config import Settings
from sandrun.errors import SetupError
from sandrun.service.connections import Connections
from sandrun.service.line import Line

_BACKLOG = 1024
_SILENCE_SECONDS = 300


def bind(host: str, port: int) -> socket.socket:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Its connections inherit these. One whose peer has vanished, or reads nothing, is dropped.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _SILENCE_SECONDS // 2)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _SILENCE_SECONDS)
        listener.bind(address)
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host} port {port}: {error.strerror}; change --host or --port"
        ) from None
    return listener


def load_tls(settings: Settings) -> ssl.SSLContext | None:
    if settings.certfile is None:
        return None
    files = " and ".join(filter(None, (settings.certfile, settings.keyfile)))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # Over HTTP/2, one upload that is held back would hold up its whole connection.
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(settings.certfile, settings.keyfile, password=b"")
    except ssl.SSLError:
        raise SetupError(
            f"{files} must hold a certificate and its own key, in PEM and without a password"
        ) from None
    except OSError as error:
        raise SetupError(f"cannot read {files}: {error.strerror}") from None
    return context


class Listener:
    def __init__(self, settings: Settings) -> None:
        """Raises SetupError."""
        self._tls = load_tls(settings)
        self._socket = bind(settings.host, settings.port)
        host, port = self._socket.getsockname()[:2]
        scheme = "https" if self._tls else "http"
        self.url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
        self._connections = Connections(settings)
        self._stop, self._stopped = trio.Event(), trio.Event()

    async def serve(self, app: QuartTrio, task_status: trio.TaskStatus[None]) -> None:
        """As Hypercorn's own loop, which has no place to refuse a connection in."""
        config = hypercorn.Config()
        config.errorlog = logging.getLogger("hypercorn.error")
        config.include_server_header = False
        config.keep_alive_timeout = 30
        config.ssl_handshake_timeout = 10
        config.websocket_max_message_size = 1 << 16
        config.h2_max_concurrent_streams = 4  # or they would multiply the limit on connections
        wrapped, context = wrap_app(app, 0, "asgi"), WorkerContext(None)

        lines: set[Line] = set()

        async def attend(tcp: trio.SocketStream) -> None:
            with tcp.socket, self._connections.count(tcp, is_plain=self._tls is None) as is_let_in:
                if is_let_in:
                    stream: Any = tcp
                    if self._tls:
                        stream = trio.SSLStream(
                            tcp, self._tls, server_side=True, https_compatible=True
                        )
                    lines.add(line := Line(wrapped, config, context, {}, stream))
                    try:
                        await line.run()
                    finally:
                        lines.remove(line)

        self._socket.listen(_BACKLOG)
        listeners = [trio.SocketListener(trio.socket.from_stdlib_socket(self._socket))]
        async with trio.open_nursery() as callers:
            async with trio.open_nursery() as accepting:
                accepting.start_soon(
                    partial(trio.serve_listeners, attend, listeners, handler_nursery=callers)
                )
                task_status.started()
                await self._stop.wait()
                accepting.cancel_scope.cancel()
            await context.terminated.set()
            for each in lines:
                each.close_if_idle()
        self._stopped.set()

    async def close(self) -> None:
        """Returns once the requests in progress have been answered."""
        self._stop.set()
        await self._stopped.wait()
