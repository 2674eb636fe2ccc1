"""Copies one job from the pool into a gateway's own store, from which the routes then answer."""

from contextlib import suppress

import msgspec
import trio
from msgspec.structs import replace

from sandrun.errors import UnavailableError, VerificationError
from sandrun.formats.envelope import Envelope
from sandrun.formats.verify import open_receipt
from sandrun.jobs.job import Job
from sandrun.jobs.logs import LogWriter
from sandrun.jobs.record import Output, Record, Replicas
from sandrun.jobs.store import Store
from sandrun.pool import messages as say
from sandrun.pool.board import PoolJob, Run
from sandrun.pool.examination import agree, read_tape, with_outcome, with_progress
from sandrun.pool.jetstream import JetStream
from sandrun.pool.tape import Kind, TapeReader

_POLL_SECONDS = 1  # in case an echo is lost


class Mirror:
    """What a run prints is shown as it comes. Its end is shown only once it has been settled."""

    def __init__(self, jetstream: JetStream, source: PoolJob, store: Store, is_new: bool) -> None:
        self.source = source
        self.job = Job(source.terms.record, store)
        self.is_current = trio.Event()
        self.fault: UnavailableError | None = None
        self.has_news = trio.Event()
        self.scope = trio.CancelScope()
        self.run: Run | None = None
        self._jetstream = jetstream
        self._store = store
        self._tape: TapeReader | None = None
        self._outcome: say.Outcome | None = None
        self._logs = LogWriter(store.spool, source.id)
        self._outputs = store.spool.writer(source.id, "outputs")
        if is_new:
            self.is_current.set()

    async def follow(self) -> None:
        """Until the job is whole in the store, or erased."""
        try:
            with self.scope:
                while not self.source.is_erased and self.job.record.ending is None:
                    self.has_news = trio.Event()
                    await self._try_to_advance()
                    self.is_current.set()
                    if self.job.record.ending is None:
                        with trio.move_on_after(_POLL_SECONDS):
                            await self.has_news.wait()
        finally:
            self._close_files()
            self.is_current.set()

    async def _try_to_advance(self) -> None:
        try:
            await self._advance()
            self.fault = None
        except UnavailableError as error:
            self.fault, self.run = error, None  # a frame may be lost, so it is read anew

    def _close_files(self) -> None:
        self._logs.__exit__()
        self._outputs.close()

    def _begin(self, run: Run | None, attempt: int) -> None:
        spool, job_id = self._store.spool, self.source.id
        self._close_files()
        spool.remove(job_id)
        self._logs, self._outputs = LogWriter(spool, job_id), spool.writer(job_id, "outputs")
        self.run, self._outcome = run, None
        self._tape = read_tape(self._jetstream, self.source, run) if run else None
        self.job.record = replace(self.source.terms.record, attempt=attempt)
        self.job.advance()

    async def _advance(self) -> None:
        source = self.source
        if given_up := source.given_up:
            self._begin(None, attempt := 1 + sum(run.slot == 0 for run in source.runs.values()))
            return self._finish(replace(given_up.record, attempt=attempt), [], given_up.receipt)
        was_over = source.is_over
        if (lead := source.lead) is not None and lead is not self.run:
            self._begin(lead, lead.attempt)
        if self._tape is not None:
            with suppress(VerificationError):  # the referee deals with it
                async for kind, data in self._tape.frames():
                    self._copy(kind, data)
        if not was_over or source.is_erased:
            return None
        if self._outcome is None or self._tape is None or not self._tape.has_ended:
            raise UnavailableError("NATS has lost a part of the job's result")
        record, envelope = with_outcome(self.job.record, self._outcome)
        record.replicas = await self._replicas() if source.terms.slots > 1 else None
        return self._finish(record, self._outcome.outputs, envelope)

    def _copy(self, kind: int, data: bytes) -> None:
        if kind in (Kind.STDOUT, Kind.STDERR):
            if self.job.record.started_at is None:  # its record is on its way
                self.job.record = replace(self.job.record, started_at=self.source.changed_at)
            self._logs.write("stdout" if kind == Kind.STDOUT else "stderr", data)
            self.job.notify()
        elif kind == Kind.RECORD and (theirs := say.decode(data, Record)):
            self.job.record = with_progress(self.job.record, theirs)
            self.job.advance()
        elif kind == Kind.OUTCOME:
            self._outcome = say.decode(data, say.Outcome)
        elif kind == Kind.BYTES:
            self._outputs.write(data)

    async def _replicas(self) -> Replicas:
        documents = []
        for _, run in sorted(self.source.winners.items()):
            async for kind, data in read_tape(self._jetstream, self.source, run).frames():
                if kind == Kind.OUTCOME:
                    documents.append(say.decode(data, say.Outcome).receipt)
                    break
        if len(documents) < self.source.terms.slots:
            raise UnavailableError("NATS has lost the receipt of a replica")
        envelopes = [msgspec.json.decode(each, type=Envelope) for each in documents]
        return Replicas(agree([open_receipt(each, None) for each in documents]), envelopes)

    def _finish(self, record: Record, outputs: list[Output], envelope: Envelope) -> None:
        self._store.add(
            record, None, None, lambda _: self._store.finish(record, outputs, envelope, 0)
        )
        self.job.record = record
