"""A job's state, its receipt, and its end on request."""

from typing import Annotated

from msgspec import Meta, Struct
from quart import Response

from sandrun.api.context import front, query
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import JobStatus
from sandrun.formats.envelope import Envelope

resource = Resource("Jobs", any_origin=True)


class WaitQuery(Struct):
    wait: Annotated[float, Meta(ge=0, le=86_400)] | None = None


class KeepQuery(Struct):
    keep: bool = False


@resource.route(
    "GET",
    "/status/<job_id>",
    scope="jobs:read",
    anonymous=True,
    query=WaitQuery,
    answer=JobStatus,
    errors=[404],
)
async def status(job_id: str) -> Response:
    """A job's state and result.

    `wait` holds the answer until the job has ended, for that many seconds at most.
    """
    jobs = front().jobs
    return reply(JobStatus.of(await jobs.wait(job_id, query(WaitQuery).wait or 0), jobs))


@resource.route(
    "GET",
    "/receipt/<job_id>",
    scope="jobs:read",
    anonymous=True,
    answer=Envelope,
    errors=[404, 409],
)
async def receipt(job_id: str) -> Response:
    """The signed receipt of a job that has ended."""
    jobs = front().jobs
    store = jobs.stores.of(jobs.get_ended(job_id))
    return Response(store.receipt(job_id) + b"\n", content_type=JSON)


@resource.route(
    "DELETE",
    "/jobs/<job_id>",
    scope="jobs:write",
    anonymous=True,
    query=KeepQuery,
    answer=JobStatus,
    errors=[404],
)
async def delete(job_id: str) -> Response:
    """Stop a job and erase it.

    With `keep`, its logs, outputs and receipt stay until they expire.
    """
    jobs = front().jobs
    end = jobs.stop if query(KeepQuery).keep else jobs.delete
    return reply(JobStatus.of(await end(job_id), jobs))
