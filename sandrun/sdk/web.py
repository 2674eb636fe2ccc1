"""The web, for a module with the capability `proxy` or `browser`."""

from __future__ import annotations

import asyncio
import base64
import importlib
import json as _json
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from ._chromium import FLAGS, find_chromium

_LIKE_A_BROWSER = {
    "user-agent": "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) "
    "Chrome/140.0.0.0 Safari/537.36",
    "accept": "text/html,application/xhtml+xml,*/*;q=0.8",
    "accept-language": "en",
}


def _gate(function: str, capability: str, library: str) -> tuple[str, Any]:
    if capability not in os.environ.get("SANDRUN_CAPABILITIES", "").split():
        raise RuntimeError(f'{function} needs "{capability}" among the capabilities in module.json')
    return os.environ["HTTP_PROXY"], importlib.import_module(library)


def _route(session_id: str | None, geo: str | None, direct: bool = False) -> str:
    """The header that tells the job's proxy which way to take."""
    if not all(re.fullmatch(r"[A-Za-z0-9_-]{1,64}", word) for word in (session_id, geo) if word):
        raise ValueError("session_id and geo have up to 64 letters, digits, - and _")
    route = _json.dumps({"session_id": session_id or None, "geo": geo or None, "direct": direct})
    return f"Basic {base64.b64encode(f'route:{route}'.encode()).decode()}"


async def proxied_request(
    method: str,
    url: str,
    *,
    headers: dict[str, str] | None = None,
    params: dict[str, Any] | None = None,
    data: dict[str, Any] | bytes | str | None = None,
    json: Any = None,
    timeout: float | None = None,
    browser_mode: bool = False,
    session_id: str | None = None,
    geo: str | None = None,
) -> Any:
    """Returns an `httpx.Response`. `browser_mode` only sends a browser's headers."""
    gate, httpx = _gate("proxied_request", "proxy", "httpx")
    proxy = httpx.Proxy(gate, headers={"Proxy-Authorization": _route(session_id, geo)})
    body = {"content" if isinstance(data, (bytes, str)) else "data": data}
    usual = _LIKE_A_BROWSER if browser_mode else {}
    async with httpx.AsyncClient(
        proxy=proxy, headers=usual, timeout=timeout or 30, follow_redirects=True, trust_env=False
    ) as client:
        return await client.request(method, url, headers=headers, params=params, json=json, **body)


@asynccontextmanager
async def get_browser(geo: str | None = None, use_proxy: bool = True) -> AsyncIterator[Any]:
    """Yields a Playwright `BrowserContext` of the host's Chromium, with a session of its own."""
    gate, library = _gate("get_browser", "browser", "playwright.async_api")
    header = _route(os.urandom(8).hex(), geo, direct=not use_proxy)
    async with _relay(gate, header) as port, library.async_playwright() as playwright:
        flags = [*FLAGS, f"--proxy-server=127.0.0.1:{port}"]
        browser = await playwright.chromium.launch(executable_path=find_chromium(), args=flags)
        try:
            yield await browser.new_context(viewport={"width": 1920, "height": 1080})
        finally:
            await browser.close()


@asynccontextmanager
async def _relay(gate: str, header: str) -> AsyncIterator[int]:
    """Adds the header to each connection, since Chromium gives a password only when refused."""

    async def pump(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await source.read(1 << 16):
                sink.write(data)
                await sink.drain()
        sink.close()

    async def attend(near: asyncio.StreamReader, back: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            far, out = await asyncio.open_connection(urlsplit(gate).hostname, urlsplit(gate).port)
            out.write(await near.readline() + f"Proxy-Authorization: {header}\r\n".encode())
            await asyncio.gather(pump(near, out), pump(far, back))

    server = await asyncio.start_server(attend, "127.0.0.1")
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
