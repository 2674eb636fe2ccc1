"""Loads models when they are needed, keeps them running, and unloads them to make room."""

import logging
import math
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import msgspec
import trio

from sandrun.environments.gpu_pool import GpuPool
from sandrun.errors import ConflictError, SandrunError, UnavailableError, UnreachableError
from sandrun.events import News
from sandrun.formats.manifest import GpuNeeds
from sandrun.models.backend import Backend, Means
from sandrun.models.catalogue import Model, ModelCatalogue
from sandrun.models.placement import Options, place
from sandrun.models.resident import Resident
from sandrun.queue import FairQueue, Priority

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE, _STEADY_SECONDS = 0.5, 300, 60


class Supervisor:
    def __init__(
        self,
        nursery: trio.Nursery,
        catalogue: ModelCatalogue,
        means: Means,
        gpus: GpuPool,
        job_queue: FairQueue,
        priority: Priority,
        budget_mb: int,
        idle_seconds: float,
    ) -> None:
        self.residents: dict[str, Resident] = {}
        self.budget_mb = budget_mb
        self._nursery = nursery
        self._catalogue = catalogue
        self._means = means
        self._gpus = gpus
        self._job_queue = job_queue
        self._priority = priority
        self._idle_seconds = idle_seconds
        self._news = News()
        self._door = trio.StrictFIFOLock()
        nursery.start_soon(self._yield_gpus)

    async def resume(self) -> None:
        for model in self._catalogue.models.select("WHERE started ORDER BY rowid"):
            try:
                await self._resident(model.id)
            except SandrunError as error:
                log.error("the model %s can't be started again: %s", model.name, error.message)

    @asynccontextmanager
    async def use(self, model_id: str, options: Options | None = None) -> AsyncIterator[Resident]:
        """It stays meanwhile, unless it is stopped. It has been ready, but may be restarting."""
        resident = await self._resident(model_id, options)
        resident.users += 1
        try:
            await self.wait_until_ready(resident)
            yield resident
        finally:
            resident.users -= 1
            resident.used_at = trio.current_time()
            self._news.tell()

    async def wait_until_ready(self, resident: Resident) -> Backend:
        """Sits out one restart, but not a model that keeps failing."""
        restarts = resident.restarts
        with trio.move_on_after(self._means.load_seconds + 1):
            while not (resident.ready or resident.gone or resident.restarts > restarts + 1):
                await self._news.wait()
        if resident.ready:
            return resident.ready
        cause = "was stopped" if resident.gone else "is still waiting for memory or a GPU"
        raise resident.fault or UnavailableError(f"{resident.model.name} {cause}")

    async def start(self, model_id: str, options: Options) -> None:
        """Returns when it is ready. It then stays loaded, and keeps these options."""
        async with self.use(model_id, options) as resident:
            self._catalogue.change(
                model_id, {"started": True, "options": msgspec.to_builtins(options)}
            )
            resident.pinned, resident.retiring, resident.lent_to = True, False, None

    async def lend(self, model_id: str, options: Options, holder: str) -> None:
        """Like `start`, but only until the holder's reservation ends."""
        async with self.use(model_id, options) as resident:
            if not resident.pinned:
                resident.pinned, resident.retiring, resident.lent_to = True, False, holder
                self._gpus.news.tell()  # it may have ended during the load

    async def stop(self, model_id: str) -> None:
        """At once. Its next request loads it again."""
        self._catalogue.change(model_id, {"started": False})
        if resident := self.residents.get(model_id):
            resident.retiring, resident.fault = True, None
            resident.life.cancel()
            while not resident.gone:
                await self._news.wait()

    async def settle(self) -> None:
        """Returns when no request is left."""
        while any(resident.users for resident in self.residents.values()):
            await self._news.wait()

    async def _resident(self, model_id: str, options: Options | None = None) -> Resident:
        """One with other `options` finishes its requests, and makes way."""
        while True:
            found = self.residents.get(model_id)
            if found and not found.retiring and options in (None, found.options):
                return found
            if found and found.retiring:
                await self._news.wait()
                continue
            fresh = await self._plan(self._catalogue.models.get(model_id), options)
            if found:
                self._retire(found)
            elif model_id not in self.residents:
                self.residents[model_id] = fresh
                self._nursery.start_soon(self._keep, fresh)
                return fresh

    async def _plan(self, model: Model, options: Options | None) -> Resident:
        if (engine := self._means.engine) is None:
            raise ConflictError(
                "this host has no llama.cpp; set llama_server, or install sandrun with its extra, "
                "as in `pip install '.[models]'`"
            )
        if not model.files:
            raise ConflictError(
                f"{model.name} has not been downloaded", code="model_not_downloaded"
            )
        chosen = msgspec.convert(model.options, Options) if options is None else options
        header, size = await self._catalogue.examine(model.files)
        placement = place(header, size, model.embedding, chosen, self._gpus, bool(engine.program))
        if placement.memory_mb > self.budget_mb:
            raise ConflictError(
                f"{model.name} needs about {placement.memory_mb} MB, but model_memory_mb is "
                f"{self.budget_mb}; a smaller context_size or parallel needs less"
            )
        resident = Resident(model, chosen, placement, self._priority)
        resident.pinned &= options is None  # new options have to prove themselves
        return resident

    def _retire(self, resident: Resident) -> None:
        if not resident.retiring:
            resident.retiring = True
            self._news.tell()

    async def _keep(self, resident: Resident) -> None:
        with resident.life:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._unload_in_time, resident)
                try:
                    async with AsyncExitStack() as held:
                        await self._make_room(resident, held)
                        await self._run_and_restart(resident)
                except SandrunError as error:
                    resident.fault = error
                except Exception:
                    log.exception("a model's supervision failed")
                resident.life.cancel()
        if resident.fault and resident.pinned:
            log.error("the model %s is down: %s", resident.model.name, resident.fault.message)
        resident.gone = True
        del self.residents[resident.model.id]
        self._news.tell()

    async def _unload_in_time(self, resident: Resident) -> None:
        while resident.users or not resident.retiring:
            stays = resident.users or resident.pinned
            with trio.move_on_at(math.inf if stays else resident.used_at + self._idle_seconds):
                await self._news.wait()
                continue
            resident.retiring = not (resident.users or resident.pinned)
        resident.life.cancel()

    async def _yield_gpus(self) -> None:
        while True:
            for resident in self.residents.values():
                wanted = any(map(self._gpus.is_wanted, resident.placement.gpus))
                overdue = resident.lent_to not in (None, self._gpus.holder)
                if overdue or (wanted and resident.has_room and not resident.pinned):
                    self._retire(resident)
            await self._gpus.news.wait()

    async def _make_room(self, resident: Resident, held: AsyncExitStack) -> None:
        name, placement = resident.model.name, resident.placement
        for other in self.residents.values():
            shared = any(gpu in other.placement.gpus for gpu in placement.gpus)
            if shared and other is not resident and other.pinned:
                raise ConflictError(f"{other.model.name} has the GPU that {name} needs; stop it")
        for gpu in placement.gpus:  # in order, so that two models can't each hold half
            await held.enter_async_context(
                self._gpus.hold(GpuNeeds(device_id=gpu.model.device_id), None)
            )
        async with self._door:
            while (excess := self.used_mb + placement.memory_mb - self.budget_mb) > 0:
                self._evict(excess, name)
                await self._news.wait()
            resident.has_room = True
        held.enter_context(self._job_queue.set_aside(placement.memory_mb))
        self._gpus.news.tell()

    @property
    def used_mb(self) -> int:
        return sum(each.placement.memory_mb for each in self.residents.values() if each.has_room)

    def _evict(self, excess_mb: int, name: str) -> None:
        movable = [
            r for r in self.residents.values() if r.has_room and (r.retiring or not r.pinned)
        ]
        if sum(each.placement.memory_mb for each in movable) < excess_mb:
            raise ConflictError(f"started models leave no memory for {name}; stop one")
        for each in sorted(movable, key=lambda r: (not r.retiring, r.users > 0, r.used_at)):
            if excess_mb > 0:
                excess_mb -= each.placement.memory_mb
                self._retire(each)

    async def _run_and_restart(self, resident: Resident) -> None:
        """Raises if its first load fails, unless it had been started before the service was."""
        pause = _FIRST_PAUSE
        while True:
            backend = resident.backend = Backend(self._means, resident.placement)
            with self._catalogue.opened(resident.model.files) as files:
                cause = await backend.run(files, self._news.tell)
            verb = "failed to load" if backend.ready_at is None else "stopped"
            resident.fault = UnreachableError(
                f"{resident.model.name} {verb}: {cause}", code="backend_error"
            )
            if backend.ready_at is None and not (resident.restarts or resident.pinned):
                raise resident.fault
            if backend.ready_at and trio.current_time() - backend.ready_at > _STEADY_SECONDS:
                pause = _FIRST_PAUSE
            log.warning("%s; starting it again in %g s", resident.fault.message, pause)
            resident.restarts += 1
            self._news.tell()
            await trio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
