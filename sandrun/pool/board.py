"""The state of a pool's jobs. It follows from the ledger alone, so all gateways have the same.

Where two entries contradict each other the earlier one holds. That is why any gateway may act on
any job at any time, and there is still exactly one result.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from sandrun.events import News
from sandrun.jobs.expiry import AFTER_DOWNLOAD, AFTER_FAILURE, AFTER_SUCCESS
from sandrun.jobs.quota import Quota
from sandrun.pool import messages as say
from sandrun.pool import names

_RUNS = 200


@dataclass
class Run:
    id: str
    worker: str
    slot: int
    attempt: int
    state: Literal["running", "done", "left", "refused", "settled"] = "running"
    cpu_seconds: float = 0
    reason: str = ""

    @property
    def tape(self) -> str:
        return names.tape(self.worker, self.id)


@dataclass
class PoolJob:
    terms: say.Accepted
    changed_at: float
    runs: dict[str, Run] = field(default_factory=dict)
    winners: dict[int, Run] = field(default_factory=dict)
    first: say.Settled | None = None
    """Of its first slot, whose logs and outputs are the job's."""

    given_up: say.GivenUp | None = None
    stopped_at: float | None = None
    expires_at: float | None = None
    is_overdue: bool = False
    is_erased: bool = False
    downloaded: set[int] = field(default_factory=set)
    news: News = field(default_factory=News)

    @property
    def id(self) -> str:
        return self.terms.record.id

    @property
    def is_over(self) -> bool:
        return self.expires_at is not None

    @property
    def open_slots(self) -> list[int]:
        slots = range(0 if self.is_over else self.terms.slots)
        return [slot for slot in slots if slot not in self.winners]

    def runs_in(self, slot: int, *states: str) -> list[Run]:
        return [run for run in self.runs.values() if run.slot == slot and run.state in states]

    @property
    def lead(self) -> Run | None:
        """The run that callers see."""
        return self.winners.get(0) or next(reversed(self.runs_in(0, "running", "done")), None)

    def wants(self, run: Run) -> bool:
        return run.slot in self.open_slots and self.stopped_at is None


