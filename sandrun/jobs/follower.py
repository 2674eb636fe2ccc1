"""Follows a job's output from its start to its end, at the reader's own pace."""

from collections.abc import AsyncIterator

from sandrun.errors import NotFoundError
from sandrun.jobs.job import Job
from sandrun.jobs.logs import STREAMS, LogReader, TextDecoder
from sandrun.jobs.record import Record
from sandrun.sandbox.plan import Stream
from sandrun.storage.spool import Spool


class Follower:
    """Its iterators also yield None, each time they find news in the record of a live job."""

    def __init__(self, record: Record, job: Job | None, spool: Spool, only: Stream | None) -> None:
        self._record = record
        self._job = job
        self._spool = spool
        self._only = only

    @property
    def record(self) -> Record:
        return self._record if self._job is None else self._job.record

    async def chunks(self) -> AsyncIterator[tuple[Stream, bytes] | None]:
        seen, attempt, reader = None, 1, LogReader(self._spool, self._record.id, self._only)
        while True:
            # Taken before reading, so that nothing written meanwhile is slept through.
            live = None if self._job is None or self._job.over.is_set() else self._job
            changed = None if live is None else live.changed
            if self.record.attempt != attempt:
                attempt = self.record.attempt
                reader = LogReader(self._spool, self._record.id, self._only)
                yield None
                continue
            if live is not None and seen != (state := (live.record.status, live.advances)):
                seen = state
                yield None
            try:
                pieces = reader.read()
                while self.record.attempt == attempt and (piece := next(pieces, None)):
                    yield piece
            except NotFoundError:  # erased meanwhile
                return
            if self.record.attempt != attempt:
                continue
            if changed is None:
                return
            await changed.wait()

    async def texts(self) -> AsyncIterator[tuple[Stream, str] | None]:
        decoder = TextDecoder()
        async for piece in self.chunks():
            if piece is None:
                yield None
            elif text := decoder.decode(*piece):
                yield piece[0], text
        for stream in STREAMS:
            if text := decoder.decode(stream, b""):
                yield stream, text
