"""Signing in and out."""

from datetime import datetime
from urllib.parse import quote

from msgspec import Struct
from quart import Response, request

from sandrun.accounts.oidc import LOGIN_SECONDS
from sandrun.accounts.principal import OPERATOR, Kind
from sandrun.accounts.users import SESSION_SECONDS, User
from sandrun.api.bodies import read_document
from sandrun.api.context import address, caller, public_url, query, services
from sandrun.api.guard import SESSION_COOKIE, check_same_origin
from sandrun.api.pages import wants_page
from sandrun.api.replies import reply
from sandrun.api.routes import ANY, PUBLIC, Resource
from sandrun.api.shapes import Outcome
from sandrun.clock import moment_or_none
from sandrun.errors import SandrunError, UnauthorizedError

resource = Resource("Signing in")

_LOGIN_COOKIE = "se_login"
_NOTICE_COOKIE = "se_notice"


class Choice(Struct):
    id: str
    name: str


class Choices(Struct):
    providers: list[Choice]
    bootstrap_active: bool


class LoginQuery(Struct):
    idp: str


class CallbackQuery(Struct):
    state: str = ""
    code: str = ""
    iss: str | None = None
    error: str | None = None


class Password(Struct):
    username: str
    password: str


class Me(Struct):
    user_id: str | None
    email: str | None
    display_name: str | None
    is_admin: bool
    owner: str
    credential: Kind
    scopes: list[str]
    expires_at: datetime | None


def _set_cookie(response: Response, name: str, value: str, seconds: int) -> Response:
    secure = public_url().startswith("https:")
    response.set_cookie(name, value, seconds, secure=secure, httponly=True, samesite="Lax")
    return response


def _redirect(url: str) -> Response:
    return Response(b"", 302, {"Location": url})


def _home(place: str = "") -> Response:
    return _redirect(f"{(services().settings.public_url or '').rstrip('/')}/{place}")


def _with_session(response: Response, user: User) -> Response:
    session = services().accounts.users.begin_session(user)
    return _set_cookie(response, SESSION_COOKIE, session, SESSION_SECONDS)


def _told(error: SandrunError) -> Response:
    """Leads a browser back to the page, which shows the cause. A link can't set its words."""
    if not wants_page():
        raise error
    response = _home("#/sign-in")
    response.set_cookie(_NOTICE_COOKIE, quote(error.message), 30, samesite="Lax")
    return response


@resource.route("GET", "/auth/providers", scope=PUBLIC, answer=Choices)
async def list_choices() -> Response:
    """The ways to sign in."""
    providers = services().accounts.providers.table.select("WHERE enabled ORDER BY rowid")
    choices = [Choice(provider.id, provider.name) for provider in providers]
    return reply(Choices(choices, services().settings.break_glass))


@resource.route(
    "GET", "/auth/login", scope=PUBLIC, query=LoginQuery, statuses=[302], errors=[404, 502]
)
async def login() -> Response:
    """Send a browser to an identity provider."""
    try:
        url, cookie = await services().accounts.oidc.begin(
            query(LoginQuery).idp, f"{public_url()}/auth/callback"
        )
    except SandrunError as error:
        return _told(error)
    return _set_cookie(_redirect(url), _LOGIN_COOKIE, cookie, LOGIN_SECONDS)


@resource.route(
    "GET",
    "/auth/callback",
    scope=PUBLIC,
    query=CallbackQuery,
    statuses=[302],
    errors=[404, 502, 503],
)
async def callback() -> Response:
    """Take a browser back from its identity provider, and begin its session."""
    accounts, answer = services().accounts, query(CallbackQuery)
    try:
        if answer.error is not None:
            cause = (
                "access was denied" if answer.error == "access_denied" else "it reports an error"
            )
            raise UnauthorizedError(f"the provider didn't sign you in: {cause}")
        cookie = request.cookies.get(_LOGIN_COOKIE, "")
        user = accounts.users.arrive(
            *await accounts.oidc.finish(cookie, answer.state, answer.code, answer.iss)
        )
    except SandrunError as error:
        return _told(error)
    return _with_session(_set_cookie(_home(), _LOGIN_COOKIE, "", 0), user)


@resource.route(
    "POST", "/auth/bootstrap-login", scope=PUBLIC, body=Password, statuses=[204], errors=[404]
)
async def bootstrap_login() -> Response:
    """Sign in as the operator, while `break_glass` is on."""
    accounts = services().accounts
    check_same_origin()
    accounts.check_break_glass(address())
    given = await read_document(Password)
    return _with_session(Response(b"", 204), accounts.break_glass(given.username, given.password))


@resource.route("POST", "/auth/logout", scope=ANY, answer=Outcome)
async def logout() -> Response:
    """End the session."""
    if caller().kind == "session":
        services().accounts.users.end_session(request.cookies[SESSION_COOKIE])
    return _set_cookie(reply(Outcome("logged_out")), SESSION_COOKIE, "", 0)


@resource.route("GET", "/auth/me", scope=ANY, answer=Me)
async def me() -> Response:
    """Who the caller is."""
    principal, users = caller(), services().accounts.users
    user = (
        users.operator()
        if principal.user_id == OPERATOR
        else users.table.find("id = ?", principal.user_id)
    )
    return reply(
        Me(
            user_id=principal.user_id,
            email=user.email if user else None,
            display_name=user.display_name if user else None,
            is_admin=principal.admin,
            owner=principal.owner,
            credential=principal.kind,
            scopes=sorted(principal.scopes),
            expires_at=moment_or_none(principal.expires_at),
        )
    )