class Board:
    def __init__(self, quota: Quota) -> None:
        self.jobs: dict[str, PoolJob] = {}
        self.open: dict[str, PoolJob] = {}
        self.queued: dict[str, PoolJob] = {}
        self.lanes: dict[str, list[str]] = {}
        """With the profiles of their workers."""

        self.before_accepting: dict[str, Callable[[], None]] = {}
        """Each is called just before its job counts, when all earlier ones already do."""

        self._quota = quota
        self._by_key: dict[str, dict[str, PoolJob]] = {}
        self._deadlines: list[tuple[float, str]] = []

    def with_key(self, idempotency: str | None) -> PoolJob | None:
        return next(iter(self._by_key.get(idempotency or "", {}).values()), None)

    def runs_of(self, worker: str) -> list[Run]:
        """As far as the ledger knows: that of a lost worker is there until the job is over."""
        runs = (run for job in self.open.values() for run in job.runs.values())
        return [run for run in runs if run.worker == worker and run.state == "running"]

    def take_expired(self, now: float) -> PoolJob | None:
        while self._deadlines and self._deadlines[0][0] <= now:
            deadline, job_id = heapq.heappop(self._deadlines)
            if (job := self.jobs.get(job_id)) and job.expires_at == deadline:
                return job
        return None

    def expire_at(self, job: PoolJob, deadline: float) -> None:
        job.expires_at = deadline
        heapq.heappush(self._deadlines, (deadline, job.id))

    def apply(
        self, author: str, job_id: str, entry: say.OfGateway | say.OfWorker, at: float
    ) -> PoolJob | None:
        """Returns the job that it concerns, if there is such a one."""
        if isinstance(entry, say.Erased):
            return self._erase(entry)
        if isinstance(entry, say.Accepted) and job_id not in self.jobs:
            self._accept(entry, at)
        if (job := self.jobs.get(job_id)) is None:
            return None
        if isinstance(entry, say.OfWorker):
            self._apply_of_worker(job, author, entry, at)
        else:
            self._apply_of_gateway(job, entry, at)
        if type(entry) is not say.Used:
            job.changed_at = at
        if job.is_over or job.lead is not None:
            self.queued.pop(job_id, None)
        else:
            self.queued[job_id] = job
        job.news.tell()
        return job

    def _accept(self, entry: say.Accepted, at: float) -> None:
        record = entry.record
        self.before_accepting.pop(record.id, lambda: None)()
        job = self.jobs[record.id] = self.open[record.id] = PoolJob(entry, at)
        self.lanes[entry.lane] = entry.profiles
        if entry.idempotency:
            self._by_key.setdefault(entry.idempotency, {})[job.id] = job
        self._quota.active[record.owner] += 1
        if entry.counted:
            self._quota.jobs.add(record.owner, 1, record.submitted_at)

    def _apply_of_worker(self, job: PoolJob, author: str, entry: say.OfWorker, at: float) -> None:
        owner, run = job.terms.record.owner, job.runs.get(entry.run)
        if isinstance(entry, say.Started):
            if run is None and 0 <= entry.slot < job.terms.slots and len(job.runs) < _RUNS:
                attempt = 1 + sum(each.slot == entry.slot for each in job.runs.values())
                job.runs[entry.run] = Run(entry.run, author, entry.slot, attempt)
                if entry.builds:
                    self._quota.builds.add(owner, 1, at)
        elif run is not None and run.worker == author and run.state == "running":
            if entry.cpu_seconds > run.cpu_seconds:
                self._quota.cpu.add(owner, entry.cpu_seconds - run.cpu_seconds, at)
                run.cpu_seconds = entry.cpu_seconds
            if isinstance(entry, say.Done | say.Left):
                run.state = "done" if isinstance(entry, say.Done) else "left"

    def _apply_of_gateway(self, job: PoolJob, entry: say.OfGateway, at: float) -> None:
        match entry:
            case say.Stop():
                job.stopped_at = job.stopped_at or at
            case say.GivenUp() if not job.is_over:
                job.given_up = entry
                self._end(job, at + AFTER_FAILURE)
            case say.Refused(run_id, reason) if (
                run := job.runs.get(run_id)
            ) and run.state == "done":
                run.state, run.reason = "refused", reason
            case say.Settled(run_id) if (run := job.runs.get(run_id)) and run.state == "done":
                self._settle(job, run, entry, at)
            case say.Downloaded(paths) if job.is_over and job.first and not job.given_up:
                had = len(job.downloaded)
                job.downloaded.update(paths)
                if had < job.first.outputs <= len(job.downloaded):
                    self.expire_at(job, at + AFTER_DOWNLOAD)

    def _settle(self, job: PoolJob, run: Run, entry: say.Settled, at: float) -> None:
        if run.slot not in job.open_slots:
            return
        if any(winner.worker == run.worker for winner in job.winners.values()):
            run.state, run.reason = "refused", "its worker has run another replica"
            return
        run.state, job.winners[run.slot] = "settled", run
        job.first = entry if run.slot == 0 else job.first
        if job.first is not None and not job.open_slots:
            self._end(job, at + (AFTER_FAILURE if job.first.failed else AFTER_SUCCESS))

    def _end(self, job: PoolJob, expires_at: float) -> None:
        if self.open.pop(job.id, None) is not None:
            self._quota.job_ended(job.terms.record.owner)
        self.queued.pop(job.id, None)
        self.expire_at(job, expires_at)

    def _erase(self, entry: say.Erased) -> PoolJob | None:
        job = self.jobs.get(entry.job_id)
        if job is not None and job.terms.counted and entry.counted_at is None:
            self._quota.jobs.add(entry.owner, -1, job.terms.record.submitted_at)
        return job and self.forget(job)

    def count_erased(self, entry: say.Erased) -> None:
        """For a job that was gone before this gateway could read of it."""
        if entry.counted_at is not None and entry.job_id not in self.jobs:
            self._quota.jobs.add(entry.owner, 1, entry.counted_at)

    def forget(self, job: PoolJob) -> PoolJob:
        self._end(job, 0)
        del self.jobs[job.id]
        if key := job.terms.idempotency:
            del self._by_key[key][job.id]
            if not self._by_key[key]:
                del self._by_key[key]
        job.is_erased = True
        job.news.tell()
        return job
