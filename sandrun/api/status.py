"""A job's state, its receipt, and its end on request."""

from typing import Annotated

from msgspec import Meta, Struct
from quart import Blueprint, Response

from sandrun.api.context import query, services
from sandrun.api.replies import JSON, reply
from sandrun.api.shapes import JobStatus

blueprint = Blueprint("status", __name__)


class WaitQuery(Struct):
    wait: Annotated[float, Meta(ge=0, le=86_400)] | None = None


@blueprint.get("/status/<job_id>")
async def status(job_id: str) -> Response:
    jobs = services().jobs
    return reply(JobStatus.of(await jobs.wait(job_id, query(WaitQuery).wait or 0), jobs))


@blueprint.get("/receipt/<job_id>")
async def receipt(job_id: str) -> Response:
    jobs = services().jobs
    return Response(jobs.store.receipt(jobs.get_ended(job_id).id) + b"\n", content_type=JSON)


@blueprint.delete("/jobs/<job_id>")
async def delete(job_id: str) -> Response:
    jobs = services().jobs
    return reply(JobStatus.of(await jobs.delete(job_id), jobs))
