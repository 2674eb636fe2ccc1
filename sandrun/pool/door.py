"""The door of a pool: which uploads become jobs."""

import hashlib
from contextlib import suppress

import trio
from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.errors import SandrunError, UnavailableError
from sandrun.jobs.door import Door, check_repeat
from sandrun.jobs.record import OF_A_POOL, Record
from sandrun.jobs.store import Store
from sandrun.jobs.submission import Draft, Submission
from sandrun.pool import messages as say
from sandrun.pool import names
from sandrun.pool.desk import PoolDesk
from sandrun.pool.janitor import Janitor
from sandrun.pool.jetstream import JetStream, RefusedError
from sandrun.pool.ledger import Ledger
from sandrun.pool.offer import Needs
from sandrun.pool.referee import Referee
from sandrun.pool.tape import Kind, TapeWriter


def _digest(*words: str) -> str:
    return hashlib.sha256("\0".join(words).encode(errors="replace")).hexdigest()[:32]


class PoolDoor(Door):
    def __init__(
        self,
        settings: Settings,
        desk: PoolDesk,
        jetstream: JetStream,
        ledger: Ledger,
        referee: Referee,
        janitor: Janitor,
        clock: Clock,
    ) -> None:
        super().__init__(settings, desk, lambda: desk.members.menu, clock)
        self.allowances[True] = replace(self.allowances[True], replicas=True)
        self._pool = desk
        self._board = desk.board
        self._jetstream = jetstream
        self._ledger = ledger
        self._referee = referee
        self._janitor = janitor

    def check_health(self, store: Store | None = None) -> None:
        super().check_health(store)
        if self._jetstream.link.fault is not None:
            raise UnavailableError("the gateway has no connection to NATS", 1)
        if not any(member.problem is None for member in self._pool.members.by_name.values()):
            raise UnavailableError("no worker of the pool is healthy")
        if self._referee.is_full:
            raise UnavailableError("the pool's storage is full", retry_after=60)

    def _earlier(self, principal: Principal, key: str | None) -> Record | None:
        job = self._board.with_key(key and _digest(principal.owner, key))
        return job.terms.record if job else None

    def _obstacle(self, principal: Principal, job: Submission) -> SandrunError | None:
        """A gateway can't know what a worker has cached, so requirements need quota left."""
        try:
            if job.recipe is not None and not principal.admin:
                self._pool.quota.check_builds(principal)
        except SandrunError as error:
            return error
        return self.refusal(principal)

    async def admit(
        self, principal: Principal, idempotency_key: str | None, draft: Draft, job: Submission
    ) -> Record:
        if (earlier := self._earlier(principal, idempotency_key)) is None:
            if refusal := self._obstacle(principal, job):
                raise refusal
            with trio.CancelScope(shield=True):
                earlier = await self._enter(principal, idempotency_key, draft, job)
            if earlier is None:
                return self._pool.get(draft.id)
        await self._pool.open(principal, check_repeat(earlier, job).id)
        return self._pool.get(earlier.id)

    async def _enter(
        self, principal: Principal, key: str | None, draft: Draft, job: Submission
    ) -> Record | None:
        """Returns an earlier job with this key, if another gateway was quicker."""
        terms = await self._store_inputs(principal, key, draft, job)
        found: list[Record | SandrunError | None] = []
        # Other gateways take jobs in too. The ledger's order says which were within the quota.
        self._board.before_accepting[draft.id] = lambda: found.append(
            self._earlier(principal, key) or self._pool.quota.refusal(principal)
        )
        try:
            await self._ledger.write(draft.id, terms)
        finally:
            self._board.before_accepting.pop(draft.id, None)
        if (entered := self._board.jobs.get(draft.id)) is None:
            raise UnavailableError("NATS has lost the job")
        if obstacle := next(iter(found), None):
            await self._janitor.erase(entered, counts=False)
            if isinstance(obstacle, SandrunError):
                raise obstacle
            return obstacle
        draft.spool.remove(draft.id)
        draft.accepted = True
        self._pool.mirror(entered, is_new=True)
        with suppress(UnavailableError):  # a sweep queues it
            for slot in range(terms.slots):
                await self._referee.queue(entered, slot)
        return None

    async def _store_inputs(
        self, principal: Principal, key: str | None, draft: Draft, job: Submission
    ) -> say.Accepted:
        record, manifest = (
            replace(self._record(principal, draft, job), kept=False),
            job.order.manifest,
        )
        needs = Needs(
            principal.anonymous,
            job.order.interpreter,
            record.environment,
            job.limits,
            manifest.hosts,
            job.gpu_needs,
        )
        profiles = self._pool.members.fitting(needs, manifest.replicas)
        if (lane := _digest(*profiles)) not in self._board.lanes:
            await self._jetstream.open_lane(lane, self._settings.pool_lease_seconds)
            self._board.lanes[lane] = profiles
            self._pool.members.brief_all()
        tape = TapeWriter(self._jetstream, subject := names.tape(names.GATE, record.id))
        try:
            await tape.write(
                Kind.BRIEF, say.encode(say.Brief(replace(record, owner=OF_A_POOL), job.order))
            )
            for chunk in draft.spool.chunks(
                draft.id, "inputs", 0, draft.spool.size(draft.id, "inputs")
            ):
                await tape.write(Kind.BYTES, chunk)
            await tape.write(Kind.END)
        except RefusedError:
            await self._jetstream.purge(names.DATA, subject)
            raise
        return say.Accepted(
            record=replace(record, recipe=None),
            gateway=self._referee.name,
            needs=needs,
            lane=lane,
            profiles=profiles,
            slots=manifest.replicas,
            inputs_at=tape.first_at,
            counted=not principal.admin,
            idempotency=key and _digest(principal.owner, key),
        )
