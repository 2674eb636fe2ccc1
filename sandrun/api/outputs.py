"""The files that a job made."""

from collections.abc import AsyncIterator

from quart import Response, request

from sandrun.api.context import front, query
from sandrun.api.problems import Problem
from sandrun.api.replies import as_attachment, reply, stream, type_of
from sandrun.api.routes import Binary, Resource
from sandrun.api.shapes import OutputList
from sandrun.api.status import KeepQuery
from sandrun.api.tarball import tarball
from sandrun.errors import NotFoundError
from sandrun.jobs.desk import Desk
from sandrun.jobs.record import Output, Record

resource = Resource("Outputs", any_origin=True)

_GZIP = "application/gzip"


@resource.route(
    "GET", "/outputs/<job_id>", scope="jobs:read", anonymous=True, answer=OutputList, errors=[404]
)
async def outputs(job_id: str) -> Response:
    """The files that a job made."""
    jobs = front().jobs
    record = jobs.get(job_id)
    return reply(OutputList.of(record, jobs.stores.of(record).outputs(job_id)))


@resource.route(
    "GET",
    "/download/<job_id>",
    "/download/<job_id>/",
    scope="jobs:read",
    anonymous=True,
    query=KeepQuery,
    answer={_GZIP: Binary},
    errors=[404, 409],
)
async def download_all(job_id: str) -> Response:
    """All outputs as tar.gz."""
    jobs = front().jobs
    record = jobs.get_ended(job_id)
    return _archive(jobs, record, jobs.stores.of(record).outputs(job_id), "outputs")


@resource.route(
    "GET",
    "/download/<job_id>/<output:path>",
    "/outputs/<job_id>/<output:path>",
    scope="jobs:read",
    anonymous=True,
    query=KeepQuery,
    headers={"Range": "One range of a file's bytes."},
    answer={"*/*": Binary},
    statuses=[200, 206],
    errors=[404, 409, 416],
)
async def download(job_id: str, path: str) -> Response:
    """One output, or a folder of them as tar.gz.

    An anonymous job is erased a minute after its last output has been downloaded. A download with
    `keep` doesn't count.
    """
    jobs = front().jobs
    record = jobs.get_ended(job_id)
    if output := jobs.stores.of(record).output(job_id, path):
        return _file(jobs, record, output)
    folder = path.removesuffix("/")
    if beneath := jobs.stores.of(record).outputs(job_id, folder):
        return _archive(jobs, record, beneath, folder)
    raise NotFoundError(f"the job has no output {path}", details="GET /outputs/JOB_ID lists them.")


def _archive(jobs: Desk, record: Record, members: list[Output], name: str) -> Response:
    chunks = _noting(
        jobs, record.id, _counted(members), tarball(jobs.stores.of(record).spool, record, members)
    )
    return as_attachment(stream(chunks, _GZIP), f"{name}.tar.gz")


def _file(jobs: Desk, record: Record, output: Output) -> Response:
    job_id, spool = record.id, jobs.stores.of(record).spool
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
        for chunk in spool.chunks(job_id, "outputs", output.start + start, stop - start):
            yield chunk

    whole = _counted([output] if stop - start == output.size else [])
    chunks = _noting(jobs, job_id, whole, content())
    response = stream(chunks, type_of(output.path), 206 if partial else 200)
    response.headers.update(
        {"Content-Length": stop - start, "Accept-Ranges": "bytes", "ETag": etag}
    )
    if partial:
        response.headers["Content-Range"] = f"bytes {start}-{stop - 1}/{output.size}"
    return as_attachment(response, output.path)


def _counted(outputs: list[Output]) -> list[Output]:
    return [] if query(KeepQuery).keep else outputs


async def _noting(
    jobs: Desk, job_id: str, whole: list[Output], chunks: AsyncIterator[bytes]
) -> AsyncIterator[bytes]:
    """Notes the download just before its last chunk: a caller that has it all hangs up at once."""
    held = b""
    async for chunk in chunks:
        yield held
        held = chunk
    jobs.note_download(job_id, whole)
    yield held
