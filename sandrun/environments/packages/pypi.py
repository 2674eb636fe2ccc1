"""The mirror for Python: one simple index, made of all that the host's pip would look in.

An index may keep its files anywhere, and a link may hold a token. So each link is encrypted,
and only the mirror that wrote it will follow it.
"""

import base64
import os
import re
from contextlib import suppress
from html.parser import HTMLParser
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urldefrag, urljoin, urlsplit

import h11
import msgspec
import trio
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from msgspec import Struct
from packaging.utils import parse_sdist_filename, parse_wheel_filename

from sandrun.environments.packages.indexes import Index, Sources
from sandrun.environments.packages.mirror import FRESH, Mirror, Traffic, header
from sandrun.errors import NotFoundError, UnreachableError
from sandrun.network import wire

_JSON = "application/vnd.pypi.simple.v1+json"
_PAGE = re.compile(r"/simple/([a-z0-9][a-z0-9-]*)/")
_FILE = re.compile(r"/files/([\w=-]+)/[^/]+?(\.metadata)?")
_PAGE_BYTES = 64 << 20
_FILE_CHUNK = 1 << 20


class File(Struct, rename="kebab", omit_defaults=True):
    filename: str
    url: str
    hashes: dict[str, str]
    requires_python: str | None = None
    yanked: bool | str | None = None
    core_metadata: bool | dict[str, str] | None = None
    size: int | None = None


class _Page(Struct):
    files: list[File]


class PythonMirror(Mirror):
    def __init__(self, sources: Sources, traffic: Traffic) -> None:
        super().__init__("pip", sources, traffic)
        self._cipher = AESSIV(AESSIV.generate_key(256))
        self._parsing = trio.CapacityLimiter(1)

    async def answer(self, request: h11.Request, peer: wire.Peer) -> None:
        path = request.target.decode()
        if page := _PAGE.fullmatch(path):
            return await peer.reply(200, await self._page(page[1]), ("Content-Type", _JSON), FRESH)
        if not (file := _FILE.fullmatch(path)):
            raise NotFoundError("not a package")
        index, url = self._unseal(file[1])
        parts = urlsplit(url)
        parts = parts._replace(path=parts.path + (file[2] or ""))
        if parts.scheme == "file":
            return await self._send_local(unquote(parts.path), request, peer)
        return await self.relay_file(index, parts.geturl(), request, peer)

    async def _page(self, project: str) -> bytes:
        """Of files with one name, the earliest index's is listed."""
        files: dict[str, File] = {}
        for number, index in enumerate(self.indexes):
            with suppress(NotFoundError):
                url, text = await self._read(index, project)
                listed = await trio.to_thread.run_sync(
                    self._links, number, project, url, text, limiter=self._parsing
                )
                files = {file.filename: file for file in listed} | files
        if not files:
            raise NotFoundError("not in any index")
        page = {"meta": {"api-version": "1.0"}, "name": project, "files": list(files.values())}
        return msgspec.json.encode(page)

    async def _read(self, index: Index, project: str) -> tuple[str, bytes]:
        """Returns the page's own URL, to which its links are relative, and the page."""
        url = index.url if index.flat else f"{index.url.rstrip('/')}/{project}/"
        if url.startswith("file:"):
            return await trio.to_thread.run_sync(_read_local, url, index.flat)
        text = bytearray()
        async with self.fetch(index, url, {"Accept": f"{_JSON}, text/html;q=0.5"}) as response:
            async for chunk in response.aiter_bytes():
                self.traffic.spend(len(chunk))
                text += chunk
                if len(text) > _PAGE_BYTES:
                    raise UnreachableError("a page of the package index is too large")
        return str(response.url), bytes(text)

    def _links(self, number: int, project: str, page_url: str, text: bytes) -> list[File]:
        schemes = (
            ("http:", "https:", "file:") if page_url.startswith("file:") else ("http:", "https:")
        )
        files = []
        for file in _parse(text):
            if self.indexes[number].flat and _project_of(file.filename) != project:
                continue
            url = file.url if file.url.startswith(schemes) else urljoin(page_url, file.url)
            if url.startswith(schemes):
                sealed = self._cipher.encrypt(f"{number} {url.partition('#')[0]}".encode(), None)
                token = base64.urlsafe_b64encode(sealed).decode()
                file.url = f"/files/{token}/{quote(file.filename, safe='')}"
                files.append(file)
        return files

    def _unseal(self, token: str) -> tuple[Index, str]:
        try:
            link = self._cipher.decrypt(base64.urlsafe_b64decode(token), None)
        except (InvalidTag, ValueError):
            raise NotFoundError("not a link of this mirror") from None
        number, _, url = link.decode().partition(" ")
        return self.indexes[int(number)], url

    async def _send_local(self, path: str, request: h11.Request, peer: wire.Peer) -> None:
        try:
            file = await trio.open_file(path, "rb", 0)
        except OSError as error:
            raise UnreachableError(f"a file of the package index: {error.strerror}") from None
        async with file:
            size = os.fstat(file.fileno()).st_size
            # An installer reads a wheel's metadata from its end before it takes the whole.
            part = re.fullmatch(r"bytes=(\d{1,15})-(\d{1,15})", header(request, b"range") or "")
            start, end = (int(part[1]), min(int(part[2]) + 1, size)) if part else (0, size)
            headers = [("Content-Length", str(max(end - start, 0))), ("Accept-Ranges", "bytes")]
            headers += [("Content-Range", f"bytes {start}-{end - 1}/{size}")] if part else [FRESH]
            await peer.begin(206 if part else 200, headers)
            if request.method == b"GET":
                self.traffic.announced += 0 if part else size
                await file.seek(start)
                for offset in range(start, end, _FILE_CHUNK):
                    chunk = await file.read(min(_FILE_CHUNK, end - offset))
                    self.traffic.spend(len(chunk), of_a_file=not part)
                    await peer.write(chunk)
        await peer.end()


def _read_local(url: str, flat: bool) -> tuple[str, bytes]:
    path = Path(unquote(urlsplit(url).path))
    try:
        if not path.is_dir():
            return url, path.read_bytes()
        if not flat:
            return url, (path / "index.html").read_bytes()
        files = [File(file.name, file.as_uri(), {}) for file in path.iterdir()]
        return url, msgspec.json.encode(_Page(files))
    except PermissionError:
        raise UnreachableError("a folder of the package index isn't readable by all") from None
    except OSError:
        raise NotFoundError("not in the index") from None


def _project_of(filename: str) -> str | None:
    with suppress(ValueError):
        return (parse_wheel_filename if filename.endswith(".whl") else parse_sdist_filename)(
            filename
        )[0]
    return None


def _parse(text: bytes) -> list[File]:
    if not text.lstrip().startswith(b"{"):
        anchors = _Anchors()
        anchors.feed(text.decode(errors="replace"))
        return anchors.files
    try:
        return msgspec.json.decode(text, type=_Page).files
    except msgspec.DecodeError:
        raise UnreachableError("a page of the package index is malformed") from None


class _Anchors(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.files: list[File] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, Any]]) -> None:
        given = dict(attrs)
        if tag != "a" or not given.get("href"):
            return
        url, fragment = urldefrag(given["href"])
        algorithm, _, digest = fragment.partition("=")
        file = File(
            filename=unquote(url.partition("?")[0].rpartition("/")[2]),
            url=url,
            hashes={algorithm: digest} if digest else {},
            requires_python=given.get("data-requires-python"),
            yanked="data-yanked" in given,
            core_metadata=bool(given.keys() & {"data-core-metadata", "data-dist-info-metadata"}),
        )
        self.files.append(file)
