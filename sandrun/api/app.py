"""Builds the application: its routes, and what all of them share."""

import logging

from quart import Response, request
from quart_trio import QuartTrio
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.routing import PathConverter

from sandrun.api import environments, info, logs, outputs, status, submit
from sandrun.api.connection import HttpConnection, WebsocketConnection
from sandrun.api.context import Services, identify
from sandrun.api.replies import reply
from sandrun.api.shapes import Problem
from sandrun.errors import SandrunError, UnauthorizedError

log = logging.getLogger(__name__)

_ON_EVERY_RESPONSE = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "*",
    "Cache-Control": "no-store",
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


def create_app(services: Services) -> QuartTrio:
    app = QuartTrio("sandrun", static_folder=None, template_folder=None)
    app.asgi_http_class = HttpConnection
    app.asgi_websocket_class = WebsocketConnection
    app.extensions["sandrun"] = services
    app.url_map.converters["output"] = _OutputPath
    app.url_map.merge_slashes = False
    for resource in (info, environments, submit, status, logs, outputs):
        app.register_blueprint(resource.blueprint)
    app.before_request(identify)
    app.before_websocket(identify)
    app.after_request(_add_headers)
    app.register_error_handler(SandrunError, _explain)
    app.register_error_handler(HTTPException, _explain_routing)
    app.register_error_handler(Exception, _apologise)
    return app


async def _add_headers(response: Response) -> Response:
    response.headers.extend(_ON_EVERY_RESPONSE)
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
