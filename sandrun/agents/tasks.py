"""Tasks as they are stored, searched and counted."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Literal, NamedTuple, get_args

from msgspec import Struct
from msgspec.structs import asdict

from sandrun.accounts.principal import Principal
from sandrun.errors import NotFoundError, UnavailableError
from sandrun.storage.database import Database
from sandrun.storage.table import Table

Status = Literal["pending", "running", "success", "failed", "timeout", "cancelled"]
Priority = Literal["low", "normal", "high", "urgent"]

MAX_RETRIES = 2
_EVENTS = 200
_UNFINISHED = "status IN ('pending', 'running')"
_TRIGRAM = 3


class Task(Struct, kw_only=True):
    id: str
    owner: str
    principal: dict[str, Any]
    prompt: str
    agent: str
    priority: Priority
    timeout: float
    max_budget: float
    tags: list[str]
    webhook: str | None
    created_at: float
    status: Status = "pending"
    worker: str | None = None
    output: str = ""
    error: str = ""
    events: list[dict[str, Any]] = []
    started_at: float | None = None
    completed_at: float | None = None
    cost: float = 0
    input_tokens: int = 0
    output_tokens: int = 0
    duration_ms: int = 0
    retries: int = 0
    commit_id: str | None = None
    analysed: bool = False


class Totals(NamedTuple):
    by_status: dict[str, int]
    cost: float
    average_ms: int


def whose(principal: Principal) -> tuple[str, str]:
    """A condition, and its value."""
    return "? IS NOT NULL" if principal.admin else "owner = ?", principal.owner


class Tasks:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self.table = Table(database, "tasks", Task, "Task")
        self._database = database
        self._now = now

    def get(self, principal: Principal, task_id: str) -> Task:
        if not principal.may_see((task := self.table.get(task_id)).owner):
            raise self.table.missing()
        return task

    def unfinished(self) -> list[Task]:
        return self.table.select(f"WHERE {_UNFINISHED} ORDER BY number")

    def note(self, task: Task, kind: str, **data: object) -> None:
        """Adds an event, for the next `save`. Of very many, those in the middle go."""
        task.events.append({"type": kind, "timestamp": self._now(), "data": data or None})
        if len(task.events) > _EVENTS:
            del task.events[_EVENTS // 2]

    def note_delivery(self, task_id: str, fault: str | None) -> None:
        with suppress(NotFoundError, UnavailableError):
            task = self.table.get(task_id)
            self.note(task, "webhook", delivered=fault is None, error=fault)
            self.table.update(task_id, {"events": task.events})

    def save(self, task: Task) -> None:
        self.table.update(task.id, {k: v for k, v in asdict(task).items() if k != "id"})

    def count_ended(self, task: Task) -> None:
        self._database.change(
            "INSERT INTO task_totals VALUES (?, ?, 1, ?, ?) ON CONFLICT DO UPDATE "
            "SET tasks = tasks + 1, cost = cost + excluded.cost, "
            "duration_ms = duration_ms + excluded.duration_ms",
            *(task.owner, task.status, task.cost, task.duration_ms),
        )

    def totals(self, principal: Principal) -> Totals:
        condition, owner = whose(principal)
        ended = f"SELECT status, tasks, cost, duration_ms FROM task_totals WHERE {condition}"
        live = f"SELECT status, 1, cost, 0 FROM tasks WHERE {_UNFINISHED} AND {condition}"
        rows = self._database.query(f"{ended} UNION ALL {live}", owner, owner)
        counts: Counter[str] = Counter(dict.fromkeys(get_args(Status), 0))
        for status, number, _, _ in rows:
            counts[status] += number
        ran = counts["success"] + counts["failed"] + counts["timeout"]
        average = round(sum(row[3] for row in rows) / ran) if ran else 0
        return Totals(dict(counts), round(sum(row[2] for row in rows), 9), average)

    def find(
        self,
        principal: Principal,
        limit: int,
        words: str = "",
        *,
        in_output: bool = False,
        status: Status | None = None,
        tag: str | None = None,
    ) -> list[Task]:
        """The newest first. Each of `words` must occur, in any case, even within a word."""
        conditions = [whose(principal), *_containing(words, in_output)]
        if status:
            conditions.append(("status = ?", status))
        if tag:
            conditions.append(("? IN (SELECT value FROM json_each(tags))", tag))
        clause = " AND ".join(condition for condition, _ in conditions)
        values = [value for _, value in conditions]
        return self.table.select(f"WHERE {clause} ORDER BY number DESC LIMIT ?", *values, limit)

    def ended_before(self, moment: float) -> list[str]:
        select = "SELECT id FROM tasks WHERE completed_at <= ?"
        return [task_id for (task_id,) in self._database.query(select, moment)]


def _containing(words: str, in_output: bool) -> Iterator[tuple[str, str]]:
    for word in words.replace("\0", " ").split()[:20]:
        if len(word) < _TRIGRAM:  # too short for the index
            text = "prompt || ' ' || output" if in_output else "prompt"
            yield f"instr(lower({text}), lower(?))", word
        else:
            phrase = '"' + word.replace('"', '""') + '"'
            match = "number IN (SELECT rowid FROM task_words WHERE task_words MATCH ?)"
            yield match, phrase if in_output else f"prompt: {phrase}"
