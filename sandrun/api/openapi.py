"""Builds the OpenAPI 3.1 document from the routes' declarations and their structs."""

import re
from collections.abc import Iterable, Iterator, Mapping
from http import HTTPStatus
from typing import Any

import msgspec

from sandrun import __version__
from sandrun.api.guard import SESSION_COOKIE
from sandrun.api.problems import shape_for, status_for
from sandrun.api.replies import JSON
from sandrun.api.routes import ANY, PUBLIC, WEBSOCKET, Content, Route

Document = dict[str, Any]

_VARIABLE = re.compile(r"<(?:\w+:)?(\w+)>")
_ON_EVERY_ROUTE = (401, 403, 429)


def template_of(path: str) -> str:
    return _VARIABLE.sub(r"{\1}", path)


def describe(routes: Iterable[Route]) -> Document:
    schemas = _Schemas()
    paths: dict[str, Document] = {}
    for route in routes:
        method = "get" if route.method == WEBSOCKET else route.method.lower()
        for number, path in enumerate(route.paths, 1):
            name = route.endpoint + (f"_{number}" if number > 1 else "")
            operation = {"operationId": name} | _operation(route, path, schemas)
            paths.setdefault(template_of(path), {})[method] = operation
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "sandrun",
            "version": __version__,
            "description": "Runs code in a sandbox, and signs a receipt for the result.",
        },
        "paths": paths,
        "components": {
            "schemas": schemas.resolve(),
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "session": {"type": "apiKey", "in": "cookie", "name": SESSION_COOKIE},
            },
        },
    }


class _Schemas:
    """msgspec has to see all types at once, to give each struct a name of its own."""

    def __init__(self) -> None:
        self._wanted: list[tuple[object, Document]] = []

    def of(self, kind: object) -> Document:
        """Is empty until `resolve`."""
        self._wanted.append((kind, {}))
        return self._wanted[-1][1]

    def content(self, content: Content) -> Document:
        kinds = content if isinstance(content, Mapping) else {JSON: content}
        return {media_type: {"schema": self.of(kind)} for media_type, kind in kinds.items()}

    def resolve(self) -> Document:
        found, components = msgspec.json.schema_components(
            [kind for kind, _ in self._wanted], ref_template="#/components/schemas/{name}"
        )
        for (_, placeholder), schema in zip(self._wanted, found, strict=True):
            placeholder.update(schema)
        return components


def _operation(route: Route, path: str, schemas: _Schemas) -> Document:
    terms, responses = route.terms, {}
    for status in terms.get("statuses", [101 if route.method == WEBSOCKET else 200]):
        responses[str(status)] = _response(status, terms.get("answer"), schemas)
    refusals = [400] if "query" in terms or "body" in terms or route.method == WEBSOCKET else []
    for status in sorted({*refusals, *terms.get("errors", ()), *_ON_EVERY_ROUTE}):
        status = status_for(path, status)
        responses[str(status)] = _response(status, shape_for(path), schemas)
    operation: Document = {
        "tags": [route.group],
        "summary": route.summary.removesuffix("."),
        "description": route.description,
        "parameters": list(_parameters(route, path)),
        "responses": responses,
        "security": _security(route),
    }
    if "body" in terms:
        operation["requestBody"] = {"required": True, "content": schemas.content(terms["body"])}
    return operation


def _security(route: Route) -> list[Document]:
    if route.scope == PUBLIC:
        return []
    needed = [] if route.scope == ANY else [route.scope]
    without: list[Document] = [{}] if route.terms.get("anonymous") else []
    return [*without, {"bearer": needed}, {"session": needed}]


def _response(status: int, content: Content | None, schemas: _Schemas) -> Document:
    described: Document = {"description": HTTPStatus(status).phrase}
    return described if content is None else described | {"content": schemas.content(content)}


def _parameters(route: Route, path: str) -> Iterator[Document]:
    text = {"type": "string"}
    for name in _VARIABLE.findall(path):
        yield {"name": name, "in": "path", "required": True, "schema": text}
    for name, meaning in route.terms.get("headers", {}).items():
        yield {"name": name, "in": "header", "description": meaning, "schema": text}
    if kind := route.terms.get("query"):
        query = msgspec.json.schema(kind)["$defs"][kind.__name__]
        for name, schema in query["properties"].items():
            required = name in query["required"]
            yield {"name": name, "in": "query", "required": required, "schema": _not_null(schema)}


def _not_null(schema: Document) -> Document:
    """A query can only leave a parameter out."""
    options = [option for option in schema.get("anyOf", ()) if option != {"type": "null"}]
    return options[0] if len(options) == 1 else schema
