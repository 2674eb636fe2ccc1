"""The tokens that each owner has used. No prompt and no answer is kept."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.errors import UnavailableError
from sandrun.models.catalogue import Model
from sandrun.storage.database import Database

Period = Literal["hour", "day", "week", "month"]

# The length of each, and of a step of its timeline.
PERIODS: dict[Period, tuple[int, int]] = {
    "hour": (3600, 60),
    "day": (86_400, 3600),
    "week": (7 * 86_400, 6 * 3600),
    "month": (30 * 86_400, 86_400),
}
_KEPT_SECONDS = 90 * 86_400
_SUMS = "count(*), sum(input_tokens), sum(output_tokens)"


class Count(Struct):
    input_tokens: int = 0
    output_tokens: int = 0


class Usage:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self._database = database
        self._now = now

    def record(
        self, principal: Principal, model: Model, category_name: str | None, count: Count
    ) -> None:
        now, token = self._now(), principal.key_name or f"({principal.kind})"
        row = (now, principal.owner, token, model.id, model.name, category_name or "")
        with suppress(UnavailableError), self._database.transaction():
            insert = "INSERT INTO model_usage VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
            self._database.change(insert, *row, count.input_tokens, count.output_tokens)
            self._database.change("UPDATE models SET last_used_at = ? WHERE id = ?", now, model.id)
            self._database.change("DELETE FROM model_usage WHERE at < ?", now - _KEPT_SECONDS)

    def tokens(self, owner: str, seconds: float) -> int:
        select = (
            "SELECT total(input_tokens + output_tokens) FROM model_usage WHERE owner = ? AND at > ?"
        )
        return int(self._database.query(select, owner, self._now() - seconds)[0][0])

    def report(self, owner: str, period: Period, *columns: str) -> list[Any]:
        """For each value of the columns: requests, input tokens, output tokens, and that value."""
        length, step = PERIODS[period]
        groups = ", ".join(columns).replace("step", f"CAST(at / {step} AS INTEGER) * {step}")
        return self._database.query(
            f"SELECT {_SUMS}, {groups} FROM model_usage WHERE owner = ? AND at > ? "
            f"GROUP BY {groups} ORDER BY {groups}",
            *(owner, self._now() - length),
        )

    def totals(self) -> dict[str, tuple[int, int]]:
        """Each owner's requests and tokens."""
        rows = self._database.query(f"SELECT owner, {_SUMS} FROM model_usage GROUP BY owner")
        return {owner: (requests, tokens + more) for owner, requests, tokens, more in rows}
