"""Owns every accepted job until it has a final state: queued, running, then completed or failed."""

from collections import Counter
from collections.abc import Iterable
from contextlib import AsyncExitStack

import trio
from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.errors import BuildError, UnavailableError
from sandrun.jobs import receipt
from sandrun.jobs.companion import MOST_RESUMES, Companion
from sandrun.jobs.desk import Desk
from sandrun.jobs.expiry import Expiry
from sandrun.jobs.job import Job
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.logs import stored_digests
from sandrun.jobs.provision import Provisioner
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import OF_A_POOL, Output, Record
from sandrun.jobs.result import Result, explain
from sandrun.jobs.runner import Runner
from sandrun.jobs.store import Stores, no_such_job
from sandrun.queue import FairQueue, Ticket
from sandrun.sandbox.plan import Ending

_RETRY_SECONDS = 1


class Jobs(Desk):
    """Its tasks, one for each job, run in `nursery`."""

    def __init__(
        self,
        nursery: trio.Nursery,
        stores: Stores,
        expiry: Expiry,
        quota: Quota,
        queue: FairQueue,
        provisioner: Provisioner,
        runner: Runner,
        key: WorkerKey,
        clock: Clock,
    ) -> None:
        super().__init__(stores, quota, key.worker_id)
        self.queue = queue
        self.expiry = expiry
        self.uses: Counter[str] = Counter()
        """Jobs started in each environment, since the service did."""

        self.companions: dict[str, Companion] = {}

        self._nursery = nursery
        self._provisioner = provisioner
        self._runner = runner
        self._key = key
        self._clock = clock

    async def resume(self) -> None:
        """Takes up what the last process left."""
        self._nursery.start_soon(self.expiry.run)
        for job_id in self.stores.fleeting.ids_of(OF_A_POOL):  # their leases have run out
            self.stores.fleeting.erase(job_id)
        for record in [*self.stores.fleeting.unfinished(), *self.stores.kept.unfinished()]:
            self.stores.of(record).spool.remove(record.id, "outputs")
            if record.status == "queued":
                self.enqueue(record)
            elif self._may_resume(record):
                record = replace(record, started_at=None, resumes=record.resumes + 1)
                self.stores.of(record).update(record)
                self.enqueue(record)
            else:
                await self._finish(record, Result(Ending("interrupted")))

    def _may_resume(self, record: Record) -> bool:
        companion = self.companions.get(record.companion or "")
        return bool(companion and record.resumes < MOST_RESUMES and companion.may_resume(record))

    @property
    def waiting(self) -> int:
        return len(self._live) - self.queue.serving

    @property
    def running(self) -> int:
        return self.queue.serving

    @property
    def places(self) -> int:
        return self.queue.places

    def enqueue(self, record: Record) -> Job:
        companion = self.companions.get(record.companion or "")
        job = self._live[record.id] = Job(record, self.stores.of(record), companion)
        self.quota.active[record.owner] += 1
        if self._provisioner.needs_nothing(record):
            self._join_queue(job)
        self._nursery.start_soon(self._see_through, job)
        return job

    def _join_queue(self, job: Job) -> Ticket:
        record = job.record
        job.ticket = self.queue.join(record.owner, record.reserved_mb or record.limits.memory_mb)
        return job.ticket

    async def _wait_and_run(self, job: Job) -> Result:
        async with AsyncExitStack() as held:
            with job.waiting:
                site = await self._provisioner.provide(job, held)
                await (job.ticket or self._join_queue(job)).granted.wait()
            if job.stopped_for is not None:
                return Result(Ending(job.stopped_for))
            self.uses[job.record.environment] += 1
            return await self._runner.run(job, site)

    async def _see_through(self, job: Job) -> None:
        try:
            result = await self._wait_and_run(job)
        except BuildError as error:
            result = Result(Ending("build_failed"), error=error.message)
        except Exception as error:
            result = Result.of_failure(error)
        # The next process takes up a job that a shutdown caught before its start, or can resume.
        cut_off = job.stopped_for == result.ending.termination == "interrupted"
        if not (cut_off and (job.record.started_at is None or self._may_resume(job.record))):
            job.record = await self._finish(job.record, result)
        del self._live[job.record.id]
        if job.ticket is not None:
            self.queue.leave(job.ticket)
        self.quota.job_ended(job.record.owner)
        job.over.set()
        job.notify()

    async def _finish(self, record: Record, result: Result) -> Record:
        record = replace(
            record,
            finished_at=self._clock.now(),
            ending=result.ending,
            error=result.error or explain(result.ending, record.limits, record.tasks),
            worker_id=self.worker_id,
        )
        store = self.stores.of(record)
        streams = result.streams or stored_digests(store.spool, record.id)
        envelope = receipt.sign(self._key, record, result.outputs, streams)
        record.signature = envelope.signatures[0].sig
        store.spool.remove(record.id, "inputs")
        while True:
            try:
                expires_at = self.expiry.deadline_for(record)
                store.finish(record, result.outputs, envelope, expires_at)
                break
            except UnavailableError:  # expiry will make room
                await trio.sleep(_RETRY_SECONDS)
        for observer in self.observers:
            observer(record)
        return record

    async def open(self, principal: Principal, job_id: str) -> None:
        owner = self.stores.kept.owner_of(job_id)
        if owner is None and self.stores.fleeting.owner_of(job_id) == OF_A_POOL:
            owner = OF_A_POOL
        if owner is not None and not principal.may_see(owner):
            raise no_such_job()

    def note_download(self, job_id: str, outputs: Iterable[Output]) -> None:
        self.expiry.note_download(job_id, outputs)

    def queue_position(self, job_id: str) -> int | None:
        job = self._live.get(job_id)
        if job is None or job.ticket is None or job.record.status != "queued":
            return None
        return self.queue.position(job.ticket) or 1  # its turn has come, and its sandbox is next

    async def stop(self, job_id: str) -> Record:
        if job := self._live.get(job_id):
            job.stop("cancelled")
        return await self.wait(job_id, float("inf"))

    async def delete(self, job_id: str) -> Record:
        with trio.CancelScope(shield=True):
            record = await self.stop(job_id)
            self.stores.of(record).erase(job_id)
        return record

    async def drain(self, seconds: float) -> None:
        """Starts nothing more, and interrupts what still runs after `seconds`."""
        self.draining = True
        self.queue.close()
        with trio.move_on_after(seconds):
            for job in [
                job for job in self._live.values() if job.ticket and job.ticket.granted.is_set()
            ]:
                await job.over.wait()
        remaining = list(self._live.values())
        for job in remaining:
            job.stop("interrupted")
        for job in remaining:
            await job.over.wait()
