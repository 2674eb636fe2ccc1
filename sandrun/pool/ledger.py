"""Writes to the pool's ledger, and plays all of it onto the board, in order."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress

import trio

from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.errors import UnavailableError
from sandrun.events import News
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.board import Board, PoolJob
from sandrun.pool.jetstream import NO_STREAM, PATIENCE_SECONDS, JetStream, RefusedError
from sandrun.pool.link import NoAnswerError

log = logging.getLogger(__name__)

_DOUBTS = 3  # a new leader may be behind for a moment
_REMEMBERED = 10_000


class Ledger:
    def __init__(
        self, settings: Settings, jetstream: JetStream, board: Board, clock: Clock
    ) -> None:
        self.seen = 0
        self.observers: list[Callable[[PoolJob, object], None]] = []
        """Each gets every entry, with its job."""

        self.on_stray: Callable[[str, str, str], None] = lambda *_: None
        """Gets the worker, the job and the run of an entry whose job has been erased."""

        self._settings = settings
        self._jetstream = jetstream
        self._board = board
        self._clock = clock
        self._echoes = jetstream.link.subscribe(names.echo("sandrun.ledger.>"))
        self._news = News()
        self._created = ""
        self._doubts = 0
        self._erased: OrderedDict[str, None] = OrderedDict()

    async def write(self, job_id: str, entry: say.OfGateway) -> None:
        """Returns when it is on the board."""
        subject = names.entries(names.GATE, job_id)
        await self.reach(await self._jetstream.add(subject, say.encode(entry)))

    async def catch_up(self) -> None:
        """Returns when the board has all that has been written by now."""
        await self.reach((await self._jetstream.state(names.LEDGER)).last_seq)

    async def reach(self, number: int) -> None:
        with trio.move_on_after(PATIENCE_SECONDS):
            while self.seen < number:
                await self._news.wait()
            return
        raise NoAnswerError

    async def follow(self, task_status: trio.TaskStatus[None]) -> None:
        """It has started when the board is up to date."""
        await self._jetstream.set_up(self._settings)
        await self._read_on()
        task_status.started()
        while True:
            number = None
            with trio.move_on_after(1):
                echo = await self._echoes.receive()
                number = (
                    int(text) if (text := echo.headers.get("Nats-Sequence", "")).isdecimal() else 0
                )
            if number == self.seen + 1:
                self._play(number, echo.subject, echo.data, self._clock.now())
            elif number is None or number > self.seen:
                with suppress(UnavailableError):
                    await self._read_on()

    async def _read_on(self) -> None:
        try:
            state = await self._jetstream.state(names.LEDGER)
        except RefusedError as error:
            if error.number != NO_STREAM:
                raise
            return await self._jetstream.set_up(self._settings)
        is_same = self.seen <= state.last_seq and self._created in ("", state.created)
        self._doubts = 0 if is_same else self._doubts + 1
        if 0 < self._doubts < _DOUBTS:
            return await trio.sleep(0.5)
        if self._doubts:
            self._begin_anew()
        self._created = state.created
        while self.seen < state.last_seq:
            if stored := await self._jetstream.next(names.LEDGER, ">", self.seen):
                self._play(stored.seq, stored.subject, stored.data, stored.time.timestamp())
            else:  # the last ones have been purged
                self.seen = state.last_seq
        return self._news.tell()

    def _begin_anew(self) -> None:
        log.warning("NATS has lost its memory, and with it %d jobs", len(self._board.jobs))
        self.seen = 0
        self._board.lanes.clear()
        for job in list(self._board.jobs.values()):
            self._tell(self._board.forget(job), None)

    def _tell(self, job: PoolJob, entry: object) -> None:
        for observer in self.observers:
            observer(job, entry)

    def _play(self, number: int, subject: str, data: bytes, at: float) -> None:
        self.seen = number
        author, job_id = subject.split(".")[-2:]
        entry = say.decode(data, say.OfGateway if author == names.GATE else say.OfWorker)
        if isinstance(entry, say.Erased) and entry.job_id not in self._erased:
            self._board.count_erased(entry)  # once, though several gateways may have said it
            self._erased[entry.job_id] = None
            if len(self._erased) > _REMEMBERED:
                self._erased.popitem(last=False)
        if entry is not None and (job := self._board.apply(author, job_id, entry, at)):
            self._tell(job, entry)
        elif isinstance(entry, say.Done | say.Left):
            self.on_stray(author, job_id, entry.run)
        self._news.tell()
