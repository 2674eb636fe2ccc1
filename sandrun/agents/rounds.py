"""A round is what an owner's tasks did from one quiet moment to the next, or a hundred of them."""

import re
from collections import Counter
from collections.abc import Callable
from statistics import fmean
from typing import Any

from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.agents.tasks import Task, Tasks, whose
from sandrun.storage.table import Table, new_id

_LONGEST = 100
_LISTED = 1000


class Round(Struct):
    id: str
    owner: str
    task_ids: list[str]
    analysis: dict[str, Any]
    created_at: float


def analyse(tasks: list[Task]) -> dict[str, Any]:
    """Failures recur if their messages differ in no more than numbers and ids."""
    causes = Counter(
        re.sub(r"\b[0-9a-f-]*\d[0-9a-f.-]*\b", "N", task.error[:200])
        for task in tasks
        if task.status != "success"
    )
    return {
        "successRate": round(fmean(task.status == "success" for task in tasks), 4),
        "avgCostUsd": round(fmean(task.cost for task in tasks), 9),
        "avgDurationMs": round(fmean(task.duration_ms for task in tasks)),
        "patternsDetected": [f"{n} tasks: {cause}" for cause, n in causes.most_common() if n > 1],
    }


class Rounds:
    def __init__(self, tasks: Tasks, now: Callable[[], float]) -> None:
        self._tasks = tasks
        self._database = tasks.table.database
        self._table = Table(self._database, "rounds", Round, "Round")
        self._now = now

    def close_if_due(self, owner: str, *, is_quiet: bool) -> None:
        waiting = "WHERE owner = ? AND NOT analysed AND completed_at"
        [(count,)] = self._database.query(f"SELECT count(*) FROM tasks {waiting}", owner)
        if not is_quiet and count < _LONGEST:
            return
        ended = self._tasks.table.select(f"{waiting} ORDER BY number", owner)
        self._database.change(f"UPDATE tasks SET analysed = TRUE {waiting}", owner)
        if ran := [task for task in ended if task.status != "cancelled"]:
            ids = [task.id for task in ran]
            self._table.add(Round(new_id(), owner, ids, analyse(ran), self._now()))

    def seen_by(self, principal: Principal) -> list[Round]:
        condition, owner = whose(principal)
        clause = f"WHERE {condition} ORDER BY rowid DESC LIMIT ?"
        return self._table.select(clause, owner, _LISTED)[::-1]

    def expire(self, moment: float) -> None:
        self._table.remove_where("created_at <= ?", moment)
