"""What a handler knows: the services, the caller, and the query."""

from dataclasses import dataclass
from typing import TypeVar

from msgspec import Struct
from quart import current_app, g, has_request_context, request, websocket
from quart.wrappers import BaseRequestWebsocket

from sandrun.accounts.principal import Identifier, Principal
from sandrun.api.routes import Route
from sandrun.config import Settings
from sandrun.documents import convert
from sandrun.environments.cache import Cache
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.versions import Versions
from sandrun.jobs.intake import Intake
from sandrun.jobs.metrics import Metrics
from sandrun.jobs.service import Jobs

Q = TypeVar("Q", bound=Struct)


@dataclass(frozen=True)
class Services:
    settings: Settings
    identifier: Identifier
    catalogue: Catalogue
    cache: Cache
    versions: Versions
    intake: Intake
    jobs: Jobs
    metrics: Metrics


def services() -> Services:
    found: Services = current_app.extensions["sandrun"]
    return found


def declared_routes() -> list[Route]:
    found: list[Route] = current_app.extensions["routes"]
    return found


def _current() -> BaseRequestWebsocket:
    return request if has_request_context() else websocket


async def identify() -> None:
    """Runs before every handler, so that a wrong credential is refused on every route."""
    current = _current()
    peer, _ = current.scope["client"] or ("::", 0)
    g.caller = services().identifier.identify(
        peer, current.headers.getlist("X-Forwarded-For"), current.headers.get("Authorization")
    )


def caller() -> Principal:
    principal: Principal = g.caller
    return principal


def query(kind: type[Q]) -> Q:
    """Parameters that `kind` doesn't declare are ignored: caches and proxies add their own."""
    arguments = _current().args
    given = {name: arguments[name] for name in kind.__struct_fields__ if name in arguments}
    return convert(given, kind, "query parameter", from_text=True)
