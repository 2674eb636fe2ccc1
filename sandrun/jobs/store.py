"""The jobs' records in the database. A change of state is one transaction."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import msgspec

from sandrun.errors import NotFoundError
from sandrun.formats.envelope import Envelope
from sandrun.jobs.record import Order, Output, Record
from sandrun.storage.database import Database
from sandrun.storage.spool import Spool

_OUTPUTS = "SELECT path, start, size, executable, sha256 FROM outputs WHERE job = ?"
_encode = msgspec.json.encode


def _record(stored: bytes) -> Record:
    return msgspec.json.decode(stored, type=Record)


def _output(row: tuple[str, int, int, int, str]) -> Output:
    path, start, size, executable, sha256 = row
    return Output(path, start, size, bool(executable), sha256)


def no_such_job() -> NotFoundError:
    causes = "The id is wrong, the job has expired, or it belongs to someone else."
    return NotFoundError("Job not found", details=causes)


class Store:
    def __init__(self, database: Database, spool: Spool) -> None:
        self.spool = spool
        self._database = database
        # What a crash left of uploads that were never accepted.
        spool.keep_only({job_id for (job_id,) in database.query("SELECT id FROM jobs")})
        totals = "SELECT owner, sum(stored_bytes) FROM jobs GROUP BY owner"
        self.bytes_of = +Counter(dict(database.query(totals)))
        """What each owner's ended jobs take."""

    def add(
        self,
        record: Record,
        order: Order | None,
        idempotency_key: str | None,
        along: Callable[[Record], None] = lambda _: None,
    ) -> None:
        """What `along` stores is part of the same transaction."""
        with self._database.transaction():
            self._database.change(
                "INSERT INTO jobs (id, owner, idempotency_key, record, plan) VALUES (?,?,?,?,?)",
                *(record.id, record.owner, idempotency_key, _encode(record), _encode(order)),
            )
            along(record)

    def order(self, job_id: str) -> Order:
        """Until the job starts."""
        return msgspec.json.decode(self._column("plan", job_id), type=Order)

    def update(self, record: Record) -> None:
        """Of a job that has started, the order is kept only if it may be resumed."""
        plan = "plan" if record.companion else "NULL"
        update = f"UPDATE jobs SET record = ?, plan = {plan} WHERE id = ?"
        self._database.change(update, _encode(record), record.id)

    def finish(
        self, record: Record, outputs: Iterable[Output], receipt: Envelope, expires_at: float
    ) -> None:
        stored, signed = _encode(record), _encode(receipt)
        size = self.spool.size_of(record.id) + len(stored) + len(signed)
        with self._database.transaction():
            self._database.change(
                "UPDATE jobs SET record = ?, plan = NULL, receipt = ?, expires_at = ?, "
                "stored_bytes = ? WHERE id = ?",
                *(stored, signed, expires_at, size, record.id),
            )
            self._database.change_many(
                "INSERT INTO outputs VALUES (?, ?, ?, ?, ?, ?, 0)",
                ((record.id, o.path, o.start, o.size, o.executable, o.sha256) for o in outputs),
            )
        self.bytes_of[record.owner] += size

    def erase(self, job_id: str) -> None:
        with self._database.transaction():  # whose lock keeps a backup from seeing half a job
            rows = self._database.query("SELECT owner, stored_bytes FROM jobs WHERE id = ?", job_id)
            self.spool.remove(job_id)  # first, so that a full filesystem has room for the change
            self._database.change("DELETE FROM jobs WHERE id = ?", job_id)
        for owner, size in rows:
            self.bytes_of[owner] -= size
            if not self.bytes_of[owner]:
                del self.bytes_of[owner]

    def owner_of(self, job_id: str) -> str | None:
        rows = self._database.query("SELECT owner FROM jobs WHERE id = ?", job_id)
        return rows[0][0] if rows else None

    def ids_of(self, owner: str) -> list[str]:
        return [
            each for (each,) in self._database.query("SELECT id FROM jobs WHERE owner = ?", owner)
        ]

    def page(self, owner: str | None, before: int | None, limit: int) -> list[tuple[int, Record]]:
        """Of one owner or of all, the newest first, each with the `before` that follows it."""
        whose = "? IS NULL" if owner is None else "owner = ?"
        select = (
            f"SELECT rowid, record FROM jobs WHERE {whose} AND rowid < ? ORDER BY 1 DESC LIMIT ?"
        )
        rows = self._database.query(select, owner, before or 2**63 - 1, limit)
        return [(number, _record(stored)) for number, stored in rows]

    def _column(self, column: str, job_id: str) -> bytes:
        rows = self._database.query(f"SELECT {column} FROM jobs WHERE id = ?", job_id)
        if not rows:
            raise no_such_job()
        value: bytes = rows[0][0]
        return value

    def get(self, job_id: str) -> Record:
        return _record(self._column("record", job_id))

    def receipt(self, job_id: str) -> bytes:
        return self._column("receipt", job_id)

    def find(self, owner: str, idempotency_key: str) -> Record | None:
        select = "SELECT record FROM jobs WHERE owner = ? AND idempotency_key = ?"
        rows = self._database.query(select, owner, idempotency_key)
        return _record(rows[0][0]) if rows else None

    def unfinished(self) -> list[Record]:
        select = "SELECT record FROM jobs WHERE expires_at IS NULL ORDER BY rowid"
        return [_record(stored) for (stored,) in self._database.query(select)]

    def outputs(self, job_id: str, folder: str = "") -> list[Output]:
        """All of them, or those beneath a folder, in order of their paths."""
        if not folder:
            rows = self._database.query(f"{_OUTPUTS} ORDER BY path", job_id)
        else:  # "0" is the character after "/"
            beneath = f"{_OUTPUTS} AND path > ? AND path < ? ORDER BY path"
            rows = self._database.query(beneath, job_id, folder + "/", folder + "0")
        return [_output(row) for row in rows]

    def output(self, job_id: str, path: str) -> Output | None:
        rows = self._database.query(f"{_OUTPUTS} AND path = ?", job_id, path)
        return _output(rows[0]) if rows else None

    def mark_downloaded(self, job_id: str, outputs: Iterable[Output]) -> bool:
        """Returns whether these were the last outputs that had not been downloaded."""
        waiting = "SELECT 1 FROM outputs WHERE job = ? AND NOT downloaded LIMIT 1"
        if not self._database.query(waiting, job_id):
            return False
        self._database.change_many(
            "UPDATE outputs SET downloaded = 1 WHERE job = ? AND path = ?",
            ((job_id, output.path) for output in outputs),
        )
        return not self._database.query(waiting, job_id)

    def set_expiry(self, job_id: str, expires_at: float) -> None:
        self._database.change("UPDATE jobs SET expires_at = ? WHERE id = ?", expires_at, job_id)

    def next_to_expire(self) -> tuple[str, float] | None:
        rows = self._database.query(
            "SELECT id, expires_at FROM jobs WHERE expires_at NOT NULL ORDER BY expires_at LIMIT 1"
        )
        return rows[0] if rows else None


@dataclass(frozen=True)
class Stores:
    fleeting: Store
    """In RAM, for anonymous jobs."""

    kept: Store

    def of(self, record: Record) -> Store:
        return self.kept if record.kept else self.fleeting

    def get(self, job_id: str) -> Record:
        try:
            return self.fleeting.get(job_id)
        except NotFoundError:
            return self.kept.get(job_id)
