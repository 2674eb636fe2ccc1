"""The door: who may begin an upload, and which uploads become jobs."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio
from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import MB, Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.provider import Provider
from sandrun.errors import ConflictError, RateLimitError, SandrunError, UnavailableError
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.record import NetworkUse, Record, new_job_id
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store
from sandrun.jobs.submission import Draft, Submission
from sandrun.jobs.verdicts import CaseResult
from sandrun.sandbox.stock import Stock

_UNPACKING_THREADS = 2
_SPARE_UPLOADS = 2


class Intake:
    def __init__(
        self,
        settings: Settings,
        jobs: Jobs,
        catalogue: Catalogue,
        provider: Provider,
        stock: Stock,
        gpus: GpuPool,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._jobs = jobs
        self._catalogue = catalogue
        self._provider = provider
        self._stock = stock
        self._gpus = gpus
        self._clock = clock
        self._allowances = {
            kind: Allowance.of(settings, authenticated=kind) for kind in (False, True)
        }
        self._uploading: Counter[str] = Counter()
        self._threads = trio.CapacityLimiter(_UNPACKING_THREADS)

    @contextmanager
    def draft(
        self, principal: Principal, idempotency_key: str | None, allowance: Allowance | None = None
    ) -> Iterator[Draft]:
        """Refuses early whom `accept` would refuse. Leaves nothing of an unaccepted draft."""
        owner, spool = principal.owner, self._store(principal).spool
        if (refusal := self.refusal(principal)) and not self._earlier(principal, idempotency_key):
            raise refusal
        most = self._jobs.quota.terms(principal).concurrent_jobs + _SPARE_UPLOADS
        if self._uploading[owner] >= most and not principal.admin:
            raise RateLimitError(f"Too many concurrent uploads ({most}/{most})", 2)
        allowance = allowance or self._allowances[not principal.anonymous]
        draft = Draft(new_job_id(), spool, allowance, self._catalogue)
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
        self,
        principal: Principal,
        idempotency_key: str | None,
        draft: Draft,
        job: Submission,
        along: Callable[[Record], None] = lambda _: None,
        **more: object,
    ) -> Record:
        """Returns the new job, which now outlasts a crash, or the earlier one with this key.

        `more` are fields of its record that no manifest can set.
        """
        if earlier := self._earlier(principal, idempotency_key):
            if earlier.job_hash != job.job_hash:
                raise ConflictError("this Idempotency-Key was already used for a different job")
            return earlier
        if refusal := self.refusal(principal):
            raise refusal
        if (
            job.gpu_needs
            and job.gpu_needs.required
            and (taken := self._gpus.refusal(principal.owner))
        ):
            raise taken
        quota, record = self._jobs.quota, replace(self._record(principal, draft, job), **more)
        builds = not principal.admin and self._provider.would_build(record.environment, job.recipe)
        if builds:
            quota.check_builds(principal)
        self._store(principal).add(record, job.order, idempotency_key, along)
        draft.accepted = True
        if not principal.admin:
            quota.jobs.add(principal.owner, 1)
        if builds:
            quota.builds.add(principal.owner, 1)
        self._jobs.enqueue(record)
        return record

    def _record(self, principal: Principal, draft: Draft, job: Submission) -> Record:
        manifest, language = job.order.manifest, job.order.interpreter
        compiled = language is not None and self._catalogue.toolchain(language).language.compile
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

    def _earlier(self, principal: Principal, key: str | None) -> Record | None:
        return None if key is None else self._store(principal).find(principal.owner, key)

    def _store(self, principal: Principal) -> Store:
        return self._jobs.stores.fleeting if principal.anonymous else self._jobs.stores.kept

    def check_health(self, store: Store | None = None) -> None:
        """Raises UnavailableError if no anonymous job, or none for `store`, could be run now."""
        if self._jobs.draining:
            raise UnavailableError("the service is shutting down")
        if self._stock.fault:
            raise UnavailableError("sandboxes can't be made; the service's log has the cause")
        (store or self._jobs.stores.fleeting).spool.check_room()

    def refusal(self, principal: Principal) -> SandrunError | None:
        """Why this caller's next job would be refused."""
        try:
            self.check_health(self._store(principal))
        except UnavailableError as error:
            return error
        if refusal := self._jobs.quota.refusal(principal):
            return refusal
        most_mb, used = self._settings.owner_stored_mb, self._jobs.stores.kept.bytes_of
        if used[principal.owner] >= most_mb * MB and not principal.admin:
            return RateLimitError(f"Kept jobs fill the quota of {most_mb} MB; delete some", 3600)
        if self._jobs.waiting >= self._settings.queue_length:
            return UnavailableError(f"the queue is full ({self._settings.queue_length} jobs wait)")
        return None
