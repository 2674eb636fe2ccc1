"""What a handler knows: the services, the caller, and the query."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from msgspec import Struct
from quart import current_app, g, has_request_context, request, websocket
from quart.wrappers import BaseRequestWebsocket

from sandrun.accounts.credentials import Accounts
from sandrun.accounts.principal import Principal
from sandrun.agents.service import Agents
from sandrun.api.routes import Route
from sandrun.config import Settings
from sandrun.documents import convert
from sandrun.environments.description import Environments
from sandrun.jobs.desk import Desk
from sandrun.jobs.door import Door
from sandrun.jobs.metrics import Metrics
from sandrun.models.service import Models
from sandrun.modules.service import Modules

Q = TypeVar("Q", bound=Struct)


@dataclass(frozen=True)
class Front:
    """All that the job routes need, and all that a pool's gateway has."""

    settings: Settings
    accounts: Accounts
    describe: Callable[[], Awaitable[Environments]]
    intake: Door
    jobs: Desk
    metrics: Metrics


@dataclass(frozen=True)
class Services(Front):
    models: Models
    modules: Modules
    agents: Agents


def front() -> Front:
    found: Front = current_app.extensions["sandrun"]
    return found


def services() -> Services:
    found: Services = current_app.extensions["sandrun"]
    return found


def declared_routes() -> Mapping[str, Route]:
    """By endpoint."""
    found: Mapping[str, Route] = current_app.extensions["routes"]
    return found


def current() -> BaseRequestWebsocket:
    return request if has_request_context() else websocket


def _peer() -> str:
    peer: str = (current().scope["client"] or ("::", 0))[0]
    return peer


def address() -> str:
    forwarded_for = current().headers.getlist("X-Forwarded-For")
    return front().accounts.addresses.of(_peer(), forwarded_for)


def public_url() -> str:
    """Where the caller's browser finds this service, without a slash at the end."""
    if url := front().settings.public_url:
        return url.rstrip("/")
    scheme = request.scheme
    if front().accounts.addresses.is_proxy(_peer()):
        scheme = "https" if request.headers.get("X-Forwarded-Proto") == "https" else scheme
    return f"{scheme}://{request.host}"


def caller() -> Principal:
    principal: Principal = g.caller
    return principal


def query(kind: type[Q]) -> Q:
    """Parameters that `kind` doesn't declare are ignored: caches and proxies add their own."""
    arguments = current().args
    given = {name: arguments[name] for name in kind.__struct_fields__ if name in arguments}
    return convert(given, kind, "query parameter", from_text=True)
