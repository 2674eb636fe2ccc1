"""Builds the application: its routes, and what all of them share."""

import logging

from quart import Response, request
from quart_trio import QuartTrio
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import PathConverter

from sandrun.api import environments, info, logs, outputs, pages, status, submit
from sandrun.api.connection import HttpConnection, WebsocketConnection
from sandrun.api.context import Services, identify, services
from sandrun.api.replies import reply
from sandrun.api.routes import WEBSOCKET, Route
from sandrun.api.shapes import Problem
from sandrun.errors import SandrunError, UnauthorizedError

log = logging.getLogger(__name__)

ROUTES = [
    route
    for module in (submit, status, logs, outputs, environments, info, pages)
    for route in module.resource.routes
]

_ON_EVERY_RESPONSE = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "*",
    "X-Content-Type-Options": "nosniff",
}
_ON_A_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, Idempotency-Key, Range, *",
    "Access-Control-Max-Age": "86400",
}


class _OutputPath(PathConverter):
    regex = "(?s:.+)"  # a file's name may hold a line break
    part_isolating = False


def create_app(given: Services) -> QuartTrio:
    app = QuartTrio("sandrun", static_folder=None, template_folder=None)
    app.asgi_http_class = HttpConnection
    app.asgi_websocket_class = WebsocketConnection
    app.extensions["sandrun"] = given
    app.url_map.converters["output"] = _OutputPath
    app.url_map.merge_slashes = False
    app.extensions["routes"] = ROUTES
    for route in ROUTES:
        _add_route(app, route)
    app.before_request(identify)
    app.before_websocket(identify)
    app.after_request(_complete)
    app.register_error_handler(SandrunError, _explain)
    app.register_error_handler(HTTPException, _explain_routing)
    app.register_error_handler(Exception, _apologise)
    return app


def _add_route(app: QuartTrio, route: Route) -> None:
    for path in route.paths:
        if route.method == WEBSOCKET:
            app.add_websocket(path, view_func=route.handler)
        else:
            app.add_url_rule(path, view_func=route.handler, methods=[route.method])


async def _complete(response: Response) -> Response:
    response.headers.extend(_ON_EVERY_RESPONSE)
    response.headers.setdefault("Cache-Control", "no-store")
    if response.status_code >= 400:
        services().metrics.request_refused(response.status_code)
    if request.method == "OPTIONS":
        response.headers.extend(_ON_A_PREFLIGHT)
    return response


async def _explain(error: SandrunError) -> Response:
    problem = Problem(error.message, error.details, error.reason, error.retry_after)
    response = reply(problem, error.status)
    if error.retry_after is not None:
        response.headers["Retry-After"] = str(error.retry_after)
    if isinstance(error, UnauthorizedError):
        response.headers["WWW-Authenticate"] = "Bearer"
    return response


async def _explain_routing(error: HTTPException) -> Response:
    response = reply(Problem(error.name, error.description), error.code or 500)
    if isinstance(error, MethodNotAllowed):
        response.headers["Allow"] = ", ".join(sorted(error.valid_methods or ()))
    return response


async def _apologise(error: Exception) -> Response:
    log.error("a request failed", exc_info=error)  # Quart's own line would hold the job's id
    return reply(Problem("Internal server error"), 500)
