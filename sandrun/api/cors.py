"""Which origins may read an answer. None may with the session's cookie."""

from contextlib import suppress

from quart import Response, current_app, request
from werkzeug.exceptions import HTTPException, MethodNotAllowed

from sandrun.api.context import declared_routes, front
from sandrun.api.routes import Route

_ON_A_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, PUT, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Idempotency-Key, Range, *",
    "Access-Control-Max-Age": "86400",
}


def _route() -> Route | None:
    """For a preflight, the route that it asks about."""
    endpoint = request.endpoint
    if request.method == "OPTIONS" and (
        meant := request.headers.get("Access-Control-Request-Method")
    ):
        with suppress(HTTPException):
            endpoint = current_app.url_map.bind("").match(request.path, meant)[0]
    return declared_routes().get(endpoint or "")


async def refuse_needless_preflight() -> None:
    if request.method == "OPTIONS" and not front().settings.cors_allow_origins:
        route = _route()
        if route is not None and not route.any_origin:
            raise MethodNotAllowed([route.method], "cors_allow_origins is empty.")


def add_headers(response: Response) -> None:
    route, listed = _route(), front().settings.cors_allow_origins
    origin = "*"
    if route is not None and not route.any_origin and "*" not in listed:
        response.vary.add("Origin")
        origin = request.headers.get("Origin", "")
        if origin not in (each.rstrip("/").lower() for each in listed):
            return
    response.headers["Access-Control-Allow-Origin"] = origin
    response.headers["Access-Control-Expose-Headers"] = "*"
    if request.method == "OPTIONS":
        response.headers.extend(_ON_A_PREFLIGHT)
