"""Tells a credential which routes it can call."""

from collections.abc import Iterator

import msgspec
from msgspec import Struct
from quart import Response

from sandrun.api.context import caller, declared_routes, query
from sandrun.api.openapi import Document, describe, template_of
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import ANY, PUBLIC, WEBSOCKET, Resource, Route

resource = Resource("Service")

_MARKDOWN = "text/markdown"


class DetailQuery(Struct):
    detail: bool = False


class Endpoint(Struct):
    method: str
    path: str
    description: str
    scope: str | None


class Discovery(Struct):
    endpoints: list[Endpoint]
    scopes: list[str]


@resource.route(
    "GET",
    "/api/v1/discover",
    scope=ANY,
    query=DetailQuery,
    answer={JSON: Discovery, _MARKDOWN: str},
)
async def discover() -> Response:
    """The routes that this credential can call.

    With `detail`, their reference in Markdown.
    """
    routes = [route for route in declared_routes().values() if route.admits(caller())]
    if query(DetailQuery).detail:
        return Response("\n\n".join(_reference(routes)) + "\n", mimetype=_MARKDOWN)
    endpoints = [
        Endpoint(route.method, template_of(path), route.summary, _scope(route))
        for route in routes
        for path in route.paths
    ]
    return reply(Discovery(endpoints, sorted(caller().scopes)))


def _scope(route: Route) -> str | None:
    return None if route.scope in (PUBLIC, ANY) else route.scope


def _reference(routes: list[Route]) -> Iterator[str]:
    document = describe(routes)
    yield "# sandrun API"
    for route in routes:
        path = template_of(route.paths[0])
        operation = document["paths"][path][
            "get" if route.method == WEBSOCKET else route.method.lower()
        ]
        yield f"## {route.method} {path}"
        yield f"{route.summary} {route.description}".strip()
        yield "\n".join(_facts(route, operation))
    yield "## Schemas"
    for name, schema in document["components"]["schemas"].items():
        yield f"### {name}\n\n{_code(schema)}"


def _facts(route: Route, operation: Document) -> Iterator[str]:
    yield f"- Scope: {_scope(route) or 'none'}"
    for each in operation["parameters"]:
        yield f"- `{each['name']}`, in the {each['in']}: {_code(each['schema'])}"
    answer = next(iter(operation["responses"].values()))
    for title, part in (("Body", operation.get("requestBody", {})), ("Answer", answer)):
        for media_type, content in part.get("content", {}).items():
            yield f"- {title}, as {media_type}: {_code(content['schema'])}"


def _code(schema: Document) -> str:
    return f"``{msgspec.json.encode(schema).decode()}``"
