"""Builds the application: its routes, and what all of them share."""

from collections.abc import Mapping

from quart import Response, g
from quart_trio import QuartTrio
from werkzeug.exceptions import HTTPException
from werkzeug.routing import PathConverter

from sandrun.api import (
    cors,
    discovery,
    environments,
    info,
    logs,
    metrics,
    outputs,
    pages,
    pool,
    problems,
    status,
    submit,
)
from sandrun.api.accounts import api_keys, auth, own, providers, users
from sandrun.api.agents import board, bots, channels, chat, tasks
from sandrun.api.connection import HttpConnection, WebsocketConnection
from sandrun.api.context import Front, front
from sandrun.api.guard import SESSION_COOKIE, guard
from sandrun.api.models import catalogue, hub, openai, processes, reservations, system, usage
from sandrun.api.modules import callbacks, fetch, registry, runs, uploads
from sandrun.api.routes import WEBSOCKET, Route
from sandrun.errors import SandrunError, SetupError

_OF_JOBS = (submit, status, logs, outputs, environments, info, metrics, discovery, pages)
_OF_A_HOST = (
    *(auth, own, api_keys, users, providers),
    *(openai, usage, catalogue, hub, processes, reservations, system),
    *(registry, runs, uploads, callbacks, fetch),
    *(chat, channels, bots, tasks, board),
)
ROUTES: list[Route] = [route for each in _OF_JOBS + _OF_A_HOST for route in each.resource.routes]
GATEWAY_ROUTES: list[Route] = [
    route for each in (*_OF_JOBS, pool) for route in each.resource.routes
]


class _OutputPath(PathConverter):
    regex = "(?s:.+)"  # a file's name may hold a line break
    part_isolating = False


def create_app(given: Front, routes: list[Route] = ROUTES) -> QuartTrio:
    app = QuartTrio("sandrun", static_folder=None, template_folder=None)
    app.asgi_http_class = HttpConnection
    app.asgi_websocket_class = WebsocketConnection
    app.extensions["sandrun"] = given
    app.extensions["routes"] = {route.endpoint: route for route in routes}
    app.url_map.converters["output"] = _OutputPath
    app.url_map.merge_slashes = False
    for route in routes:
        _add_route(app, route)
    app.before_request(cors.refuse_needless_preflight)
    app.before_request(guard)
    app.before_websocket(guard)
    app.after_request(_complete)
    app.register_error_handler(SandrunError, problems.explain)
    app.register_error_handler(HTTPException, problems.explain_routing)
    app.register_error_handler(Exception, problems.apologise)
    check_declarations(app)
    return app


def _add_route(app: QuartTrio, route: Route) -> None:
    for path in route.paths:
        if route.method == WEBSOCKET:
            app.add_websocket(path, route.endpoint, route.handler)
        else:
            app.add_url_rule(path, route.endpoint, route.handler, methods=[route.method])


def check_declarations(app: QuartTrio) -> None:
    """Raises SetupError for a route that was added without a word on who may call it."""
    declared: Mapping[str, Route] = app.extensions["routes"]
    for rule in app.url_map.iter_rules():
        if rule.endpoint not in declared or rule.rule not in declared[rule.endpoint].paths:
            raise SetupError(f"the route {rule.rule} declares no scope")


async def _complete(response: Response) -> Response:
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers.setdefault("Cache-Control", "no-store")
    cors.add_headers(response)
    if response.status_code >= 400:
        front().metrics.request_refused(response.status_code)
    if response.status_code == 401 and g.get("session_is_stale"):
        response.delete_cookie(SESSION_COOKIE)
    return response
