"""One run of a pool's job on a worker: an ordinary job, whose all is sent back as it comes."""

import secrets
from contextlib import suppress

import trio
from msgspec.structs import replace

from sandrun.environments.provider import Provider
from sandrun.errors import UnavailableError
from sandrun.events import News
from sandrun.jobs.job import Job
from sandrun.jobs.service import Jobs
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.jetstream import JetStream, Lease
from sandrun.pool.tape import Kind, TapeReader, TapeWriter

_PACE_SECONDS = 0.05  # a job that is quicker takes a single message
_WORD_SECONDS = 1
_KINDS = {"stdout": Kind.STDOUT, "stderr": Kind.STDERR}


class Errand:
    def __init__(
        self, jetstream: JetStream, jobs: Jobs, provider: Provider, token: say.Token, lease: Lease
    ) -> None:
        self.id = secrets.token_hex(8)
        self.token = token
        self.lease = lease
        self.started_at = 0
        """The number of the entry that says so."""

        self.over = trio.Event()
        self._jetstream = jetstream
        self._jobs = jobs
        self._provider = provider
        self._store = jobs.stores.fleeting
        self._job: Job | None = None
        self._is_unwanted = False
        self._heard, self._news = 0, News()
        self._tape = TapeWriter(jetstream, names.tape(jetstream.link.name, self.id))
        self._turn = trio.Lock()

    def hear(self, briefing: say.Briefing) -> None:
        self._heard = max(self._heard, briefing.seen)
        self._news.tell()
        if self.id in briefing.unwanted:
            self._is_unwanted = True
            if self._job is not None:
                self._job.stop("cancelled")

    async def _say(self, entry: say.OfWorker) -> int:
        subject = names.entries(self._jetstream.link.name, self.token.job_id)
        return await self._jetstream.add(subject, say.encode(entry))

    async def run(self) -> bool:
        """Returns whether a result has been sent. Nothing of the job stays on this host."""
        try:
            if (brief := await self._fetch()) is None:  # it has ended meanwhile
                self.lease.fulfil()
                return False
            return await self._run(brief)
        except UnavailableError:
            self.lease.give_back(after_seconds=1)
            return False
        finally:
            if self._job is not None:
                self._job.stop("cancelled")
                await self._job.over.wait()
            with suppress(UnavailableError):
                self._store.erase(self.token.job_id)

    async def _fetch(self) -> say.Brief | None:
        job_id, brief = self.token.job_id, None
        subject = names.tape(names.GATE, job_id)
        tape = TapeReader(self._jetstream, subject, self.token.inputs_at - 1, 1 << 40)
        with self._store.spool.writer(job_id, "inputs") as inputs:
            async for kind, data in tape.frames():
                if kind == Kind.BRIEF:
                    brief = say.decode(data, say.Brief)
                elif kind == Kind.BYTES:
                    inputs.write(data)
        return brief if tape.has_ended else None

    async def _run(self, brief: say.Brief) -> bool:
        record = brief.record
        builds = self._provider.would_build(record.environment, record.recipe)
        self.started_at = await self._say(say.Started(self.id, self.token.slot, builds))
        if not self.lease.is_first:  # it may have had its last attempt, and have killed each worker
            with trio.move_on_after(_WORD_SECONDS):
                while self._heard < self.started_at:
                    await self._news.wait()
        if self._jobs.draining:
            return await self._leave(0)
        self._store.add(record, brief.order, None)
        job = self._job = self._jobs.enqueue(record)
        if self._is_unwanted:
            job.stop("cancelled")
        await self._relay(job)
        if job.record.ending is None or job.record.ending.termination == "interrupted":
            return await self._leave(job.cpu_seconds)
        await self._send_outcome(job)
        await self._say(say.Done(self.id, job.cpu_seconds))
        self.lease.fulfil()
        return True

    async def _leave(self, cpu_seconds: float) -> bool:
        await self._say(say.Left(self.id, cpu_seconds))
        self.lease.give_back()
        return False

    async def _relay(self, job: Job) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_posting, job)
                async for piece in self._jobs.follow(job.record.id).chunks():
                    if piece is None:  # a record can be long, and may change all the time
                        with trio.move_on_after(_PACE_SECONDS):
                            await job.over.wait()
                    async with self._turn:
                        if piece is not None:
                            await self._tape.write(_KINDS[piece[0]], piece[1])
                        elif not job.over.is_set():
                            await self._tape.write(Kind.RECORD, say.encode(job.record))
                            await self._tape.flush()
                async with self._turn:
                    nursery.cancel_scope.cancel()
        except* UnavailableError as group:
            raise group.exceptions[0] from None

    async def _keep_posting(self, job: Job) -> None:
        told = 0.0
        while True:
            await trio.sleep(_PACE_SECONDS)
            async with self._turn:
                await self._tape.flush()
            if job.cpu_seconds > told + 0.5:
                await self._say(say.Used(self.id, told := job.cpu_seconds))

    async def _send_outcome(self, job: Job) -> None:
        job_id, in_a_row, at = job.record.id, [], 0
        for output in (outputs := self._store.outputs(job_id)):
            in_a_row.append(replace(output, start=at))
            at += output.size
        outcome = say.Outcome(job.record, in_a_row, self._store.receipt(job_id))
        await self._tape.write(Kind.OUTCOME, say.encode(outcome))
        for output in outputs:
            for chunk in self._store.spool.chunks(job_id, "outputs", output.start, output.size):
                await self._tape.write(Kind.BYTES, chunk)
        await self._tape.write(Kind.END)
