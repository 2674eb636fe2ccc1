"""People who have signed in, and their sessions."""

import secrets
from collections.abc import Callable, Mapping
from typing import Any

from msgspec import Struct

from sandrun.accounts import scopes
from sandrun.accounts.principal import OPERATOR, Principal, owner_of_user
from sandrun.accounts.providers import Provider
from sandrun.accounts.vault import digest
from sandrun.errors import BadRequestError, UnauthorizedError
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

SESSION_SECONDS = 24 * 3600
_SESSIONS_OF_A_USER = 50
_NO_PROVIDER = "bootstrap"


class User(Struct, kw_only=True):
    id: str
    idp_id: str
    issuer: str
    subject: str
    email: str | None = None
    display_name: str | None = None
    claims: dict[str, Any] = {}
    is_admin: bool = False
    enabled: bool = True
    created_at: float


class _Session(Struct):
    digest: str
    user_id: str
    expires_at: float


def _text(claims: Mapping[str, Any], *names: str) -> str | None:
    return next((claims[n][:300] for n in names if isinstance(claims.get(n), str)), None)


class Users:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self.table = Table(database, "users", User, "User")
        self._sessions = Table(database, "sessions", _Session, "Session")
        self._database = database
        self._now = now

    def operator(self) -> User:
        """The user behind `admin_token` and the break-glass login, made when first needed."""
        return self.table.find("id = ?", OPERATOR) or self.table.add(
            User(
                id=OPERATOR,
                idp_id=_NO_PROVIDER,
                issuer="",
                subject=OPERATOR,
                display_name="Operator",
                is_admin=True,
                created_at=self._now(),
            )
        )

    def arrive(self, provider: Provider, subject: str, claims: dict[str, Any]) -> User:
        """A user is a subject of one issuer. An email address, which can be claimed, is a label."""
        identity = (provider.id, provider.issuer, subject)
        user = self.table.find("idp_id = ? AND issuer = ? AND subject = ?", *identity)
        if user is None:
            user = User(
                id=new_id(),
                idp_id=provider.id,
                issuer=provider.issuer,
                subject=subject,
                created_at=self._now(),
            )
            self.table.add(user)
        names = {
            "email": _text(claims, "email"),
            "display_name": _text(claims, "name", "preferred_username"),
        }
        self.table.update(user.id, {"claims": claims, **names})
        return self.admitted(user.id)

    def admitted(self, user_id: str) -> User:
        """Raises UnauthorizedError if the user, or their provider, is disabled."""
        user = self.table.get(user_id)
        select = "SELECT 1 FROM providers WHERE id = ? AND issuer = ? AND enabled"
        vouched = user.id == OPERATOR or self._database.query(select, user.idp_id, user.issuer)
        if not (user.enabled and vouched):
            raise UnauthorizedError("this account is disabled")
        return user

    def change(self, user_id: str, changes: Mapping[str, object]) -> None:
        if user_id == OPERATOR and not all(changes.values()):
            raise BadRequestError("the operator is ruled by admin_token and break_glass alone")
        with self._database.durably():
            self.table.update(user_id, changes)

    def begin_session(self, user: User) -> str:
        secret, now = secrets.token_hex(32), self._now()
        with self._database.transaction():
            self._sessions.add(_Session(digest(secret), user.id, now + SESSION_SECONDS))
            self._sessions.remove_where("expires_at <= ?", now)
            oldest = "WHERE user_id = ? ORDER BY expires_at DESC LIMIT -1 OFFSET ?"
            for session in self._sessions.select(oldest, user.id, _SESSIONS_OF_A_USER):
                self._sessions.remove_where("digest = ?", session.digest)
        return secret

    def end_session(self, secret: str) -> None:
        with self._database.durably():
            self._sessions.remove_where("digest = ?", digest(secret))

    def end_sessions_of(self, user_id: str) -> None:
        self._sessions.remove_where("user_id = ?", user_id)

    def open_session(self, secret: str) -> Principal:
        session = self._sessions.find("digest = ? AND expires_at > ?", digest(secret), self._now())
        if session is None:
            raise UnauthorizedError("the session has ended; sign in again")
        user = self.admitted(session.user_id)
        held = frozenset({scopes.ADMIN}) if user.is_admin else scopes.OF_USERS
        return Principal(
            owner_of_user(user.id), "session", held, user.id, expires_at=session.expires_at
        )
