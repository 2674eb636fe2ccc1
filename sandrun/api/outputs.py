"""The files that a job made."""

import mimetypes
import re
from collections.abc import AsyncIterator
from urllib.parse import quote

from quart import Blueprint, Response, request

from sandrun.api.context import services
from sandrun.api.replies import BYTES, reply, stream
from sandrun.api.shapes import OutputList, Problem
from sandrun.api.tarball import tarball
from sandrun.errors import NotFoundError
from sandrun.jobs.record import Output, Record
from sandrun.jobs.service import Jobs

blueprint = Blueprint("outputs", __name__)


@blueprint.get("/outputs/<job_id>")
async def outputs(job_id: str) -> Response:
    jobs = services().jobs
    return reply(OutputList.of(jobs.get(job_id), jobs.store.outputs(job_id)))


@blueprint.get("/download/<job_id>")
@blueprint.get("/download/<job_id>/")
async def download_all(job_id: str) -> Response:
    jobs = services().jobs
    return _archive(jobs, jobs.get_ended(job_id), jobs.store.outputs(job_id), "outputs")


@blueprint.get("/download/<job_id>/<output:path>")
@blueprint.get("/outputs/<job_id>/<output:path>")
async def download(job_id: str, path: str) -> Response:
    jobs = services().jobs
    record = jobs.get_ended(job_id)
    if output := jobs.store.output(job_id, path):
        return _file(jobs, job_id, output)
    folder = path.removesuffix("/")
    if beneath := jobs.store.outputs(job_id, folder):
        return _archive(jobs, record, beneath, folder)
    raise NotFoundError(f"the job has no output {path}", details="GET /outputs/JOB_ID lists them.")


def _archive(jobs: Jobs, record: Record, members: list[Output], name: str) -> Response:
    chunks = _noting(jobs, record.id, members, tarball(jobs.store.spool, record, members))
    return _as_attachment(stream(chunks, "application/gzip"), f"{name}.tar.gz")


def _file(jobs: Jobs, job_id: str, output: Output) -> Response:
    etag = f'"{output.sha256}"'
    wanted = request.range if request.headers.get("If-Range", etag) == etag else None
    partial = wanted is not None and wanted.units == "bytes" and len(wanted.ranges) == 1
    start, stop = 0, output.size
    if wanted is not None and partial:
        first, last = wanted.ranges[0]
        start, stop = first if first >= 0 else max(stop + first, 0), min(last or stop, stop)
        if start >= stop:
            refusal = reply(Problem(f"the range lies outside the file's {output.size} bytes"), 416)
            refusal.headers["Content-Range"] = f"bytes */{output.size}"
            return refusal

    async def content() -> AsyncIterator[bytes]:
        for chunk in jobs.store.spool.chunks(job_id, "outputs", output.start + start, stop - start):
            yield chunk

    chunks = _noting(jobs, job_id, [output] if stop - start == output.size else [], content())
    kind, encoding = mimetypes.guess_type(f"/{output.path}")
    response = stream(chunks, BYTES if encoding else kind or BYTES, 206 if partial else 200)
    response.headers.update(
        {"Content-Length": stop - start, "Accept-Ranges": "bytes", "ETag": etag}
    )
    if partial:
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{output.size}"
    return _as_attachment(response, output.path)


async def _noting(
    jobs: Jobs, job_id: str, whole: list[Output], chunks: AsyncIterator[bytes]
) -> AsyncIterator[bytes]:
    """Notes the download just before its last chunk: a caller that has it all hangs up at once."""
    held = b""
    async for chunk in chunks:
        yield held
        held = chunk
    jobs.expiry.note_download(job_id, whole)
    yield held


def _as_attachment(response: Response, path: str) -> Response:
    name = path.rpartition("/")[2]
    plain = re.sub(r"[^\w .,+=@()-]", "_", name, flags=re.ASCII)
    exact = "" if plain == name else f"; filename*=UTF-8''{quote(name, safe='')}"
    response.headers["Content-Disposition"] = f'attachment; filename="{plain}"{exact}'
    response.headers["Content-Security-Policy"] = "sandbox; default-src 'none'"
    return response
