"""What is stored of a module's job beside its record: its values, its logs and its results."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

from msgspec import Raw, Struct

from sandrun.jobs.record import Record
from sandrun.storage.database import Database
from sandrun.storage.table import Table

Status = Literal["pending", "running", "completed", "failed", "stopped"]

LOGS = 5000

# As `status_of`, for a filter.
_STATUS = """CASE
    WHEN ending IS NULL THEN iif(started IS NULL, 'pending', 'running')
    WHEN json_extract(ending, '$.termination') IN ('cancelled', 'timeout') THEN 'stopped'
    WHEN json_extract(ending, '$.termination') = 'exited'
        AND json_extract(ending, '$.exit_code') = 0 THEN 'completed'
    ELSE 'failed' END"""
_JOBS = """(
    SELECT jobs.rowid AS place, id, owner, module_id,
        json_extract(CAST(record AS TEXT), '$.ending') AS ending,
        json_extract(CAST(record AS TEXT), '$.started_at') AS started
    FROM module_jobs JOIN jobs USING (id))"""


def status_of(record: Record) -> Status:
    if record.ending is not None and record.ending.termination in ("cancelled", "timeout"):
        return "stopped"
    return "pending" if record.status == "queued" else record.status


class Run(Struct, kw_only=True):
    id: str
    module_id: str
    inputs: dict[str, Any]
    settings: dict[str, Any]
    max_duration: str | None
    seconds: float
    began_at: float | None = None
    checkpoint: dict[str, Any] = {}
    failure: str | None = None
    stopping: bool = False


class Diary:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self.runs = Table(database, "module_jobs", Run, "Job")
        self._database = database
        self._now = now

    def page(
        self,
        owner: str | None,
        status: Status | None,
        module_id: str | None,
        limit: int,
        offset: int,
    ) -> tuple[list[str], int]:
        """Ids, the newest first, and their number in all."""
        wanted = {
            k: v for k, v in (("owner", owner), (_STATUS, status), ("module_id", module_id)) if v
        }
        found = f"FROM {_JOBS} WHERE {' AND '.join(f'{name} = ?' for name in wanted) or 'TRUE'}"
        select = f"SELECT id {found} ORDER BY place DESC LIMIT ? OFFSET ?"
        ids = [each for (each,) in self._database.query(select, *wanted.values(), limit, offset)]
        return ids, self._database.query(f"SELECT count(*) {found}", *wanted.values())[0][0]

    def count(self, table: Literal["logs", "results"], job_id: str) -> int:
        select = f"SELECT max(number) FROM module_{table} WHERE job = ?"
        return self._database.query(select, job_id)[0][0] or 0

    def log(self, job_id: str, level: str, message: str) -> None:
        """The oldest entry makes room."""
        number = self.count("logs", job_id) + 1
        with self._database.transaction():
            self._database.change(
                "INSERT INTO module_logs VALUES (?, ?, ?, ?, ?)",
                job_id,
                number,
                self._now(),
                level,
                message,
            )
            self._database.change(
                "DELETE FROM module_logs WHERE job = ? AND number = ?", job_id, number - LOGS
            )

    def logs(self, job_id: str, after: int | None, limit: int) -> list[tuple[int, float, str, str]]:
        """Those after a number, or else the last ones."""
        after = self.count("logs", job_id) - limit if after is None else after
        select = "SELECT number, at, level, message FROM module_logs WHERE job = ? AND number > ?"
        return self._database.query(f"{select} ORDER BY number LIMIT ?", job_id, after, limit)

    def add_result(self, job_id: str, data: bytes) -> None:
        number = self.count("results", job_id) + 1
        self._database.change(
            "INSERT INTO module_results VALUES (?, ?, ?, ?)", job_id, number, self._now(), data
        )

    def result_bytes(self, job_id: str) -> int:
        select = "SELECT total(length(data)) FROM module_results WHERE job = ?"
        return int(self._database.query(select, job_id)[0][0])

    def results(self, job_id: str, offset: int = 0) -> Iterator[tuple[int, float, Raw]]:
        select = "SELECT number, at, data FROM module_results WHERE job = ? AND number > ?"
        while rows := self._database.query(f"{select} ORDER BY number LIMIT 16", job_id, offset):
            yield from ((number, at, Raw(data)) for number, at, data in rows)
            offset = rows[-1][0]
