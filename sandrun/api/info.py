"""What the service says about itself."""

from msgspec import Struct
from quart import Response

from sandrun import __version__
from sandrun.api import pages
from sandrun.api.context import caller, front
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import ANY, PUBLIC, Resource
from sandrun.config import Settings
from sandrun.errors import UnavailableError

resource = Resource("Service", any_origin=True)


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


@resource.route("GET", "/", scope=PUBLIC, unmetered=True, answer={JSON: About, pages.HTML: str})
async def about() -> Response:
    """The service's name and limits, or the web page for a caller that prefers HTML."""
    response = pages.page() if pages.wants_page() else reply(_about(front().settings))
    response.vary.add("Accept")
    return response


def _about(settings: Settings) -> About:
    limits = (
        f"{settings.quota_cpu_seconds_per_minute:g} CPU-sec/min, "
        f"{settings.anonymous_memory_mb}MB RAM, {settings.anonymous_timeout / 60:.3g} min timeout"
    )
    return About(
        service="sandrun",
        status="running",
        description="Runs uploaded code in a sandbox and signs the result",
        privacy="Anonymous jobs stay in memory and are erased after download",
        limits=limits,
        version=__version__,
    )


@resource.route("GET", "/health", scope=PUBLIC, unmetered=True, answer=Health, errors=[503])
async def health() -> Response:
    """Whether jobs can be run, and the worker's id."""
    jobs = front().jobs
    document = Health("healthy", jobs.worker_id, jobs.waiting, jobs.running, jobs.places)
    try:
        front().intake.check_health()
    except UnavailableError as error:
        document.status = "draining" if jobs.draining else "unhealthy"
        document.error, document.retry_after = error.message, error.retry_after
        response = reply(document, error.status)
        response.headers["Retry-After"] = str(error.retry_after)
        return response
    return reply(document)


@resource.route("GET", "/stats", scope=ANY, anonymous=True, answer=Stats)
async def stats() -> Response:
    """The caller's quota, and the load."""
    jobs, principal = front().jobs, caller()
    used = round(jobs.quota.cpu.total(principal.owner), 3)
    limit = None if principal.admin else float(jobs.quota.terms(principal).cpu_seconds_per_minute)
    refusal = front().intake.refusal(principal)
    own = OwnQuota(
        used=used,
        limit=limit,
        available=None if limit is None else round(max(limit - used, 0.0), 3),
        active_jobs=jobs.quota.active[principal.owner],
        can_submit=refusal is None,
        reason="" if refusal is None else refusal.reason or refusal.message,
    )
    return reply(Stats(own, Load(jobs.waiting, jobs.running)))
