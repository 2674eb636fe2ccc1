"""Takes a job's data out of NATS: its inputs at its end, and all else when it expires."""

import secrets
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from sandrun.clock import Clock
from sandrun.errors import UnavailableError
from sandrun.jobs.quota import Quota
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.board import Board, PoolJob
from sandrun.pool.jetstream import JetStream
from sandrun.pool.ledger import Ledger

_HOUR = 3600
_GRACE_SECONDS = 3
_AT_ONCE = 8


async def every(seconds: float, deed: Callable[[], Awaitable[None]]) -> None:
    while True:
        await trio.sleep(seconds)
        with suppress(UnavailableError):
            await deed()


class Janitor:
    def __init__(
        self,
        nursery: trio.Nursery,
        jetstream: JetStream,
        ledger: Ledger,
        board: Board,
        quota: Quota,
        clock: Clock,
    ) -> None:
        self.gateway = secrets.token_hex(8)
        """The name of this process."""

        self._nursery = nursery
        self._jetstream = jetstream
        self._ledger = ledger
        self._board = board
        self._quota = quota
        self._clock = clock
        self._marks: deque[tuple[float, int]] = deque()
        ledger.on_stray = self._stray
        nursery.start_soon(every, 1, self._expire)
        nursery.start_soon(every, 60, self._forget_the_past)

    def _stray(self, worker: str, job_id: str, run_id: str) -> None:
        async def purge() -> None:
            with suppress(UnavailableError):
                await self._jetstream.purge(names.DATA, names.tape(worker, run_id))
                await self._jetstream.purge(names.LEDGER, names.entries(worker, job_id))

        if job_id.replace("-", "").isalnum():  # a wildcard would purge others' entries
            self._nursery.start_soon(purge)

    async def clear_away(self, job: PoolJob) -> None:
        await self._jetstream.purge(names.DATA, names.tape(names.GATE, job.id))
        if not job.winners or len(job.runs) > len(job.winners) or job.given_up:
            for slot in range(job.terms.slots):
                await self._jetstream.purge(names.QUEUE, names.token(job.terms.lane, job.id, slot))

    async def erase(self, job: PoolJob, *, counts: bool = True) -> None:
        """The entry that says so comes last, so that another gateway finishes what one began."""
        record, runs = job.terms.record, list(job.runs.values())
        await self.clear_away(job)
        for run in runs:
            await self._jetstream.purge(names.DATA, run.tape)
        for author in {names.GATE, *(run.worker for run in runs)}:
            await self._jetstream.purge(names.LEDGER, names.entries(author, job.id))
        counted_at = record.submitted_at if counts and job.terms.counted else None
        await self._ledger.write(names.ERASED, say.Erased(job.id, record.owner, counted_at))

    async def _expire(self) -> None:
        async with trio.open_nursery() as nursery:
            for _ in range(_AT_ONCE):
                nursery.start_soon(self._erase_due)

    async def _erase_due(self) -> None:
        while job := self._board.take_expired(now := self._clock.now()):
            try:
                if job.terms.gateway == self.gateway or job.is_overdue:
                    await self.erase(job)
            except UnavailableError:
                pass
            if not job.is_erased:  # its own gateway gets a moment
                job.is_overdue = True
                self._board.expire_at(job, now + _GRACE_SECONDS)

    async def _forget_the_past(self) -> None:
        """An entry of erasure names an address, which only the quota of the hour needs."""
        now = self._clock.now()
        self._quota.forget_the_past()
        self._marks.append((now, self._ledger.seen))
        while self._marks[0][0] < now - _HOUR:
            if before := self._marks.popleft()[1]:
                subject = names.entries(names.GATE, names.ERASED)
                await self._jetstream.purge(names.LEDGER, subject, before)
