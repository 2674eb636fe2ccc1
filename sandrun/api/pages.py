"""What browsers load: the web page, and the API's reference."""

import hashlib
import importlib.util
import re
from pathlib import Path

from quart import Response, request

from sandrun.api.context import declared_routes
from sandrun.api.openapi import describe
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import PUBLIC, Binary, Resource
from sandrun.errors import NotFoundError

resource = Resource("Pages")

HTML = "text/html"
_WEB = Path(__file__).parent.parent / "web"
_NAME = re.compile(r"([\w-]+/)*[\w-]+\.(?P<extension>css|js|svg)", re.ASCII)
_TYPES = {"css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FROM_OFFAPI = {
    "vendor/swagger.js": "swagger_bundle.js",
    "vendor/swagger.css": "swagger_style.css",
    "vendor/redoc.js": "redoc.js",
}

_COMMON = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
)
# With trusted types, the browser refuses any string that a script tries to use as markup.
_STRICT = _COMMON + "style-src 'self'; img-src 'self'; require-trusted-types-for 'script'"
_FOR_VIEWERS = _COMMON + (
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:; font-src data:; worker-src blob:"
)


def wants_page() -> bool:
    return request.accept_mimetypes.best_match([JSON, HTML]) == HTML


def page(name: str = "index.html", policy: str = _STRICT) -> Response:
    headers = {"Content-Security-Policy": policy, "Referrer-Policy": "same-origin"}
    return Response((_WEB / name).read_bytes(), headers=headers, mimetype=HTML)


@resource.route("GET", "/openapi.json", scope=PUBLIC, answer=dict)
async def openapi() -> Response:
    """This document."""
    return reply(describe(declared_routes().values()))


@resource.route("GET", "/docs", scope=PUBLIC, answer={HTML: str})
async def swagger() -> Response:
    """This reference in Swagger UI, which can send requests."""
    return page("reference/swagger.html", _FOR_VIEWERS)


@resource.route("GET", "/redoc", scope=PUBLIC, answer={HTML: str})
async def redoc() -> Response:
    """This reference in ReDoc."""
    return page("reference/redoc.html", _FOR_VIEWERS)


@resource.route(
    "GET", "/web/<path:name>", scope=PUBLIC, unmetered=True, answer={"*/*": Binary}, errors=[404]
)
async def asset(name: str) -> Response:
    """A script, a style sheet or an icon of the pages."""
    known = _NAME.fullmatch(name[:200])
    if known is None or not (file := _locate(known[0])).is_file():
        raise NotFoundError("the pages have no such file")
    content = file.read_bytes()
    headers = {"ETag": f'"{hashlib.sha256(content).hexdigest()}"', "Cache-Control": "no-cache"}
    if headers["ETag"] in request.headers.get("If-None-Match", ""):
        return Response(b"", 304, headers)
    return Response(content, 200, headers, mimetype=_TYPES[known["extension"]])


def _locate(name: str) -> Path:
    if name not in _FROM_OFFAPI:
        return _WEB / name
    package = importlib.util.find_spec("offapi")  # importing it would load 9 MB for good
    assert package is not None and package.origin is not None
    return Path(package.origin).parent / _FROM_OFFAPI[name]
