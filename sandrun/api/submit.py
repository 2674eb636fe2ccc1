"""The two ways to hand in a job: a form, or JSON."""

import math

import trio
from quart import Blueprint, Response, request

from sandrun.api.bodies import read_form, read_json
from sandrun.api.context import caller, query, services
from sandrun.api.replies import reply, reply_with_logs
from sandrun.api.shapes import Accepted, JobStatus
from sandrun.api.status import WaitQuery
from sandrun.errors import BadRequestError
from sandrun.jobs.record import Record
from sandrun.jobs.submission import Draft, Submission

blueprint = Blueprint("submit", __name__)

_KEY_LENGTH = 255
_QUICK_JSON_BYTES = 1 << 13  # takes less time to read than a thread takes to start


@blueprint.post("/submit")
async def submit() -> Response:
    intake, key, wait = services().intake, _idempotency_key(), query(WaitQuery).wait
    with intake.draft(caller(), key) as draft:
        record = intake.accept(caller(), key, draft, await _read_form_job(draft))
    if wait is None:
        return reply(Accepted(record.id, record.status))
    return await _result(record, wait, key)


@blueprint.post("/run")
async def run() -> Response:
    intake, key, wait = services().intake, _idempotency_key(), query(WaitQuery).wait
    with intake.draft(caller(), key) as draft:
        record = intake.accept(caller(), key, draft, await _read_json_job(draft))
    return await _result(record, math.inf if wait is None else wait, key)


async def _read_form_job(draft: Draft) -> Submission:
    parts, manifest = await read_form(draft)
    return await services().intake.in_thread(lambda: draft.from_form(parts, manifest))


async def _read_json_job(draft: Draft) -> Submission:
    body = await read_json()
    if len(body) <= _QUICK_JSON_BYTES:
        return draft.from_json(body)
    return await services().intake.in_thread(lambda: draft.from_json(body))


def _idempotency_key() -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None and not 0 < len(key) <= _KEY_LENGTH:
        raise BadRequestError(f"Idempotency-Key must have 1 to {_KEY_LENGTH} characters")
    return key


async def _result(record: Record, seconds: float, key: str | None) -> Response:
    jobs = services().jobs
    try:
        record = await jobs.wait(record.id, seconds)
    except trio.Cancelled:
        if key is None:  # the caller has left, and could never learn the job's id
            await jobs.delete(record.id)
        raise
    return reply_with_logs(JobStatus.of(record, jobs), record)
