"""Starting a module, and following its job."""

import time
from datetime import datetime
from itertools import islice
from typing import Annotated, Any, Self

import msgspec
import trio
from msgspec import Meta, Raw, Struct
from quart import Response, websocket

from sandrun.api.bodies import read_document
from sandrun.api.context import caller, query, services
from sandrun.api.replies import reply
from sandrun.api.routes import WEBSOCKET, Resource
from sandrun.api.shapes import Label
from sandrun.clock import moment, moment_or_none
from sandrun.config import MB
from sandrun.errors import BadRequestError, ConflictError, NotFoundError
from sandrun.modules.diary import LOGS, Status, status_of

resource = Resource("Modules' jobs")

PING_SECONDS = 30
_PAGE_BYTES = 16 * MB
Offset = Annotated[int, Meta(ge=0, le=2**40)]


class NewJob(Struct):
    module_id: Label
    inputs: dict[str, Any] | None = None
    settings: dict[str, Any] | None = None
    max_duration: Label | None = None


class ModuleJobBegun(Struct):
    id: str
    status: Status


class Brief(ModuleJobBegun):
    module: str
    module_id: str
    created_at: datetime
    started_at: datetime | None
    completed_at: datetime | None
    error: str | None

    @classmethod
    def of(cls, job_id: str, *more: object) -> Self:
        run, record = services().modules.diary.runs.get(job_id), services().jobs.get(job_id)
        status = status_of(record)
        timed_out = record.ending is not None and record.ending.termination == "timeout"
        error = f"It reached its max_duration of {run.seconds:g} s." if timed_out else None
        error = (run.failure or record.error) if status == "failed" else error
        times = (
            moment(record.submitted_at),
            moment_or_none(run.began_at),
            moment_or_none(record.finished_at),
        )
        return cls(job_id, status, run.module_id, run.module_id, *times, error, *more)


class ModuleJob(Brief):
    inputs: dict[str, Any]
    settings: dict[str, Any]
    max_duration: str | None
    checkpoint: dict[str, Any]
    result_count: int
    resumes: int


class JobsQuery(Struct):
    status: Status | None = None
    module_id: Label | None = None
    limit: Annotated[int, Meta(ge=1, le=500)] = 100
    offset: Offset = 0


class JobList(Struct):
    jobs: list[Brief]
    total: int


class EngineStatus(Struct):
    status: str
    uptime: str
    module_count: int
    jobs: list[Brief]


class Stopped(Struct):
    job_id: str
    status: Status


class AfterQuery(Struct):
    after: Offset | None = None


class LogsQuery(AfterQuery):
    limit: Annotated[int, Meta(ge=1, le=LOGS)] = 100


class LogEntry(Struct):
    id: int
    timestamp: datetime
    level: str
    message: str


class LogList(Struct):
    logs: list[LogEntry]


class ResultsQuery(Struct):
    limit: Annotated[int, Meta(ge=1, le=100_000)] = 1000
    offset: Offset = 0


class ResultEntry(Struct):
    id: int
    created_at: datetime
    data: Raw


class ResultList(Struct):
    results: list[ResultEntry]
    total: int


def _page(asked: JobsQuery) -> JobList:
    owner = None if caller().admin else caller().owner
    ids, total = services().modules.diary.page(
        owner, asked.status, asked.module_id, asked.limit, asked.offset
    )
    return JobList([Brief.of(each) for each in ids], total)


def _logs(job_id: str, after: int | None, limit: int) -> list[LogEntry]:
    rows = services().modules.diary.logs(job_id, after, limit)
    return [LogEntry(number, moment(at), level, text) for number, at, level, text in rows]


