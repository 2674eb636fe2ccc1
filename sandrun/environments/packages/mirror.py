"""What a build finds at its gate: the host's package index, for reading.

The mirror adds the credentials on the way out, so the sandbox never holds them. It passes on only
the paths of packages and their files, and no text of an index's errors.
"""

import re
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import h11
import httpx
import trio

from sandrun.config import MB
from sandrun.environments.packages.indexes import Index, Sources
from sandrun.environments.packages.recipe import Installer
from sandrun.errors import NotFoundError, SandrunError, UnreachableError
from sandrun.network import wire
from sandrun.sandbox.runtime import GATE

_NAME = r"[A-Za-z0-9][\w.~+-]*"
_NPM = re.compile(
    rf"/((?P<scope>@{_NAME})(/|%2[fF]))?{_NAME}(?P<file>/-/(@{_NAME}/)?{_NAME}\.tgz)?", re.ASCII
)
_GEM = re.compile(
    rf"/(versions|info/{_NAME}|(latest_|prerelease_)?specs\.4\.8\.gz"
    rf"|quick/Marshal\.4\.8/{_NAME}\.gemspec\.rz|(?P<file>gems/{_NAME}\.gem))",
    re.ASCII,
)
_OF_A_FILE = ("content-length", "content-range", "accept-ranges", "content-encoding")
_OF_A_PAGE = ("content-type", "etag", "digest", "repr-digest")
_REQUEST_BYTES = 1 << 16  # what each request costs, so that the budget bounds their number too
FRESH = ("Cache-Control", "max-age=86400")


class Traffic:
    """What one build has fetched."""

    def __init__(self, budget_mb: int, tell: Callable[[str], None]) -> None:
        self.received = 0
        self.announced = 0
        """The sizes of the files whose download has begun."""

        self.tell = tell
        self._budget_mb = budget_mb
        self._spent = 0

    def spend(self, size: int, *, of_a_file: bool = False) -> None:
        self._spent += size
        if self._spent > self._budget_mb * MB:
            raise UnreachableError(f"the build has used its {self._budget_mb} MB of downloads")
        if of_a_file:
            self.received += size


class Mirror:
    """For npm and gem, whose paths are passed on as they are. `pypi` has a subclass."""

    def __init__(self, installer: Installer, sources: Sources, traffic: Traffic) -> None:
        self.traffic = traffic
        self.indexes = sources.indexes
        self._pattern = _NPM if installer == "npm" else _GEM
        self._sources = sources
        self._told: set[str] = set()

    async def serve(self, listener: trio.SocketListener) -> None:
        trust = await trio.to_thread.run_sync(_trusting, self._sources.certificates)
        self._client = httpx.AsyncClient(
            verify=trust,
            proxy=self._sources.proxy,
            follow_redirects=True,
            timeout=httpx.Timeout(180, connect=30),
        )
        try:
            await wire.serve(listener, self._converse)
        finally:
            with trio.move_on_after(5, shield=True):
                await self._client.aclose()

    async def _converse(self, peer: wire.Peer) -> None:
        while request := await peer.request():
            try:
                self.traffic.spend(_REQUEST_BYTES)
                if request.method not in (b"GET", b"HEAD"):
                    raise NotFoundError("only reading")
                await self.answer(request, peer)
            except SandrunError as error:
                if error.status != NotFoundError.status and error.message not in self._told:
                    self._told.add(error.message)
                    self.traffic.tell(f"sandrun: {error.message}\n")
                if not peer.has_answered:
                    await peer.reply(error.status, b"")

    async def answer(self, request: h11.Request, peer: wire.Peer) -> None:
        path = request.target.decode()
        if not (found := self._pattern.fullmatch(path)):
            raise NotFoundError("not a package")
        by_scope = {index.scope: index for index in self.indexes}
        index = by_scope.get(found.groupdict().get("scope") or "") or by_scope[""]
        base = index.url.rstrip("/")
        if found["file"]:
            await self.relay_file(index, base + path, request, peer)
            return
        accept = {"Accept": header(request, b"accept") or "*/*"}
        async with self.fetch(index, base + path, accept) as response:
            await peer.begin(200, _headers(response, _OF_A_PAGE))
            chunks = response.aiter_bytes()
            if self._pattern is _NPM:  # whose pages hold the URLs of the files
                chunks = _replaced(chunks, f"{base}/".encode(), f"{GATE}/".encode())
            async for chunk in chunks:
                self.traffic.spend(len(chunk))
                await peer.write(chunk)
        await peer.end()

    async def relay_file(
        self, index: Index, url: str, request: h11.Request, peer: wire.Peer
    ) -> None:
        part = header(request, b"range")
        asked = {"Accept-Encoding": "identity"} | ({"Range": part} if part else {})
        whole = request.method == b"GET" and not part
        async with self.fetch(index, url, asked, request.method.decode()) as response:
            if whole:
                self.traffic.announced += int(response.headers.get("content-length", 0))
            await peer.begin(response.status_code, [*_headers(response, _OF_A_FILE), FRESH])
            async for chunk in response.aiter_raw():
                self.traffic.spend(len(chunk), of_a_file=whole)
                await peer.write(chunk)
        await peer.end()

    @asynccontextmanager
    async def fetch(
        self, index: Index, url: str, headers: dict[str, str], method: str = "GET"
    ) -> AsyncIterator[httpx.Response]:
        """Yields a successful response. Raises NotFoundError or UnreachableError."""
        try:
            if index.authorization and _origin(url) == _origin(index.url):
                headers = headers | {"Authorization": index.authorization}
            async with self._client.stream(method, url, headers=headers) as response:
                # An index that is a storage bucket answers 403 for what it lacks.
                missing = (404, 410) if index.authorization else (403, 404, 410)
                if response.status_code in missing:
                    raise NotFoundError("not in the index")
                if response.status_code not in (200, 206):
                    raise UnreachableError(f"the package index answered {response.status_code}")
                yield response
        except (httpx.HTTPError, httpx.InvalidURL, ssl.SSLError) as error:
            cause = "its certificate isn't trusted" if "CERTIFICATE" in str(error) else None
            raise UnreachableError(
                f"the package index can't be reached: {cause or type(error).__name__}"
            ) from None


def header(request: h11.Request, name: bytes) -> str | None:
    values = (value for key, value in request.headers if key == name and value.isascii())
    return next(values, b"").decode() or None


def _trusting(certificates: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if certificates:  # a bundle's comments needn't be ASCII
        context.load_verify_locations(cadata=certificates.encode("ascii", "ignore").decode())
    return context


def _origin(url: str) -> tuple[str, str, int | None]:
    parts = httpx.URL(url)
    return parts.scheme, parts.host, parts.port


def _headers(response: httpx.Response, names: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(name, response.headers[name]) for name in names if name in response.headers]


async def _replaced(chunks: AsyncIterator[bytes], old: bytes, new: bytes) -> AsyncIterator[bytes]:
    held = b""
    async for chunk in chunks:
        *before, last = (held + chunk).split(old)
        held = last[-len(old) :]  # it may be the beginning of `old`
        yield new.join([*before, last[: -len(old)]])
    yield held
