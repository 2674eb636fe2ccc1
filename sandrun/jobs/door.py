"""Who may begin an upload. One host takes jobs in through this, and so does a pool's gateway."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.environments.menu import Menu
from sandrun.errors import ConflictError, RateLimitError, SandrunError, UnavailableError
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.desk import Desk
from sandrun.jobs.record import NetworkUse, Record, new_job_id
from sandrun.jobs.store import Store
from sandrun.jobs.submission import Draft, Submission
from sandrun.jobs.verdicts import CaseResult

_UNPACKING_THREADS = 2
_SPARE_UPLOADS = 2


class Door(ABC):
    def __init__(
        self, settings: Settings, desk: Desk, menu: Callable[[], Menu], clock: Clock
    ) -> None:
        self.allowances = {
            kind: Allowance.of(settings, authenticated=kind) for kind in (False, True)
        }
        self._settings = settings
        self._desk = desk
        self._menu = menu
        self._clock = clock
        self._uploading: Counter[str] = Counter()
        self._threads = trio.CapacityLimiter(_UNPACKING_THREADS)

    @abstractmethod
    async def admit(
        self, principal: Principal, idempotency_key: str | None, draft: Draft, job: Submission
    ) -> Record:
        """Returns the new job, which now outlasts a crash, or the earlier one with this key."""

    @abstractmethod
    def _earlier(self, principal: Principal, key: str | None) -> Record | None: ...

    @contextmanager
    def draft(
        self, principal: Principal, idempotency_key: str | None, allowance: Allowance | None = None
    ) -> Iterator[Draft]:
        """Refuses early whom `admit` would refuse. Leaves nothing of an unaccepted draft."""
        owner, spool = principal.owner, self._store(principal).spool
        if (refusal := self.refusal(principal)) and not self._earlier(principal, idempotency_key):
            raise refusal
        most = self._desk.quota.terms(principal).concurrent_jobs + _SPARE_UPLOADS
        if self._uploading[owner] >= most and not principal.admin:
            raise RateLimitError(f"Too many concurrent uploads ({most}/{most})", 2)
        allowance = allowance or self.allowances[not principal.anonymous]
        draft = Draft(new_job_id(), spool, allowance, self._menu())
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

    def _record(self, principal: Principal, draft: Draft, job: Submission) -> Record:
        manifest, language = job.order.manifest, job.order.interpreter
        compiled = language is not None and self._menu().toolchain(language).language.compile
        compiler_mb = self._settings.compile_memory_mb if compiled else 0
        return Record(
            id=draft.id,
            owner=principal.owner,
            job_hash=job.job_hash,
            manifest_sha256=job.manifest_sha256,
            entrypoint=job.order.entrypoint,
            interpreter=job.interpreter,
            environment=manifest.environment,
            nonce=manifest.nonce,
            limits=job.limits,
            submitted_at=self._clock.now(),
            kept=not principal.anonymous,
            reserved_mb=compiler_mb if compiler_mb > job.limits.memory_mb else None,
            recipe=job.recipe,
            gpu_needs=job.gpu_needs,
            cases=[CaseResult(name) for name in job.case_names] or None,
            network=NetworkUse(manifest.hosts) if manifest.hosts else None,
        )

    def _store(self, principal: Principal) -> Store:
        return self._desk.stores.fleeting if principal.anonymous else self._desk.stores.kept

    def check_health(self, store: Store | None = None) -> None:
        """Raises UnavailableError if no anonymous job, or none for `store`, could be run now."""
        if self._desk.draining:
            raise UnavailableError("the service is shutting down")
        (store or self._desk.stores.fleeting).spool.check_room()

    def refusal(self, principal: Principal) -> SandrunError | None:
        """Why this caller's next job would be refused."""
        try:
            self.check_health(self._store(principal))
        except UnavailableError as error:
            return error
        if refusal := self._desk.quota.refusal(principal):
            return refusal
        if self._desk.waiting >= self._settings.queue_length:
            return UnavailableError(f"the queue is full ({self._settings.queue_length} jobs wait)")
        return None


def check_repeat(earlier: Record, job: Submission) -> Record:
    if earlier.job_hash != job.job_hash:
        raise ConflictError("this Idempotency-Key was already used for a different job")
    return earlier
