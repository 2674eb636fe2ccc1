"""The service's port, and its TLS. Both are opened as root, and served without."""

import logging
import socket
import ssl
from functools import partial

import hypercorn
import hypercorn.trio
import trio
from quart_trio import QuartTrio

from sandrun.config import Settings
from sandrun.errors import SetupError


def bind(host: str, port: int) -> socket.socket:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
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


class _Config(hypercorn.Config):
    """Hypercorn would read the key itself, when root has been given up."""

    tls: ssl.SSLContext | None = None

    @property
    def ssl_enabled(self) -> bool:
        return self.tls is not None

    def create_ssl_context(self) -> ssl.SSLContext | None:
        return self.tls


class Listener:
    def __init__(self, settings: Settings) -> None:
        """Raises SetupError."""
        self._tls = load_tls(settings)
        self._socket = bind(settings.host, settings.port)
        host, port = self._socket.getsockname()[:2]
        scheme = "https" if self._tls else "http"
        self.url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
        self._stop, self._stopped = trio.Event(), trio.Event()

    async def serve(self, app: QuartTrio, task_status: trio.TaskStatus[list[str]]) -> None:
        config = _Config()
        config.tls = self._tls
        config.bind = [f"fd://{self._socket.detach()}"]
        config.backlog = 1024
        config.errorlog = logging.getLogger("hypercorn.error")
        config.include_server_header = False
        config.keep_alive_timeout = 30
        config.ssl_handshake_timeout = 10
        config.websocket_max_message_size = 1 << 16
        serve = partial(hypercorn.trio.serve, shutdown_trigger=self._stop.wait)
        await serve(app, config, task_status=task_status)
        self._stopped.set()

    async def close(self) -> None:
        """Returns once the requests in progress have been answered."""
        self._stop.set()
        await self._stopped.wait()
