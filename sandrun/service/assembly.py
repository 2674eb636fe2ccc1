"""Builds each service once, and hands it to those that need it."""

import shutil
import time
from pathlib import Path
from typing import Protocol

import trio

from sandrun.accounts.credentials import Accounts
from sandrun.agents.service import Agents
from sandrun.api.context import Services
from sandrun.config import MB
from sandrun.environments.description import Environments, describe
from sandrun.environments.gpu_pool import GpuPool
from sandrun.environments.versions import Versions
from sandrun.jobs.execution import Means
from sandrun.jobs.expiry import Expiry
from sandrun.jobs.intake import Intake
from sandrun.jobs.metrics import Metrics
from sandrun.jobs.provision import Provisioner
from sandrun.jobs.quota import Quota
from sandrun.jobs.runner import Runner
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store, Stores
from sandrun.models.service import Models
from sandrun.modules.service import Modules
from sandrun.network.guard import Guard
from sandrun.network.upstream import Egress
from sandrun.queue import FairQueue, least_use_first
from sandrun.service.directories import SPOOL, STATE_FILE, Places
from sandrun.service.groundwork import Groundwork
from sandrun.service.keyring import Keyring
from sandrun.service.supervisor import Inheritance
from sandrun.storage.database import Database
from sandrun.storage.spool import Spool


class Drains(Protocol):
    async def drain(self, seconds: float) -> None: ...


async def build_services(
    nursery: trio.Nursery,
    given: Inheritance,
    ground: Groundwork,
    places: Places,
    keyring: Keyring,
) -> tuple[Services, list[Drains]]:
    """Also returns the parts that have work to finish at a stop."""
    settings, catalogue, key, vault = given.settings, given.catalogue, keyring.key, keyring.vault
    clock, supply, provider = ground.clock, ground.supply, ground.provider
    supply.base.fill()
    nursery.start_soon(provider.cache.keep_tidy)

    # A quarter of the memory is for stored jobs, and the rest for running ones to reserve.
    fleeting = Database(places.runtime / "jobs.sqlite")
    state = Database(places.data / STATE_FILE, shared=True)
    stores = Stores(
        Store(fleeting, _spool(places.runtime, settings.runtime_mb, given.memory // 4)),
        Store(state, _spool(places.data, settings.state_mb)),
    )
    quota = Quota(settings, fleeting, clock)
    budget_mb = given.memory * 3 // 4 // MB
    queue = FairQueue(settings.worker_count, budget_mb, least_use_first(quota.cpu.total))

    accounts = Accounts(settings, state, vault, time.time)  # others' expiries go by the wall clock
    gpus = GpuPool(catalogue.gpus)
    models = Models(
        nursery,
        settings,
        catalogue,
        state,
        places.data,
        accounts,
        supply.base,
        gpus,
        queue,
        given.memory,
    )
    provisioner = Provisioner(provider, gpus, quota)
    guard = Guard(settings.network_private_allow)
    egress = Egress(guard, settings.upstream_proxy, settings.upstream_geo)
    means = Means(settings, supply, egress, quota, clock)
    expiry, runner = Expiry(stores, quota, clock, settings.retention_days), Runner(means, catalogue)
    jobs = Jobs(nursery, stores, expiry, quota, queue, provisioner, runner, key, clock)
    metrics = Metrics(jobs, catalogue.spellings)
    intake = Intake(settings, jobs, catalogue, provider, supply.base, gpus, clock)
    modules = Modules(nursery, settings, state, places.data, jobs, intake, egress)
    await jobs.resume()
    agents = Agents(
        nursery,
        settings,
        keyring.roster,
        keyring.repository,
        state,
        vault,
        key,
        catalogue,
        accounts,
        jobs,
        models,
        modules,
    )
    versions, offers_gpus = Versions(supply, catalogue.toolchains), settings.gpu_access != "nobody"

    async def describe_host() -> Environments:
        return describe(catalogue, provider.cache, await versions.get(), jobs.uses, offers_gpus)

    parts: list[Drains] = [agents.chats, agents.scheduler, jobs, models]
    if settings.nats:
        from sandrun.pool.worker import Worker  # which needs an extra

        worker = Worker(nursery, settings, key, catalogue, provider, intake, jobs, describe_host)
        parts.append(worker)
    services = Services(
        settings, accounts, describe_host, intake, jobs, metrics, models, modules, agents
    )
    return services, parts


def _spool(directory: Path, set_mb: int | None, most: int = 2**63) -> Spool:
    (files := directory / SPOOL).mkdir(exist_ok=True)
    room = min(most, shutil.disk_usage(directory).total // 2)
    return Spool(files, set_mb * MB if set_mb else room)
