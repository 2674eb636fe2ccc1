"""Declares each route once. Its check, its discovery and its OpenAPI all derive from that."""

import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from types import GenericAlias
from typing import Annotated, Any, TypedDict, TypeVar, Unpack

from msgspec import Meta, Struct

from sandrun.accounts import scopes
from sandrun.accounts.principal import Principal
from sandrun.errors import SetupError

Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)

Content = type | GenericAlias | Mapping[str, object]
"""The type of a JSON document, or a type for each media type."""

Binary = Annotated[str, Meta(extra_json_schema={"format": "binary"})]
WEBSOCKET = "WEBSOCKET"

# In place of a scope:
PUBLIC = "public"
"""Needs no credential, and ignores the cookie, so that a stale one can't bar the way to sign in."""

ANY = "any"
"""Needs a credential, whatever its scopes."""


class Terms(TypedDict, total=False):
    anonymous: bool
    """Callers without a credential are let in. Those with one still need the scope."""

    unmetered: bool
    """It doesn't count toward the limit on requests."""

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
    scope: str
    group: str
    any_origin: bool
    handler: Handler
    terms: Terms

    def __post_init__(self) -> None:
        if self.scope not in (PUBLIC, ANY, scopes.ACCOUNT, *scopes.OFFERED):
            raise SetupError(f"the route {self.paths[0]} declares no known scope")

    @property
    def endpoint(self) -> str:
        return self.handler.__name__

    def admits(self, principal: Principal) -> bool:
        if principal.anonymous:
            return self.scope == PUBLIC or self.terms.get("anonymous", False)
        return self.scope in (PUBLIC, ANY) or principal.has(self.scope)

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

    def __init__(self, group: str, *, any_origin: bool = False) -> None:
        self.routes: list[Route] = []
        self._group = group
        self._any_origin = any_origin

    def route(
        self, method: str, *paths: str, scope: str, **terms: Unpack[Terms]
    ) -> Callable[[H], H]:
        def declare(handler: H) -> H:
            self.routes.append(
                Route(method, paths, scope, self._group, self._any_origin, handler, terms)
            )
            return handler

        return declare
