"""What the service says about itself."""

from msgspec import Struct
from quart import Blueprint, Response

from sandrun import __version__
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.errors import UnavailableError

blueprint = Blueprint("info", __name__)


class About(Struct):
    service: str
    status: str
    description: str
    privacy: str
    limits: str
    version: str


class Health(Struct, omit_defaults=True):
    status: str
    worker_id: str
    queue_length: int
    active_jobs: int
    workers: int
    error: str | None = None
    retry_after: int | None = None


class OwnQuota(Struct):
    used: float
    limit: float | None
    available: float | None
    active_jobs: int
    can_submit: bool
    reason: str


class Load(Struct):
    queue_length: int
    active_jobs: int


class Stats(Struct):
    your_quota: OwnQuota
    system: Load


@blueprint.get("/")
async def about() -> Response:
    settings = services().settings
    limits = (
        f"{settings.quota_cpu_seconds_per_minute:g} CPU-sec/min, "
        f"{settings.anonymous_memory_mb}MB RAM, {settings.anonymous_timeout / 60:.3g} min timeout"
    )
    return reply(
        About(
            service="sandrun",
            status="running",
            description="Runs uploaded code in a sandbox and signs the result",
            privacy="Jobs stay in memory and are erased after download",
            limits=limits,
            version=__version__,
        )
    )


@blueprint.get("/health")
async def health() -> Response:
    jobs = services().jobs
    workers = services().settings.worker_count
    document = Health("healthy", jobs.worker_id, jobs.waiting, jobs.queue.serving, workers)
    try:
        services().intake.check_health()
    except UnavailableError as error:
        document.status = "draining" if jobs.draining else "unhealthy"
        document.error, document.retry_after = error.message, error.retry_after
        response = reply(document, error.status)
        response.headers["Retry-After"] = str(error.retry_after)
        return response
    return reply(document)


@blueprint.get("/stats")
async def stats() -> Response:
    jobs, principal = services().jobs, caller()
    used = round(jobs.quota.cpu.total(principal.owner), 3)
    limit = None if principal.admin else float(services().settings.quota_cpu_seconds_per_minute)
    refusal = services().intake.refusal(principal)
    own = OwnQuota(
        used=used,
        limit=limit,
        available=None if limit is None else round(max(limit - used, 0.0), 3),
        active_jobs=jobs.quota.active[principal.owner],
        can_submit=refusal is None,
        reason="" if refusal is None else refusal.reason or refusal.message,
    )
    return reply(Stats(own, Load(jobs.waiting, jobs.queue.serving)))
