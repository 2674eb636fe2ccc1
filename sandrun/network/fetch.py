"""The one HTTP client for addresses that callers choose. Every connection passes the guard."""

import base64
import functools
import ssl
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import h11
import httpx
import trio

from sandrun import __version__
from sandrun.config import MB
from sandrun.errors import BadRequestError, ForbiddenError, SandrunError, UnreachableError
from sandrun.hosts import HostPattern, normal_host
from sandrun.network.upstream import Egress, Route

BODY_BYTES = 10 * MB
_REDIRECTS = 10
_OURS = (
    "host",
    "connection",
    "content-length",
    "transfer-encoding",
    "upgrade",
    "accept-encoding",
    "expect",
    "proxy-authorization",
)
_ONLY_FOR_THE_FIRST_ORIGIN = ("authorization", "cookie")


class Fetched(NamedTuple):
    status: int
    headers: httpx.Headers
    content: bytes

    @property
    def text(self) -> str:
        kind = {"Content-Type": self.headers.get("Content-Type", "")}
        return httpx.Response(200, headers=kind, content=self.content).text


def web_address(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text)
        if url.scheme in ("http", "https") and url.raw_host and 0 < port_of(url) < 65536:
            return url
    except (httpx.InvalidURL, ValueError):
        pass
    raise BadRequestError("the address must be a whole http:// or https:// URL")


def port_of(url: httpx.URL) -> int:
    return url.port or (443 if url.scheme == "https" else 80)


class Fetcher:
    def __init__(self, egress: Egress, allow: Sequence[str]) -> None:
        self._egress = egress
        self._allow = [HostPattern.parse(text) for text in allow]

    @functools.cached_property
    def _trust(self) -> ssl.SSLContext:
        return ssl.create_default_context()

    def check(self, url: httpx.URL) -> None:
        host = normal_host(url.raw_host.decode())
        if not any(pattern.admits(host, port_of(url)) for pattern in self._allow):
            raise ForbiddenError(f"{host}:{port_of(url)} is not in authenticated_network_allow")

    async def fetch(
        self,
        method: str,
        url: httpx.URL,
        headers: Mapping[str, str],
        body: bytes = b"",
        route: Route | None = None,
        *,
        follow: bool = True,
    ) -> Fetched:
        """Raises a SandrunError. The caller bounds the time."""
        headers = {k.lower(): v for k, v in headers.items() if k.lower() not in _OURS}
        for _ in range(_REDIRECTS + 1):
            self.check(url)
            answer = await self._once(method, url, headers, body, route)
            if not (
                follow
                and answer.status in (301, 302, 303, 307, 308)
                and "Location" in answer.headers
            ):
                return answer
            try:
                before, url = url, web_address(str(url.join(answer.headers["Location"])))
            except (BadRequestError, httpx.InvalidURL):
                raise UnreachableError("it redirects to something that is no web address") from None
            if (before.scheme, before.netloc) != (url.scheme, url.netloc):
                headers = {k: v for k, v in headers.items() if k not in _ONLY_FOR_THE_FIRST_ORIGIN}
            if answer.status < 307 and method != "HEAD":
                method, body = "GET", b""
        raise UnreachableError(f"it redirects more than {_REDIRECTS} times")

    async def _once(
        self,
        method: str,
        url: httpx.URL,
        headers: Mapping[str, str],
        body: bytes,
        route: Route | None,
    ) -> Fetched:
        host, http = url.raw_host.decode(), h11.Connection(h11.CLIENT)
        sent = {
            "host": url.netloc.decode(),
            "user-agent": f"sandrun/{__version__}",
            "accept": "*/*",
        }
        if url.userinfo:
            login = base64.b64encode(f"{url.username}:{url.password}".encode()).decode()
            sent["authorization"] = f"Basic {login}"
        sent |= {**headers, "connection": "close", "accept-encoding": "gzip"}
        if body or method not in ("GET", "HEAD"):
            sent["content-length"] = str(len(body))
        try:
            head = h11.Request(method=method, target=url.raw_path, headers=list(sent.items()))
            message = b"".join(
                http.send(each) or b"" for each in (head, h11.Data(body), h11.EndOfMessage())
            )
        except (h11.LocalProtocolError, UnicodeError):
            raise BadRequestError("a header holds characters that HTTP doesn't allow") from None
        try:
            tcp = await self._egress.connect(host, port_of(url), route)
        except SandrunError as error:
            raise type(error)(f"no connection to {host}:{port_of(url)}: {error.message}") from None
        try:
            with tcp.socket:
                stream: trio.abc.Stream = tcp
                if url.scheme == "https":
                    stream = trio.SSLStream(
                        tcp, self._trust, server_hostname=host, https_compatible=True
                    )
                await stream.send_all(message)
                return await _read(http, stream)
        except (trio.BrokenResourceError, h11.ProtocolError, zlib.error) as error:
            untrusted = isinstance(error.__cause__, ssl.SSLCertVerificationError)
            cause = (
                "its certificate isn't trusted"
                if untrusted
                else "its answer broke off, or is malformed"
            )
            raise UnreachableError(f"{host} failed: {cause}") from None


async def _read(http: h11.Connection, stream: trio.abc.Stream) -> Fetched:
    status, headers, content, received = 0, httpx.Headers(), bytearray(), 0
    while not isinstance(event := http.next_event(), h11.EndOfMessage):
        if isinstance(event, h11.Response):
            status, headers = event.status_code, httpx.Headers(list(event.headers))
        elif isinstance(event, h11.Data):
            content += event.data
        elif event is h11.NEED_DATA:
            data = await stream.receive_some()
            if (received := received + len(data)) > 2 * BODY_BYTES or len(content) > BODY_BYTES:
                raise _too_long()
            http.receive_data(bytes(data))
    if content and headers.get("Content-Encoding", "").lower() == "gzip":
        content = bytearray(
            zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(content, BODY_BYTES + 1)
        )
        for stale in ("Content-Encoding", "Content-Length"):
            headers.pop(stale, None)
    if len(content) > BODY_BYTES:
        raise _too_long()
    return Fetched(status, headers, bytes(content))


def _too_long() -> UnreachableError:
    return UnreachableError(f"the answer is over the limit of {BODY_BYTES // MB} MB")
