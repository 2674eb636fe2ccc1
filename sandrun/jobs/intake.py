"""The door of one host: which uploads become jobs."""

from collections.abc import Callable

from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import MB, Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.provider import Provider
from sandrun.errors import RateLimitError, SandrunError, UnavailableError
from sandrun.jobs.door import Door, check_repeat
from sandrun.jobs.record import Record
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store
from sandrun.jobs.submission import Draft, Submission
from sandrun.sandbox.stock import Stock


class Intake(Door):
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
        super().__init__(settings, jobs, lambda: catalogue, clock)
        self._jobs = jobs
        self._provider = provider
        self._stock = stock
        self._gpus = gpus

    async def admit(
        self, principal: Principal, idempotency_key: str | None, draft: Draft, job: Submission
    ) -> Record:
        return self.accept(principal, idempotency_key, draft, job)

    def accept(
        self,
        principal: Principal,
        idempotency_key: str | None,
        draft: Draft,
        job: Submission,
        along: Callable[[Record], None] = lambda _: None,
        **more: object,
    ) -> Record:
        """As `admit`. `more` are fields of its record that no manifest can set."""
        if earlier := self._earlier(principal, idempotency_key):
            return check_repeat(earlier, job)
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

    def _earlier(self, principal: Principal, key: str | None) -> Record | None:
        return None if key is None else self._store(principal).find(principal.owner, key)

    def check_health(self, store: Store | None = None) -> None:
        super().check_health(store)
        if self._stock.fault:
            raise UnavailableError("sandboxes can't be made; the service's log has the cause")

    def refusal(self, principal: Principal) -> SandrunError | None:
        most_mb, used = self._settings.owner_stored_mb, self._jobs.stores.kept.bytes_of
        if used[principal.owner] >= most_mb * MB and not principal.admin:
            return RateLimitError(f"Kept jobs fill the quota of {most_mb} MB; delete some", 3600)
        return super().refusal(principal)
