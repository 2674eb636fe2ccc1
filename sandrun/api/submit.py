"""The two ways to hand in a job: a form, or JSON."""

import math
from typing import Annotated

import trio
from msgspec import Meta, Struct
from quart import Response, request

from sandrun.api.bodies import FORM, read_form, read_json
from sandrun.api.context import caller, front, query
from sandrun.api.replies import JSON, reply, reply_with_logs
from sandrun.api.routes import Binary, Resource
from sandrun.api.shapes import Accepted, JobResult, JobStatus
from sandrun.api.status import WaitQuery
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import Manifest
from sandrun.jobs.record import Record
from sandrun.jobs.submission import Draft, Submission

resource = Resource("Jobs", any_origin=True)

_KEY_LENGTH = 255
_QUICK_JSON_BYTES = 1 << 13  # takes less time to read than a thread takes to start
_HEADERS = {"Idempotency-Key": "A repeat with the same key returns the first job."}
_ERRORS = (408, 409, 413, 429, 503)


class Upload(Struct):
    files: Annotated[list[Binary], Meta(description="One tar or zip, or plain files.")]
    manifest: Annotated[str, Meta(description="A manifest, in JSON. Else `job.json` counts.")] = ""


class RunRequest(Manifest, frozen=True, kw_only=True):
    code: str | None = None
    files: dict[str, str] | None = None


_RUN_REQUEST = Annotated[
    RunRequest,
    Meta(
        description="A manifest's fields, and the program as `code`, as `files`, or both.",
        examples=[{"code": "print(6 * 7)"}],
    ),
]


@resource.route(
    "POST",
    "/submit",
    scope="jobs:write",
    anonymous=True,
    query=WaitQuery,
    headers=_HEADERS,
    body={FORM: Upload},
    answer=Accepted,
    errors=_ERRORS,
)
async def submit() -> Response:
    """Upload a job.

    With `wait`, the answer is that of `/run`.
    """
    intake, key, wait = front().intake, _idempotency_key(), query(WaitQuery).wait
    with intake.draft(caller(), key) as draft:
        record = await intake.admit(caller(), key, draft, await _read_form_job(draft))
    if wait is None:
        return reply(Accepted(record.id, record.status))
    return await _result(record, wait, key)


@resource.route(
    "POST",
    "/run",
    scope="jobs:write",
    anonymous=True,
    query=WaitQuery,
    headers=_HEADERS,
    body={JSON: _RUN_REQUEST},
    answer=JobResult,
    errors=_ERRORS,
)
async def run() -> Response:
    """Run a job given as JSON, and wait for its result.

    The status is 200 even if the job fails. `wait` bounds the wait; the job then goes on.
    """
    intake, key, wait = front().intake, _idempotency_key(), query(WaitQuery).wait
    with intake.draft(caller(), key) as draft:
        record = await intake.admit(caller(), key, draft, await _read_json_job(draft))
    return await _result(record, math.inf if wait is None else wait, key)


async def _read_form_job(draft: Draft) -> Submission:
    parts, manifest = await read_form(draft)
    return await front().intake.in_thread(lambda: draft.from_form(parts, manifest))


async def _read_json_job(draft: Draft) -> Submission:
    body = await read_json()
    if len(body) <= _QUICK_JSON_BYTES:
        return draft.from_json(body)
    return await front().intake.in_thread(lambda: draft.from_json(body))


def _idempotency_key() -> str | None:
    key = request.headers.get("Idempotency-Key")
    if key is not None and not 0 < len(key) <= _KEY_LENGTH:
        raise BadRequestError(f"Idempotency-Key must have 1 to {_KEY_LENGTH} characters")
    return key


async def _result(record: Record, seconds: float, key: str | None) -> Response:
    jobs = front().jobs
    try:
        record = await jobs.wait(record.id, seconds)
    except trio.Cancelled:
        if key is None:  # the caller has left, and could never learn the job's id
            await jobs.delete(record.id)
        raise
    return reply_with_logs(JobStatus.of(record, jobs), record)
