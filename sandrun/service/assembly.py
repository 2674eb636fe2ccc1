"""Builds each service once, and hands it to those that need it."""

import shutil
from pathlib import Path

import trio

from sandrun.accounts.principal import Identifier
from sandrun.api.context import Services
from sandrun.config import MB
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.versions import Versions
from sandrun.jobs.execution import Means
from sandrun.jobs.intake import Intake
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.metrics import Metrics
from sandrun.jobs.provision import Provisioner
from sandrun.jobs.queue import FairQueue, least_use_first
from sandrun.jobs.quota import Quota
from sandrun.jobs.runner import Runner
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store
from sandrun.network.guard import Guard
from sandrun.service.groundwork import Groundwork
from sandrun.service.supervisor import Inheritance
from sandrun.storage.database import Database
from sandrun.storage.spool import Spool


async def build_services(
    nursery: trio.Nursery, given: Inheritance, ground: Groundwork, directory: Path, key: WorkerKey
) -> Services:
    settings, catalogue = given.settings, given.catalogue
    clock, supply, provider = ground.clock, ground.supply, ground.provider
    supply.base.fill()
    nursery.start_soon(provider.cache.keep_tidy)

    # A quarter of the memory is for stored jobs, and the rest for running ones to reserve.
    room = min(given.memory // 4, shutil.disk_usage(directory).total // 2)
    (files := directory / "spool").mkdir(exist_ok=True)
    spool = Spool(files, settings.runtime_mb * MB if settings.runtime_mb else room)
    database = Database(directory / "jobs.sqlite")
    store, quota = Store(database, spool), Quota(settings, database, clock)
    budget_mb = given.memory * 3 // 4 // MB
    queue = FairQueue(settings.worker_count, budget_mb, least_use_first(quota.cpu.total))

    provisioner = Provisioner(provider, GpuPool(catalogue.gpus), quota, spool)
    means = Means(settings, supply, Guard(settings.network_private_allow), store, quota, clock)
    jobs = Jobs(nursery, store, quota, queue, provisioner, Runner(means, catalogue), key, clock)
    metrics = Metrics(jobs, settings.worker_count, catalogue.spellings)
    await jobs.resume()
    return Services(
        settings,
        Identifier(settings),
        catalogue,
        provider.cache,
        Versions(supply, catalogue.toolchains),
        Intake(settings, jobs, catalogue, provider, supply.base, clock),
        jobs,
        metrics,
    )
