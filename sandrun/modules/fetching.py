"""Fetches a page for a caller: as it is sent, or as Chromium renders it."""

import json
import secrets
from collections import Counter
from importlib import resources
from typing import Annotated

import httpx
import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.accounts.principal import Principal
from sandrun.errors import BadRequestError, ForbiddenError, RateLimitError, UnreachableError
from sandrun.formats.manifest import Manifest, Network
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.errands import Errands
from sandrun.network.fetch import Fetcher, port_of, web_address
from sandrun.network.upstream import Egress, Route, Word
from sandrun.sandbox.protocol import BROWSER_TASKS

_OF_AN_OWNER, _OF_ALL = 16, 64
_BROWSER_MB = 1024
_AS_FLAGS = {"user-agent": "--user-agent", "accept-language": "--accept-lang"}


class Wish(Struct):
    url: Annotated[str, Meta(max_length=16_384)]
    method: str = "GET"
    headers: Annotated[dict[str, str], Meta(max_length=100)] | None = None
    body: str | None = None
    browser_mode: bool = False
    timeout: Annotated[float, Meta(gt=0, le=300)] | None = None
    session_id: Word | None = None
    geo: Word | None = None


class Page(Struct):
    content: str = ""
    status_code: int = 0
    headers: dict[str, str] = {}
    success: bool = True
    error: str | None = None


class Fetching:
    def __init__(
        self, egress: Egress, fetcher: Fetcher, errands: Errands, allowance: Allowance
    ) -> None:
        self._egress = egress
        self._fetcher = fetcher
        self._errands = errands
        self._allowance = allowance
        self._open: Counter[str] = Counter()

    async def fetch(self, principal: Principal, wish: Wish) -> Page:
        """A bad wish raises. What goes wrong on the way is in the page."""
        url, method, seconds = web_address(wish.url), wish.method.upper(), wish.timeout or 60
        if method not in ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"):
            raise BadRequestError(f"the method {method[:20]} is not allowed", field="method")
        self._egress.check(route := Route(wish.session_id, wish.geo))
        if self._open[principal.owner] >= _OF_AN_OWNER or self._open.total() >= _OF_ALL:
            raise RateLimitError("Too many fetches at once", 2)
        self._open[principal.owner] += 1
        try:
            with trio.move_on_after(seconds):
                if wish.browser_mode:
                    return await self._render(principal, wish, url, route)
                got = await self._fetcher.fetch(
                    method, url, wish.headers or {}, (wish.body or "").encode(), route
                )
                return Page(got.text, got.status, dict(got.headers))
            return Page(success=False, error=f"there was no answer within {seconds:g} s")
        except (ForbiddenError, UnreachableError) as error:
            return Page(success=False, error=error.message)
        finally:
            self._open -= Counter([principal.owner])

    async def _render(self, principal: Principal, wish: Wish, url: httpx.URL, route: Route) -> Page:
        headers = {name.lower(): value for name, value in (wish.headers or {}).items()}
        # Chromium would send any other header to every host that the page names.
        if wish.method.upper() != "GET" or wish.body or headers.keys() - _AS_FLAGS.keys():
            raise BadRequestError(
                "browser_mode takes a GET, with only User-Agent and Accept-Language"
            )
        self._fetcher.check(url)
        try:  # or Chromium would render the proxy's refusal
            await self._egress.guard.resolve(url.raw_host.decode())
        except (ForbiddenError, UnreachableError) as error:
            raise UnreachableError(
                f"no connection to {url.host}:{port_of(url)}: {error.message}"
            ) from None
        flags = [f"{_AS_FLAGS[name]}={value}".replace("\0", "") for name, value in headers.items()]
        manifest = Manifest(
            entrypoint="render.py",
            stdin=json.dumps({"url": str(url), "flags": flags}),
            memory_mb=min(_BROWSER_MB, self._allowance.ceiling.memory_mb),
            network=Network(list(self._allowance.hosts)),
        )
        files = {"render.py": (resources.files("sandrun.sdk") / "_chromium.py").read_bytes()}
        route = Route(route.session_id or secrets.token_hex(8), route.geo)  # one for the whole page
        async with self._errands.run(
            principal, manifest, files, allowance=self._allowance, tasks=BROWSER_TASKS, route=route
        ) as job:
            if job.record.status != "completed":
                raise UnreachableError(f"Chromium failed: {job.last_words}")
            try:
                return msgspec.json.decode(job.printed("stdout"), type=Page)
            except (msgspec.DecodeError, UnicodeError):
                raise UnreachableError("the rendered page is over the limit of 10 MB") from None
