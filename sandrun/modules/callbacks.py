"""Messages that other systems leave for an owner to collect."""

from collections.abc import Callable
from typing import Any

from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.errors import RateLimitError
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

_OF_AN_OWNER = 10_000


class Callback(Struct):
    id: str
    owner: str
    callback_id: str | None
    source: str | None
    status: str | None
    payload: dict[str, Any]
    received_at: float


class Callbacks:
    def __init__(self, database: Database, retention_days: float, now: Callable[[], float]) -> None:
        self._table = Table(database, "callbacks", Callback, "Callback")
        self._seconds = retention_days * 86_400
        self._now = now

    def expire(self) -> None:
        self._table.remove_where("received_at <= ?", self._now() - self._seconds)

    def add(self, owner: str, **fields: Any) -> Callback:
        count = self._table.database.query("SELECT count(*) FROM callbacks WHERE owner = ?", owner)
        if count[0][0] >= _OF_AN_OWNER:
            raise RateLimitError(f"{_OF_AN_OWNER:,} callbacks are stored; delete some", 3600)
        return self._table.add(
            Callback(id=new_id(), owner=owner, received_at=self._now(), **fields)
        )

    def page(
        self, principal: Principal, wanted: dict[str, str | None], limit: int, offset: int
    ) -> list[Callback]:
        """The newest first."""
        wanted = wanted | {"owner": None if principal.admin else principal.owner}
        given = {name: value for name, value in wanted.items() if value is not None}
        condition = " AND ".join(f"{name} = ?" for name in given) or "TRUE"
        clause = f"WHERE {condition} ORDER BY rowid DESC LIMIT ? OFFSET ?"
        return self._table.select(clause, *given.values(), limit, offset)

    def get(self, principal: Principal, own_id: str) -> Callback:
        if not principal.may_see((callback := self._table.get(own_id)).owner):
            raise self._table.missing()
        return callback

    def remove(self, principal: Principal, own_id: str) -> None:
        self._table.remove(self.get(principal, own_id).id)
