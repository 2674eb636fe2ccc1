"""Runs before every handler: who is calling, how often, and whether they may."""

from urllib.parse import urlsplit

from quart import g, has_request_context

from sandrun.accounts import scopes
from sandrun.accounts.principal import Principal
from sandrun.api.context import address, current, declared_routes, front
from sandrun.api.routes import PUBLIC, Route
from sandrun.errors import ForbiddenError, UnauthorizedError

SESSION_COOKIE = "se_session"


async def guard() -> None:
    asked = current()
    if asked.method == "OPTIONS" or asked.endpoint is None:  # no handler of ours will run
        return
    route = declared_routes()[asked.endpoint]
    try:
        principal = g.caller = _identify(route)
    except UnauthorizedError:
        _count(route, address())
        raise
    _count(route, principal.key_id or principal.owner)
    if not route.admits(principal):
        raise _refusal(route, principal)
    if job_id := (asked.view_args or {}).get("job_id"):
        await front().jobs.open(principal, job_id)


def _identify(route: Route) -> Principal:
    """A credential that is wrong never falls back to another, or to none."""
    asked, accounts = current(), front().accounts
    is_socket = not has_request_context()
    scheme, _, token = asked.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return accounts.open_token(token.strip())
    if scheme.lower() not in ("", "basic"):  # a proxy in front may use Basic for its own ends
        raise UnauthorizedError("write the header as Authorization: Bearer TOKEN")
    if "token" in asked.args:
        if not is_socket:
            raise UnauthorizedError("?token= is for WebSockets; use Authorization: Bearer TOKEN")
        return accounts.open_token(asked.args["token"])
    if route.scope != PUBLIC and (session := asked.cookies.get(SESSION_COOKIE)):
        if is_socket or asked.method not in ("GET", "HEAD"):
            check_same_origin()
        g.session_is_stale = True
        principal = accounts.users.open_session(session)
        g.session_is_stale = False
        return principal
    return Principal(address())


def check_same_origin() -> None:
    """Against CSRF. Every browser sends one of these headers; a program needs neither."""
    headers, public_url = current().headers, front().settings.public_url
    if site := headers.get("Sec-Fetch-Site"):
        allowed = site in ("same-origin", "none")
    else:
        own = (headers.get("Host"), public_url and urlsplit(public_url).netloc)
        allowed = "Origin" not in headers or headers["Origin"].partition("://")[2] in filter(
            None, own
        )
    if not allowed:
        raise ForbiddenError("a page of another origin can't use the session; send a bearer token")


def _count(route: Route, who: str) -> None:
    if front().settings.rate_limit_enabled and not route.terms.get("unmetered"):
        front().accounts.requests.take(who)


def _refusal(route: Route, principal: Principal) -> UnauthorizedError | ForbiddenError:
    if principal.anonymous:
        return UnauthorizedError("this needs a credential: sign in, or send a bearer token")
    if route.scope == scopes.ACCOUNT:
        return ForbiddenError("this needs a user's session, which no key stands in for")
    return ForbiddenError(f"this needs the scope {route.scope}")
