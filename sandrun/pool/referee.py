"""Sees each job to its end. The gateway that took it in acts at once, and others when it hasn't."""

import hashlib
import logging
import random
from collections.abc import Iterator
from contextlib import suppress

import trio
from msgspec.structs import replace

from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.errors import UnavailableError, VerificationError
from sandrun.jobs import receipt
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.logs import STREAMS
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.board import Board, PoolJob, Run
from sandrun.pool.examination import examine, read_tape
from sandrun.pool.janitor import Janitor, every
from sandrun.pool.jetstream import JetStream
from sandrun.pool.ledger import Ledger
from sandrun.pool.members import Member, Members
from sandrun.sandbox.plan import Ending, Termination

log = logging.getLogger(__name__)

_STOP_SECONDS = 5
_STUCK_LEASES = 3


class Referee:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        jetstream: JetStream,
        ledger: Ledger,
        board: Board,
        members: Members,
        janitor: Janitor,
        key: WorkerKey,
        clock: Clock,
    ) -> None:
        self.name = janitor.gateway
        self._janitor = janitor
        self.is_full = False
        self._nursery = nursery
        self._settings = settings
        self._jetstream = jetstream
        self._ledger = ledger
        self._board = board
        self._members = members
        self._key = key
        self._clock = clock
        self._grace = random.uniform(2, 4)
        self._busy: dict[str, bool] = {}
        """The jobs that are being tended, and whether each has changed meanwhile."""

        self._unfit_since: dict[str, float] = {}

    def begin(self) -> None:
        self._ledger.observers.append(self._changed)
        self._nursery.start_soon(every, 1, self._sweep)

    def _changed(self, job: PoolJob, entry: object) -> None:
        is_own = job.terms.gateway == self.name
        if isinstance(entry, say.Stop) or (
            is_own and isinstance(entry, say.OfWorker | say.Refused)
        ):
            self._tend_soon(job)
        for run in job.runs.values():
            if run.state == "running" and not job.wants(run):
                self._members.brief(run.worker, [run.id])
        if job.is_over:
            self._unfit_since.pop(job.id, None)

    def _tend_soon(self, job: PoolJob) -> None:
        if job.id not in self._busy:
            self._nursery.start_soon(self._keep_tending, job)
        self._busy[job.id] = True

    async def _keep_tending(self, job: PoolJob) -> None:
        while self._busy[job.id]:
            self._busy[job.id] = False
            with suppress(UnavailableError):  # the next sweep tries again
                await self._tend(job)
        del self._busy[job.id]

    async def _tend(self, job: PoolJob) -> None:
        if job.is_over:
            return
        for run in list(job.runs.values()):
            if run.state == "done" and run.slot in job.open_slots:
                await self._ledger.write(job.id, await self._judge(job, run))
        if (verdict := self._reason_to_give_up(job)) is not None:
            await self._ledger.write(job.id, self._giving_up(job, *verdict))
        for run in job.runs.values():
            if run.state == "running" and job.wants(run) and len(job.runs) > 1:
                self._members.brief(run.worker)  # which waits for this word
        if job.is_over:
            await self._janitor.clear_away(job)

    async def _judge(self, job: PoolJob, run: Run) -> say.Settled | say.Refused:
        try:
            if (member := self._members.by_name.get(run.worker)) is None:
                raise VerificationError("its worker is not listed")
            tape = read_tape(self._jetstream, job, run)
            outcome = await examine(tape, job.terms.record, member.listing.worker_id)
        except VerificationError as error:
            if not job.is_over:
                log.warning("refused a result of worker %s: %s", run.worker[:8], error.message)
            return say.Refused(run.id, error.message)
        return say.Settled(run.id, outcome.record.status == "failed", len(outcome.outputs))

    def _reason_to_give_up(self, job: PoolJob) -> tuple[Termination, str] | None:
        now, most = self._clock.now(), self._settings.pool_attempts
        for slot in job.open_slots:
            if job.runs_in(slot, "done"):
                continue
            running, refused = job.runs_in(slot, "running"), job.runs_in(slot, "refused")
            if job.stopped_at and (not running or now > job.stopped_at + _STOP_SECONDS):
                return "cancelled", "The job was cancelled."
            if len(running) + len(refused) > most or len(refused) >= most:
                why = f"The last was refused: {refused[-1].reason}" if refused else "They were lost"
                return "interrupted", f"No worker brought a result in {most} attempts. {why}."
        if job.open_slots and not self._has_a_taker(job):
            patience = self._settings.pool_patience_seconds
            if now > self._unfit_since.setdefault(job.id, now) + patience:
                other = "other " * bool(job.winners)
                return (
                    "internal_error",
                    f"No {other}worker that fits the job was there for {patience:g} s.",
                )
        else:
            self._unfit_since.pop(job.id, None)
        return None

    def _has_a_taker(self, job: PoolJob) -> bool:
        """Without NATS, nobody can tell."""
        busy = {run.worker for run in job.runs.values() if run.state == "running"}
        return self._jetstream.link.fault is not None or any(
            member.problem is None or (member.name in busy and member.is_heard)
            for member in self._takers(job)
        )

    def _takers(self, job: PoolJob) -> Iterator[Member]:
        done = {run.worker for run in job.winners.values()}
        for member in self._members.by_name.values():
            if (
                member.name not in done
                and member.offer
                and member.offer.profile in job.terms.profiles
            ):
                yield member

    def _giving_up(self, job: PoolJob, termination: Termination, error: str) -> say.GivenUp:
        """The gateway signs that nothing came of it."""
        ending, now = Ending(termination), self._clock.now()
        record = replace(job.terms.record, finished_at=now, ending=ending, error=error)
        envelope = receipt.sign(
            self._key, record, [], dict.fromkeys(STREAMS, hashlib.sha256().hexdigest())
        )
        record.worker_id, record.signature = self._key.worker_id, envelope.signatures[0].sig
        return say.GivenUp(record, envelope)

    async def queue(self, job: PoolJob, slot: int) -> None:
        token = say.Token(job.id, slot, job.terms.slots, job.terms.inputs_at)
        subject = names.token(job.terms.lane, job.id, slot)
        await self._jetstream.add(subject, say.encode(token), f"{subject}.{len(job.runs)}")

    async def _sweep(self) -> None:
        """Takes up what a gateway left, and queues again what was refused or lost."""
        now = self._clock.now()
        states = [await self._jetstream.state(each) for each in (names.DATA, names.LEDGER)]
        self.is_full = any(state.share > 0.75 for state in states)  # the rest is for results
        stale = [
            job
            for job in self._board.open.values()
            if now > job.changed_at + (0.5 if job.terms.gateway == self.name else self._grace)
        ]
        if not stale:
            return
        for job in stale:
            self._tend_soon(job)
        tokens = (await self._jetstream.state(names.QUEUE, ">")).subjects
        await self._ledger.catch_up()
        for job in stale:
            for slot in job.open_slots:
                subject = names.token(job.terms.lane, job.id, slot)
                if job.runs_in(slot, "done") or job.stopped_at:
                    continue
                if subject not in tokens or self._is_stuck(job, slot):
                    job.changed_at, lease = now, self._settings.pool_lease_seconds
                    await self._jetstream.purge(names.QUEUE, subject)
                    await self._jetstream.open_lane(job.terms.lane, lease)
                    await self.queue(job, slot)

    def _is_stuck(self, job: PoolJob, slot: int) -> bool:
        """After a restart, a NATS server can show a token that it will never hand out."""
        if self._clock.now() < job.changed_at + _STUCK_LEASES * self._settings.pool_lease_seconds:
            return False
        alive = {run.id for run in job.runs_in(slot, "running")}
        heard = [member for member in self._members.by_name.values() if member.is_heard]
        return all(member.runs.isdisjoint(alive) for member in heard) and any(
            not member.runs and member.problem is None for member in self._takers(job)
        )
