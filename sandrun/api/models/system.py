"""The state of the host and its models, now and as it changes."""

import shutil
import statistics
from collections import defaultdict
from datetime import datetime

import psutil
import trio
from msgspec import Struct
from msgspec.structs import asdict
from quart import Response

from sandrun.accounts.scopes import ACCOUNT, ADMIN
from sandrun.api import sse
from sandrun.api.bodies import read_object
from sandrun.api.context import caller, services
from sandrun.api.models.processes import Container, containers
from sandrun.api.models.reservations import Held, held
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.clock import moment
from sandrun.models.fairness import Weights
from sandrun.models.resident import Resident

resource = Resource("System")

_METRICS_SECONDS = 2
_STREAM_SECONDS = 600  # then the caller connects again, and its credential is checked again


class Disk(Struct):
    total_bytes: int
    used_bytes: int
    free_bytes: int


class ModelDisk(Disk):
    model_path: str


class Queue(Struct):
    depth: int
    avg_wait_ms: int


class Memory(Struct):
    total_mb: int
    used_mb: int


class System(Struct):
    disk: ModelDisk
    queues: dict[str, Queue]
    containers: list[Container]
    model_memory: Memory
    cpu_percent: float
    jobs_running: int
    jobs_waiting: int


class Glance(Struct):
    timestamp: datetime
    gpu_memory: Memory | None
    active_reservation: Held | None


def _system() -> System:
    models, jobs = services().models, services().jobs
    groups: defaultdict[str, list[Resident]] = defaultdict(list)
    for resident in models.supervisor.residents.values():
        groups[
            models.catalogue.category_name(resident.model.category_id) or resident.model.name
        ].append(resident)
    queues = {
        name: Queue(
            sum(each.queue.waiting for each in group),
            round(1000 * statistics.fmean([wait for each in group for wait in each.waits] or [0])),
        )
        for name, group in groups.items()
    }
    folder = models.catalogue.folder
    return System(
        ModelDisk(*shutil.disk_usage(folder), str(folder)),
        queues,
        containers(),
        Memory(models.supervisor.budget_mb, models.supervisor.used_mb),
        psutil.cpu_percent(),
        jobs.running,
        jobs.waiting,
    )


def _glance() -> Glance:
    """A GPU's use is the estimate for its model, or all of it while a job has it."""
    models = services().models
    placed = [each.placement for each in models.supervisor.residents.values() if each.has_room]
    of_jobs = [
        g
        for g in models.gpus.gpus
        if not (models.gpus.is_free(g) or any(g in p.gpus for p in placed))
    ]
    used = sum(each.vram_mb for each in placed) + sum(gpu.model.vram_mb for gpu in of_jobs)
    total = sum(gpu.model.vram_mb for gpu in models.gpus.gpus)
    memory = Memory(total, min(used, total)) if models.gpus.gpus else None
    return Glance(moment(services().accounts.now()), memory, held())


@resource.route("GET", "/api/user/disk", scope=ACCOUNT, answer=Disk)
async def disk() -> Response:
    """The filesystem that holds the models."""
    return reply(Disk(*shutil.disk_usage(services().models.catalogue.folder)))


@resource.route("GET", "/api/admin/system", scope=ADMIN, answer=System)
async def system() -> Response:
    """The disk, the queues and the loaded models."""
    return reply(_system())


@resource.route("GET", "/api/user/events", scope=ACCOUNT, answer={sse.EVENTS: str})
async def system_events() -> Response:
    """`metrics` every two seconds, and `reservations_changed`. It ends after ten minutes.

    An admin's metrics also hold all of `/api/admin/system`.
    """

    async def produce(send: sse.Send) -> None:
        with services().models.bus.listen(caller().owner) as happenings:
            for _ in range(_STREAM_SECONDS // _METRICS_SECONDS):
                more = asdict(_system()) if caller().admin else {}
                send(sse.event(asdict(_glance()) | more, "metrics"))
                with trio.move_on_after(_METRICS_SECONDS):
                    async for name in happenings:
                        send(sse.event({}, name))  # browsers drop an event without data
                    return

    return await sse.events(produce, lambda _: b"")


@resource.route("GET", "/api/admin/settings", scope=ADMIN, answer=Weights)
async def queue_settings() -> Response:
    """The weights of the models' queue, and its timeout."""
    return reply(services().models.fairness.weights)


@resource.route("PUT", "/api/admin/settings", scope=ADMIN, body=Weights, answer=Weights)
async def change_queue_settings() -> Response:
    """Change the given settings."""
    return reply(services().models.fairness.change(await read_object()))
