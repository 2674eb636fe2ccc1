"""The scheduler as a whole. Counts and costs are the caller's own; an admin's are everyone's."""

import math
import time
from datetime import datetime
from typing import Any

import trio
from msgspec import Struct
from quart import Response

from sandrun import __version__
from sandrun.api import sse
from sandrun.api.agents.tasks import instant
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource

resource = Resource("Tasks")

_READ = "tasks:read"
_STREAM_SECONDS = 3600  # then the caller connects again, and its credential is checked again


class Slots(Struct):
    total: int
    busy: int
    available: int

    @classmethod
    def now(cls) -> "Slots":
        workers = services().agents.scheduler.workers
        busy = sum(worker.task is not None for worker in workers)
        return cls(len(workers), busy, len(workers) - busy)


class TaskCounts(Struct):
    total: int
    running: int
    queued: int
    success: int
    failed: int


class SchedulerHealth(Struct, rename="camel"):
    status: str
    uptime: float
    version: str
    workers: Slots
    tasks: TaskCounts
    total_cost: float


class SchedulerStats(Struct, rename="camel"):
    total: int
    by_status: dict[str, int]
    total_cost: float
    queue_size: int
    active_workers: int
    available_workers: int
    avg_duration_ms: int
    estimated_wait_ms: int
    total_budget_limit: float


class Slot(Struct, rename="camel"):
    name: str
    path: str
    branch: str
    busy: bool
    current_task: str | None
    uptime: int
    task_count: int


class RoundEntry(Struct, rename="camel"):
    id: str
    round_number: int
    task_ids: list[str]
    analysis: dict[str, Any]
    created_at: datetime


def _uptime() -> float:
    return round(time.monotonic() - services().modules.started_at, 2)


@resource.route("GET", "/api/health", scope=_READ, answer=SchedulerHealth)
async def scheduler_health() -> Response:
    """The workers, and the caller's tasks in sum."""
    by_status, cost, _ = services().agents.tasks.totals(caller())
    counts = [by_status[status] for status in ("running", "pending", "success", "failed")]
    tasks = TaskCounts(sum(by_status.values()), *counts)
    return reply(SchedulerHealth("ok", _uptime(), __version__, Slots.now(), tasks, cost))


@resource.route("GET", "/api/stats", scope=_READ, answer=SchedulerStats)
async def scheduler_stats() -> Response:
    """The same in detail, with the wait that a new task can expect."""
    agents, slots = services().agents, Slots.now()
    by_status, cost, average_ms = agents.tasks.totals(caller())
    waiting = agents.scheduler.queue.waiting
    return reply(
        SchedulerStats(
            total=sum(by_status.values()),
            by_status=by_status,
            total_cost=cost,
            queue_size=waiting,
            active_workers=slots.busy,
            available_workers=slots.available,
            avg_duration_ms=average_ms,
            estimated_wait_ms=average_ms
            * math.ceil((waiting + (not slots.available)) / slots.total),
            total_budget_limit=services().settings.task_total_budget or 0,
        )
    )


@resource.route("GET", "/api/workers", scope=_READ, answer=list[Slot])
async def list_workers() -> Response:
    """The worker slots. With a repository, `path` tells an admin where their branches are."""
    agents, principal = services().agents, caller()
    repository = agents.attempts.repository
    path = str(repository.folder) if repository and principal.admin else ""
    return reply(
        [
            Slot(
                name=worker.name,
                path=path,
                branch=worker.name if repository else "",
                busy=(task := worker.task) is not None,
                current_task=task.id if task and principal.may_see(task.owner) else None,
                uptime=int(_uptime()),
                task_count=worker.finished,
            )
            for worker in agents.scheduler.workers
        ]
    )


@resource.route("GET", "/api/events", scope=_READ, answer={sse.EVENTS: str})
async def task_events() -> Response:
    """`task_queued`, `task_progress` and `task_final` of the caller's tasks, for an hour."""
    bus, principal = services().agents.scheduler.bus, caller()

    async def produce(send: sse.Send) -> None:
        with bus.listen(principal.owner) as happenings:
            send(b": listening\n\n")
            for _ in range(_STREAM_SECONDS // sse.PING_SECONDS):
                with trio.move_on_after(sse.PING_SECONDS):
                    async for owner, event in happenings:
                        if principal.may_see(owner):
                            send(sse.event(event))
                    return
                send(b"event: ping\ndata: \n\n")  # named, so that `onmessage` gets only JSON

    return await sse.events(produce, lambda _: b"")


@resource.route("GET", "/api/evolution/log", scope=_READ, answer=list[RoundEntry])
async def evolution_log() -> Response:
    """An analysis of each round of the caller's tasks, the oldest first."""
    return reply(
        [
            RoundEntry(
                r.id, int(1000 * r.created_at), r.task_ids, r.analysis, instant(r.created_at)
            )
            for r in services().agents.rounds.seen_by(caller())
        ]
    )
