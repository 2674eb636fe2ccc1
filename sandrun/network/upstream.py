"""The operator's own proxy, through which fetches and modules leave the host."""

import base64
import secrets
from contextlib import suppress
from typing import Annotated
from urllib.parse import unquote, urlsplit

import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.errors import BadRequestError, UnreachableError
from sandrun.network.guard import Guard

# Nothing in them can change the host, or end the field, of the URL that they are put into.
Word = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,64}\Z")]
_ANSWER_BYTES, _ANSWER_SECONDS = 16_384, 30


class Route(Struct, frozen=True, omit_defaults=True):
    session_id: Word | None = None
    geo: Word | None = None
    direct: bool = False

    def for_header(self, header: bytes | None) -> "Route":
        """A job asks for another route by the password that it gives its proxy."""
        with suppress(ValueError, msgspec.DecodeError):
            password = base64.b64decode((header or b"").partition(b" ")[2]).partition(b":")[2]
            return msgspec.json.decode(password, type=Route)
        return self


class Egress:
    """The guard, and behind it the upstream proxy if there is one."""

    def __init__(self, guard: Guard, template: str | None, usual_geo: str | None) -> None:
        self.guard = guard
        self._template = template
        self._usual_geo = usual_geo or ""

    def check(self, route: Route) -> None:
        if route.geo and (route.direct or "{geo}" not in (self._template or "")):
            raise BadRequestError("geo needs an upstream_proxy with {geo} in it", field="geo")

    async def connect(self, host: str, port: int, route: Route | None) -> trio.SocketStream:
        """Without a route it is direct. The proxy too is given the address that was checked."""
        if route is not None:
            self.check(route)
        if route is None or route.direct or self._template is None:
            return await self.guard.connect(host, port)
        address = min(await self.guard.resolve(host), key=lambda each: each.version)
        target = f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}"
        filled = self._template.replace("{geo}", route.geo or self._usual_geo)
        url = urlsplit(filled.replace("{session_id}", route.session_id or secrets.token_hex(8)))
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if url.username:
            login = unquote(f"{url.username}:{url.password or ''}").encode()
            lines.append(f"Proxy-Authorization: Basic {base64.b64encode(login).decode()}")
        try:
            with trio.fail_after(_ANSWER_SECONDS):
                stream = await trio.open_tcp_stream(url.hostname or "", url.port or 80)
                try:
                    await _open_tunnel(stream, lines)
                except BaseException:
                    stream.socket.close()
                    raise
        except (OSError, trio.TooSlowError, trio.BrokenResourceError):
            raise UnreachableError("the upstream proxy doesn't answer") from None
        return stream


async def _open_tunnel(stream: trio.SocketStream, lines: list[str]) -> None:
    await stream.send_all("\r\n".join([*lines, "", ""]).encode())
    head = b""
    while not head.endswith(b"\r\n\r\n"):  # by the byte, since what follows is the tunnel's
        if len(head) > _ANSWER_BYTES or not (byte := await stream.receive_some(1)):
            raise trio.BrokenResourceError
        head += byte
    if not (status := head.partition(b" ")[2][:3]).startswith(b"2"):
        raise UnreachableError(f"the upstream proxy answered {status.decode(errors='replace')}")
