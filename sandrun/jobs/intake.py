"""The door: who may begin an upload, and which uploads become jobs."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import trio

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.environments.environment import Environment
from sandrun.errors import ConflictError, RateLimitError, SandrunError, UnavailableError
from sandrun.jobs.manifest import Allowance
from sandrun.jobs.record import Record, new_job_id
from sandrun.jobs.service import Jobs
from sandrun.jobs.submission import Draft, Submission
from sandrun.sandbox.stock import Stock

_UNPACKING_THREADS = 2
_SPARE_UPLOADS = 2


class Intake:
    def __init__(
        self,
        settings: Settings,
        jobs: Jobs,
        environments: Mapping[str, Environment],
        stocks: Mapping[str, Stock],
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._jobs = jobs
        self._environments = environments
        self._stocks = stocks
        self._clock = clock
        self._allowances = {
            kind: Allowance.of(settings, authenticated=kind) for kind in (False, True)
        }
        self._uploading: Counter[str] = Counter()
        self._threads = trio.CapacityLimiter(_UNPACKING_THREADS)

    @contextmanager
    def draft(self, principal: Principal, idempotency_key: str | None) -> Iterator[Draft]:
        """Refuses early whom `accept` would refuse. Leaves nothing of an unaccepted draft."""
        owner, spool = principal.owner, self._jobs.store.spool
        if (refusal := self.refusal(principal)) and not self._earlier(principal, idempotency_key):
            raise refusal
        most = self._settings.quota_concurrent_jobs + _SPARE_UPLOADS
        if self._uploading[owner] >= most and not principal.admin:
            raise RateLimitError(f"Too many concurrent uploads ({most}/{most})", 2)
        draft = Draft(new_job_id(), spool, self._allowances[principal.admin], self._environments)
        self._uploading[owner] += 1
        try:
            yield draft
        finally:
            self._uploading[owner] -= 1
            if not self._uploading[owner]:
                del self._uploading[owner]
            if not draft.accepted:
                spool.remove(draft.id)

    async def in_thread(self, prepare: Callable[[], Submission]) -> Submission:
        return await trio.to_thread.run_sync(prepare, limiter=self._threads)

    def accept(
        self, principal: Principal, idempotency_key: str | None, draft: Draft, job: Submission
    ) -> Record:
        """Returns the new job, which now outlasts a crash, or the earlier one with this key."""
        if earlier := self._earlier(principal, idempotency_key):
            if earlier.job_hash != job.job_hash:
                raise ConflictError("this Idempotency-Key was already used for a different job")
            return earlier
        if refusal := self.refusal(principal):
            raise refusal
        record = Record(
            id=draft.id,
            owner=principal.owner,
            job_hash=job.job_hash,
            manifest_sha256=job.manifest_sha256,
            entrypoint=job.order.entrypoint,
            interpreter=job.interpreter,
            environment=job.order.manifest.environment,
            nonce=job.order.manifest.nonce,
            limits=job.limits,
            submitted_at=self._clock.now(),
        )
        self._jobs.store.add(record, job.order, idempotency_key)
        draft.accepted = True
        if not principal.admin:
            self._jobs.quota.jobs.add(principal.owner, 1)
        self._jobs.enqueue(record)
        return record

    def _earlier(self, principal: Principal, key: str | None) -> Record | None:
        return None if key is None else self._jobs.store.find(principal.owner, key)

    def check_health(self) -> None:
        """Raises UnavailableError if nobody's job could be run now."""
        if self._jobs.draining:
            raise UnavailableError("the service is shutting down")
        if any(stock.fault for stock in self._stocks.values()):
            raise UnavailableError("sandboxes can't be made; the service's log has the cause")
        self._jobs.store.spool.check_room()

    def refusal(self, principal: Principal) -> SandrunError | None:
        """Why this caller's next job would be refused."""
        try:
            self.check_health()
        except UnavailableError as error:
            return error
        if refusal := self._jobs.quota.refusal(principal):
            return refusal
        if self._jobs.queue.waiting >= self._settings.queue_length:
            return UnavailableError(f"the queue is full ({self._settings.queue_length} jobs wait)")
        return None
