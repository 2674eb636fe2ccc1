"""Stored keys: a user's `se-` tokens, and `ask_` keys, each of which is an owner of its own."""

import secrets
import uuid
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from sandrun.accounts import scopes
from sandrun.accounts.principal import Principal, owner_of_user
from sandrun.accounts.vault import digest
from sandrun.errors import BadRequestError, ConflictError, UnauthorizedError, UnavailableError
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

DAY = 86_400
PREFIXES = ("se-", "ask_")
_OF_A_USER, _OF_THE_HOST = 100, 10_000
_USE_NOTED_EVERY = 300


class Key(Struct, kw_only=True):
    id: str
    digest: str
    name: str
    prefix: str
    user_id: str | None
    scopes: list[str] | None
    category_id: str | None = None
    model_id: str | None = None
    created_at: float
    expires_at: float | None
    revoked_at: float | None = None
    used_at: float | None = None

    @property
    def owner(self) -> str:
        return f"key:{self.id}" if self.user_id is None else owner_of_user(self.user_id)

    @property
    def held(self) -> list[str]:
        return sorted(scopes.OF_USERS) if self.scopes is None else self.scopes

    def state(self, now: float) -> str:
        if self.revoked_at is not None:
            return "revoked"
        return "expired" if self.expires_at is not None and self.expires_at <= now else "active"


class Keys:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self.table = Table(database, "keys", Key, "Key")
        self._now = now

    def mint(
        self,
        giver: Principal,
        name: str,
        held: list[str] | None,
        expires_at: float | None,
        *,
        user_id: str | None = None,
        category_id: str | None = None,
        model_id: str | None = None,
    ) -> tuple[Key, str]:
        """Returns the key and its secret, which is not kept. `held` is None for all of a user's."""
        now = self._now()
        if expires_at is not None and expires_at <= now:
            raise BadRequestError("the key's expiry lies in the past")
        secret = f"se-{uuid.uuid4()}" if user_id else f"ask_{secrets.token_hex(24)}"
        key = Key(
            id=new_id(),
            digest=digest(secret),
            name=name,
            prefix=secret[:8],
            user_id=user_id,
            scopes=held,
            category_id=category_id,
            model_id=model_id,
            created_at=now,
            expires_at=expires_at,
        )
        giver.check_can_give(key.held, expires_at)
        with self.table.database.durably():
            self._make_room(user_id, _OF_A_USER if user_id else _OF_THE_HOST)
            return self.table.add(key), secret

    def _make_room(self, user_id: str | None, most: int) -> None:
        if len(keys := self.of_user(user_id)) < most:
            return
        dead = [key for key in keys if key.state(self._now()) != "active"]
        if not dead:
            raise ConflictError(f"there are {most} active keys already; revoke one first")
        self.table.remove(dead[0].id)

    def of_user(self, user_id: str | None) -> list[Key]:
        return self.table.select("WHERE user_id IS ? ORDER BY rowid", user_id)

    def revoke(self, key: Key) -> None:
        with self.table.database.durably():
            self.table.update(key.id, {"revoked_at": key.revoked_at or self._now()})

    def open(self, secret: str) -> Principal | None:
        if (key := self.table.find("digest = ?", digest(secret))) is None:
            return None
        now = self._now()
        if (state := key.state(now)) != "active":
            raise UnauthorizedError(f"the key is {state}")
        if now - (key.used_at or 0) > _USE_NOTED_EVERY:
            with suppress(UnavailableError):
                self.table.update(key.id, {"used_at": now})
        return Principal(
            owner=key.owner,
            kind="key",
            scopes=frozenset(key.held),
            user_id=key.user_id,
            key_id=key.id,
            expires_at=key.expires_at,
            key_name=key.name,
            model_id=key.model_id,
            category_id=key.category_id,
        )
