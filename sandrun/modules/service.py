"""Puts the parts together."""

import time
from contextlib import suppress
from pathlib import Path

import trio
from msgspec.structs import replace

from sandrun.config import Settings
from sandrun.errors import UnavailableError
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.errands import Errands
from sandrun.jobs.intake import Intake
from sandrun.jobs.record import Record
from sandrun.jobs.service import Jobs
from sandrun.modules.attendant import KIND, Attendant
from sandrun.modules.callbacks import Callbacks
from sandrun.modules.diary import Diary
from sandrun.modules.fetching import Fetching
from sandrun.modules.registry import Registry
from sandrun.modules.runs import Runs
from sandrun.modules.sources import Sources
from sandrun.modules.uploads import Uploads
from sandrun.network.fetch import Fetcher
from sandrun.network.upstream import Egress
from sandrun.sandbox.plan import Limits
from sandrun.storage.database import Database


class Modules:
    """It is made before the jobs are resumed, since it attends some of them."""

    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        database: Database,
        data: Path,
        jobs: Jobs,
        intake: Intake,
        egress: Egress,
    ) -> None:
        grace, errands = settings.module_stop_seconds, Errands(intake, jobs)
        limits = Limits.of(settings, "module")
        limits = replace(limits, timeout=limits.timeout + grace)
        allowance = replace(
            Allowance.of(settings, authenticated=True), kind="module", usual=limits, ceiling=limits
        )
        self.errands, self.allowance = errands, allowance
        self.fetcher = Fetcher(egress, allowance.hosts)
        self.started_at = time.monotonic()
        self.registry = Registry(database, time.time)
        self.sources = Sources(errands, self.registry, allowance)
        self.uploads = Uploads(settings, database, data, time.time)
        self.diary = Diary(database, time.time)
        self.attendant = jobs.companions[KIND] = Attendant(self.diary, grace, time.time)
        self.runs = Runs(intake, self.registry, self.diary, self.uploads, allowance, grace)
        self.callbacks = Callbacks(database, settings.retention_days, time.time)
        self.fetching = Fetching(egress, self.fetcher, errands, allowance)

        self.uploads.detach_all_but({record.id for record in jobs.stores.kept.unfinished()})
        jobs.observers.append(self._job_ended)
        nursery.start_soon(self._expire, min(60, 3600 * settings.uploads_ttl_hours))

    def _job_ended(self, record: Record) -> None:
        if record.attached:
            self.uploads.detach(record.id)

    async def _expire(self, seconds: float) -> None:
        while True:
            with suppress(UnavailableError):
                self.uploads.expire()
                self.callbacks.expire()
            await trio.sleep(seconds)
