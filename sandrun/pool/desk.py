"""A gateway's answers about jobs. It mirrors those that it is asked about, and no others."""

import hashlib
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress

import trio

from sandrun.accounts.principal import Principal
from sandrun.errors import UnavailableError
from sandrun.jobs.desk import Desk
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Output, Record
from sandrun.jobs.store import Store, Stores, no_such_job
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.board import Board, PoolJob
from sandrun.pool.janitor import Janitor
from sandrun.pool.jetstream import JetStream
from sandrun.pool.ledger import Ledger
from sandrun.pool.members import Members
from sandrun.pool.mirror import Mirror


class PoolDesk(Desk):
    def __init__(
        self,
        nursery: trio.Nursery,
        store: Store,
        quota: Quota,
        worker_id: str,
        jetstream: JetStream,
        ledger: Ledger,
        board: Board,
        members: Members,
        janitor: Janitor,
    ) -> None:
        super().__init__(Stores(store, store), quota, worker_id)
        self.board = board
        self.members = members
        self._nursery = nursery
        self._store = store
        self._jetstream = jetstream
        self._ledger = ledger
        self._janitor = janitor
        self._mirrors: dict[str, Mirror] = {}
        self._copied: OrderedDict[str, None] = OrderedDict()
        """The ended jobs in the store, the least recently used first."""

        ledger.observers.append(self._changed)
        nursery.start_soon(self._hear_of_tapes)

    @property
    def waiting(self) -> int:
        return len(self.board.queued)

    @property
    def running(self) -> int:
        return len(self.board.open) - self.waiting

    @property
    def places(self) -> int:
        return sum(member.listing.max_concurrent_jobs for member in self.members.healthy)

    def _changed(self, job: PoolJob, _: object) -> None:
        if mirror := self._mirrors.get(job.id):
            mirror.has_news.set()
        elif job.is_erased and job.id in self._copied:
            self._drop(job.id)

    def _drop(self, job_id: str) -> None:
        self._copied.pop(job_id, None)
        with suppress(UnavailableError):
            self._store.erase(job_id)

    async def _hear_of_tapes(self) -> None:
        async for echo in self._jetstream.link.subscribe(names.echo("sandrun.data.>")):
            run_id = echo.subject.rpartition(".")[2]
            for mirror in self._mirrors.values():
                if mirror.run is not None and mirror.run.id == run_id:
                    mirror.has_news.set()

    async def open(self, principal: Principal, job_id: str) -> None:
        if job_id not in self.board.jobs:  # another gateway may have taken it in just now
            await self._ledger.catch_up()
        job = self.board.jobs.get(job_id)
        if job is None or not (
            job.terms.needs.anonymous or principal.may_see(job.terms.record.owner)
        ):
            raise no_such_job()
        if job_id in self._copied:
            return self._copied.move_to_end(job_id)
        mirror = self.mirror(job)
        await mirror.is_current.wait()
        if (
            job.is_over and mirror.fault is None
        ):  # so that no answer is older than another gateway's
            with trio.move_on_after(5):
                await mirror.job.over.wait()
        if mirror.fault is not None and job.is_over:
            raise mirror.fault
        return None

    def mirror(self, job: PoolJob, *, is_new: bool = False) -> Mirror:
        if job.id not in self._mirrors:
            mirror = self._mirrors[job.id] = Mirror(self._jetstream, job, self._store, is_new)
            self._live[job.id] = mirror.job
            self._nursery.start_soon(self._follow, mirror)
        return self._mirrors[job.id]

    async def _follow(self, mirror: Mirror) -> None:
        source, spool = mirror.source, self._store.spool
        await mirror.follow()
        del self._mirrors[source.id], self._live[source.id]
        while self._copied and spool.used > spool.capacity // 2:
            self._drop(next(iter(self._copied)))
        if source.is_erased or mirror.job.record.ending is None:
            self._drop(source.id)
        else:
            self._copied[source.id] = None
            if source.terms.gateway == self._janitor.gateway:
                for observer in self.observers:
                    observer(mirror.job.record)
        mirror.job.over.set()
        mirror.job.notify()

    def queue_position(self, job_id: str) -> int | None:
        return list(self.board.queued).index(job_id) + 1 if job_id in self.board.queued else None

    async def stop(self, job_id: str) -> Record:
        if job_id in self.board.open:
            await self._ledger.write(job_id, say.Stop())
        return await self.wait(job_id, float("inf"))

    async def delete(self, job_id: str) -> Record:
        with trio.CancelScope(shield=True):
            record = await self.stop(job_id)
            if job := self.board.jobs.get(job_id):
                await self._janitor.erase(job)
        return record

    def note_download(self, job_id: str, outputs: Iterable[Output]) -> None:
        async def write() -> None:
            with suppress(UnavailableError):  # the later deadline stands
                await self._ledger.write(job_id, say.Downloaded(fresh))

        job = self.board.jobs.get(job_id)
        sums = {int.from_bytes(hashlib.sha256(o.path.encode()).digest()[:7]) for o in outputs}
        if job and job.terms.needs.anonymous and (fresh := list(sums - job.downloaded)):
            self._nursery.start_soon(write)

    async def drain(self, seconds: float) -> None:
        """The jobs go on, and any other gateway answers for them."""
        self.draining = True
        with trio.move_on_after(seconds):
            for mirror in list(self._mirrors.values()):
                await mirror.job.over.wait()
        for mirror in list(self._mirrors.values()):
            mirror.scope.cancel()
