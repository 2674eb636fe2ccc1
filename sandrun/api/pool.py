"""A pool's workers, as its gateway sees them."""

from typing import cast

from msgspec import Struct
from quart import Response

from sandrun.api.context import caller, front
from sandrun.api.replies import reply
from sandrun.api.routes import PUBLIC, Resource
from sandrun.pool.desk import PoolDesk

resource = Resource("Pool", any_origin=True)


class WorkerInfo(Struct):
    worker_id: str
    endpoint: str | None
    is_healthy: bool
    problem: str | None
    active_jobs: int
    max_concurrent_jobs: int
    languages: list[str]
    gpus: int


class PoolInfo(Struct):
    total_workers: int
    healthy_workers: int
    total_jobs: int
    queued_jobs: int
    workers: list[WorkerInfo]


@resource.route("GET", "/pool", scope=PUBLIC, answer=PoolInfo)
async def pool() -> Response:
    """The workers, and the jobs that have not expired. Only an admin is told the endpoints."""
    desk = cast(PoolDesk, front().jobs)
    workers = [
        WorkerInfo(
            worker_id=member.listing.worker_id,
            endpoint=member.listing.endpoint if caller().admin else None,
            is_healthy=member.problem is None,
            problem=member.problem,
            active_jobs=len(desk.board.runs_of(member.name)),
            max_concurrent_jobs=member.listing.max_concurrent_jobs,
            languages=member.offer.languages if member.offer else [],
            gpus=len(member.offer.described.gpus) if member.offer else 0,
        )
        for member in desk.members.by_name.values()
    ]
    healthy = sum(worker.is_healthy for worker in workers)
    return reply(PoolInfo(len(workers), healthy, len(desk.board.jobs), desk.waiting, workers))
