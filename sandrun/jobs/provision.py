"""Gets a job what it needs before it joins the queue: its packages, and a GPU."""

from contextlib import AsyncExitStack
from functools import reduce

from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.progress import Progress
from sandrun.environments.provider import Provider, Requester, Site
from sandrun.errors import SandboxError
from sandrun.jobs.job import Job
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Record
from sandrun.sandbox.protocol import TASKS


def _fittings(record: Record) -> dict[str, object]:
    if not record.attached and record.tasks == TASKS:
        return {}
    return {"attachments": record.id if record.attached else None, "tasks": record.tasks}


class Provisioner:
    def __init__(self, provider: Provider, gpus: GpuPool, quota: Quota) -> None:
        self._provider = provider
        self._gpus = gpus
        self._quota = quota

    def _plain_site(self, record: Record) -> Site | None:
        plain = record.recipe is None and record.gpu_needs is None and not _fittings(record)
        return self._provider.plain_sites.get(record.environment) if plain else None

    def needs_nothing(self, record: Record) -> bool:
        return self._plain_site(record) is not None

    async def provide(self, job: Job, held: AsyncExitStack) -> Site:
        """Raises BuildError. Any other error is the service's fault."""
        record = job.record
        if site := self._plain_site(record):
            return site
        providing = self._provider.provide(record.environment, record.recipe, self._requester(job))
        site = await held.enter_async_context(providing)
        if fittings := _fittings(record):
            site = site.fitted({}, **fittings)
        needs = record.gpu_needs
        if needs is None or (self._gpus.refusal(record.owner) and not needs.required):
            return site
        if gpu := await held.enter_async_context(self._gpus.hold(needs, record.owner)):
            record.gpu = gpu.model
            return site.with_gpu(gpu)
        if needs.required:
            raise SandboxError("its GPU has gone")
        return site

    def _requester(self, job: Job) -> Requester:
        record = job.record
        builds: list[Progress] = []  # that of the template, then that of the requirements

        def on_progress(progress: Progress) -> None:
            if not builds or builds[-1] is not progress:
                builds.append(progress)
            total = reduce(Progress.then, builds, Progress())
            if total != record.install:
                record.install = total
                job.advance()

        def on_cpu(seconds: float) -> None:
            if seconds > 0:
                self._quota.cpu.add(record.owner, seconds)
                job.cpu_seconds += seconds

        return Requester(
            record.owner, on_progress, on_cpu, lambda: job.store.spool.open(record.id, "inputs")
        )
