"""Puts the parts together."""

import time
from pathlib import Path

import trio

from sandrun.accounts.credentials import Accounts
from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.environments.gpu_pool import GpuPool
from sandrun.events import Bus
from sandrun.models.backend import Means
from sandrun.models.catalogue import Model, ModelCatalogue
from sandrun.models.downloads import Downloads
from sandrun.models.fairness import Fairness
from sandrun.models.gateway import Gateway
from sandrun.models.hub import Hub
from sandrun.models.placement import USUAL_CONTEXT, usual_threads
from sandrun.models.reservations import Reservations
from sandrun.models.routing import Router
from sandrun.models.supervisor import Supervisor
from sandrun.models.usage import Usage
from sandrun.queue import FairQueue
from sandrun.sandbox.stock import Stock
from sandrun.storage.database import Database


class Models:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        host: Catalogue,
        database: Database,
        data: Path,
        accounts: Accounts,
        stock: Stock,
        gpus: GpuPool,
        job_queue: FairQueue,
        memory: int,
    ) -> None:
        self.gpus = gpus
        self.bus = Bus[str]()
        self.catalogue = ModelCatalogue(database, data, time.time)
        self.usage = Usage(database, time.time)
        self.fairness = Fairness(database, self.usage)
        self.hub = Hub(settings)
        self.downloads = Downloads(nursery, self.hub, self.catalogue)
        self.reservations = Reservations(database, gpus, self.bus, time.time)
        threads = settings.model_threads or usual_threads()
        self.supervisor = Supervisor(
            nursery,
            self.catalogue,
            Means(stock, host.host.python, host.engine, threads, settings.model_load_seconds),
            gpus,
            job_queue,
            self.fairness.priority,
            settings.model_budget_mb(memory),
            settings.model_idle_seconds,
        )
        self.router = Router(self.catalogue, accounts, self.supervisor.residents)
        self.gateway = Gateway(
            self.catalogue, self.router, self.supervisor, gpus, self.fairness, self.usage
        )
        nursery.start_soon(self.reservations.keep_time)
        nursery.start_soon(self.supervisor.resume)

    def context_of(self, model: Model) -> int:
        """Of one request to it, in tokens."""
        if resident := self.supervisor.residents.get(model.id):
            return resident.placement.context_size
        usual = min(model.context_length or USUAL_CONTEXT, USUAL_CONTEXT)
        return int(model.options.get("context_size") or usual)

    async def drain(self, seconds: float) -> None:
        self.gateway.draining = True
        with trio.move_on_after(seconds):
            await self.supervisor.settle()
