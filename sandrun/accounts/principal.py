"""The one who answers for a request, whatever its credential."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from sandrun.accounts import scopes
from sandrun.errors import ForbiddenError

Kind = Literal["anonymous", "admin_token", "key", "session", "signed", "widget"]

OPERATOR = "admin"
"""The user that `admin_token` and the break-glass login both are."""


class Principal(Struct, frozen=True):
    owner: str
    """Whose jobs and quota: an address, a /64, `user:ID`, `key:ID` or `subject:N`."""

    kind: Kind = "anonymous"
    scopes: frozenset[str] = frozenset()
    user_id: str | None = None
    key_id: str | None = None
    expires_at: float | None = None
    key_name: str | None = None
    model_id: str | None = None
    """The only one that its key may use; and likewise of a category."""

    category_id: str | None = None

    @property
    def anonymous(self) -> bool:
        return self.kind == "anonymous"

    @property
    def admin(self) -> bool:
        return scopes.ADMIN in self.scopes

    def has(self, scope: str) -> bool:
        if scope == scopes.ACCOUNT:
            return self.kind in ("session", "admin_token")
        return scopes.grants(self.scopes, scope)

    def may_see(self, owner: str) -> bool:
        return self.admin or owner == self.owner

    def check_can_give(self, wanted: Iterable[str], expires_at: float | None) -> None:
        """Nobody gives more than they have. A session stands for a user, who outlasts it."""
        if beyond := [scope for scope in wanted if not self.has(scope)]:
            raise ForbiddenError(f"this credential lacks {', '.join(beyond)}, and so can't give it")
        outlasts = self.expires_at is not None and (expires_at or float("inf")) > self.expires_at
        if outlasts and self.kind != "session":
            raise ForbiddenError("a key can't last longer than the credential that makes it")


def owner_of_user(user_id: str) -> str:
    return f"user:{user_id}"


ADMIN = Principal(owner_of_user(OPERATOR), "admin_token", frozenset({scopes.ADMIN}), OPERATOR)