@resource.route("GET", "/status", scope="read", answer=EngineStatus)
async def engine_status() -> Response:
    """The service's state, and the caller's modules that run."""
    modules = services().modules
    hours, minutes = divmod(int(time.monotonic() - modules.started_at) // 60, 60)
    running = _page(JobsQuery(status="running")).jobs
    state = "draining" if services().jobs.draining else "running"
    return reply(EngineStatus(state, f"{hours}h {minutes}m", len(modules.registry.all()), running))


@resource.route(
    "POST", "/jobs", scope="jobs:write", body=NewJob, answer=ModuleJobBegun, errors=[404, 413, 503]
)
async def start_module() -> Response:
    """Start a module."""
    new, modules = await read_document(NewJob), services().modules
    try:
        modules.registry.get(new.module_id)
    except NotFoundError as error:
        raise BadRequestError(error.message, field="module_id") from None
    record = await modules.runs.start(
        caller(), new.module_id, new.inputs or {}, new.settings or {}, new.max_duration
    )
    return reply(ModuleJobBegun(record.id, status_of(record)))


@resource.route("GET", "/jobs", scope="jobs:read", query=JobsQuery, answer=JobList)
async def list_module_jobs() -> Response:
    """The caller's jobs of modules, the newest first. An admin gets everyone's."""
    return reply(_page(query(JobsQuery)))


@resource.route("GET", "/jobs/<job_id>", scope="jobs:read", answer=ModuleJob, errors=[404])
async def describe_module_job(job_id: str) -> Response:
    """A module's job. Its receipt and files are where those of any job are."""
    diary = services().modules.diary
    run, resumes = diary.runs.get(job_id), services().jobs.get(job_id).resumes
    more = (run.inputs, run.settings, run.max_duration, run.checkpoint)
    return reply(ModuleJob.of(job_id, *more, diary.count("results", job_id), resumes))


@resource.route(
    "POST", "/jobs/<job_id>/stop", scope="jobs:write", answer=Stopped, errors=[404, 409]
)
async def stop_module_job(job_id: str) -> Response:
    """Ask a module to end, kill it if it doesn't, and answer when it has."""
    jobs, modules = services().jobs, services().modules
    modules.diary.runs.get(job_id)
    if (job := jobs.live(job_id)) is None:
        raise ConflictError(f"the job has ended already, as {status_of(jobs.get(job_id))}")
    modules.attendant.stop(job)
    return reply(Stopped(job_id, status_of(await jobs.wait(job_id, float("inf")))))


@resource.route(
    "GET", "/jobs/<job_id>/logs", scope="jobs:read", query=LogsQuery, answer=LogList, errors=[404]
)
async def module_logs(job_id: str) -> Response:
    """The last entries of a module's log, or those `after` an id."""
    services().modules.diary.runs.get(job_id)
    asked = query(LogsQuery)
    return reply(LogList(_logs(job_id, asked.after, asked.limit)))


@resource.route(
    WEBSOCKET,
    "/jobs/<job_id>/logs/stream",
    scope="jobs:read",
    query=AfterQuery,
    answer=LogEntry,
    errors=[404],
)
async def module_log_socket(job_id: str) -> None:
    """A WebSocket with a module's log from its start, which closes when the job has ended.

    `{"type": "ping"}` comes every 30 seconds.
    """
    jobs, after = services().jobs, query(AfterQuery).after or 0
    services().modules.diary.runs.get(job_id)
    await websocket.accept()
    ping_at = trio.current_time() + PING_SECONDS
    while True:
        job = jobs.live(job_id)
        changed = job.changed if job else None  # taken first, so that nothing is slept through
        while entries := _logs(job_id, after, 100):
            for entry in entries:
                await websocket.send(msgspec.json.encode(entry).decode())
            after = entries[-1].id
        if changed is None:
            break
        with trio.move_on_at(ping_at):
            await changed.wait()
        if trio.current_time() >= ping_at:
            ping_at = trio.current_time() + PING_SECONDS
            await websocket.send('{"type": "ping"}')
    if jobs.draining:
        await websocket.close(1001, "the service is shutting down")


@resource.route(
    "GET",
    "/jobs/<job_id>/results",
    scope="jobs:read",
    query=ResultsQuery,
    answer=ResultList,
    errors=[404],
)
async def module_results(job_id: str) -> Response:
    """What a module has yielded so far. A page ends early at 16 MB."""
    diary, asked = services().modules.diary, query(ResultsQuery)
    diary.runs.get(job_id)
    entries, size = [], 0
    for number, at, data in islice(diary.results(job_id, asked.offset), asked.limit):
        if (size := size + len(data)) > _PAGE_BYTES:
            break
        entries.append(ResultEntry(number, moment(at), data))
    return reply(ResultList(entries, diary.count("results", job_id)))
