"""Declares each route once. The application and its OpenAPI document both derive from that."""

import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict, TypeVar, Unpack

from msgspec import Meta, Struct

Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)

Content = type | Mapping[str, object]
"""The type of a JSON document, or a type for each media type."""

Binary = Annotated[str, Meta(extra_json_schema={"format": "binary"})]
WEBSOCKET = "WEBSOCKET"


class Terms(TypedDict, total=False):
    query: type[Struct]
    headers: Mapping[str, str]
    """Optional ones, with what each does."""

    body: Content
    answer: Content
    statuses: Sequence[int]
    """Those of success, 200 unless given."""

    errors: Sequence[int]


@dataclass(frozen=True)
class Route:
    method: str
    paths: tuple[str, ...]
    group: str
    handler: Handler
    terms: Terms

    @property
    def summary(self) -> str:
        return self._text.partition("\n")[0]

    @property
    def description(self) -> str:
        return self._text.partition("\n")[2].strip()

    @property
    def _text(self) -> str:
        return inspect.getdoc(self.handler) or ""


class Resource:
    """The routes of one module. A handler's docstring is what callers read about its route."""

    def __init__(self, group: str) -> None:
        self.routes: list[Route] = []
        self._group = group

    def route(self, method: str, *paths: str, **terms: Unpack[Terms]) -> Callable[[H], H]:
        def declare(handler: H) -> H:
            self.routes.append(Route(method, paths, self._group, handler, terms))
            return handler

        return declare
