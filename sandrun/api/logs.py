"""What a job has printed: so far, or as it happens."""

from collections.abc import AsyncIterator
from typing import Literal

import msgspec
from msgspec import Struct
from quart import Response, request, websocket

from sandrun.api import replies
from sandrun.api.context import front, query
from sandrun.api.routes import WEBSOCKET, Binary, Resource
from sandrun.api.shapes import Accepted, BytesFrame, JobLogs, JobStatus, StatusFrame, TextFrame
from sandrun.jobs.desk import Desk
from sandrun.jobs.follower import Follower
from sandrun.jobs.logs import LogReader
from sandrun.sandbox.plan import Stream

resource = Resource("Logs", any_origin=True)

_FORMATS = {replies.JSON: "json", "text/plain": "text"}
_GOING_AWAY = 1001
_LINES = "application/x-ndjson"


class LogQuery(Struct):
    stream: Stream | None = None
    follow: bool = False


class SocketQuery(Struct):
    format: Literal["text", "json"] = "text"


@resource.route(
    "GET",
    "/logs/<job_id>",
    scope="jobs:read",
    anonymous=True,
    query=LogQuery,
    answer={"text/plain": str, replies.JSON: JobLogs, replies.BYTES: Binary},
    errors=[404],
)
async def logs(job_id: str) -> Response:
    """What a job has printed.

    Both streams come as text, or apart for `Accept: application/json`. `stream` gives one of them
    as exact bytes, and `follow` goes on until the job ends.
    """
    jobs, asked = front().jobs, query(LogQuery)
    content_type = replies.BYTES if asked.stream else replies.TEXT
    if asked.follow:
        follower = jobs.follow(job_id, asked.stream)
        return replies.stream(_live(follower, exact=asked.stream is not None), content_type)
    record = jobs.get(job_id)
    if asked.stream is None and _format() == "json":
        return replies.reply_with_logs(Accepted(record.id, record.status), record)
    reader = LogReader(jobs.stores.of(record).spool, job_id, asked.stream)
    if asked.stream:
        pieces = (chunk for _, chunk in reader.read())
    else:
        pieces = (text.encode() for text in replies.log_text(reader, record.ending is not None))
    return replies.reply_pieces(pieces, reader.unread_bytes(), content_type)


def _format() -> str:
    named = (_FORMATS.get(kind.partition(";")[0]) for kind, q in request.accept_mimetypes if q)
    return next(filter(None, named), front().settings.logs_default_format)


async def _live(follower: Follower, *, exact: bool) -> AsyncIterator[bytes]:
    if exact:
        async for piece in follower.chunks():
            if piece is not None:
                yield piece[1]
    else:
        async for text in follower.texts():
            if text is not None:
                yield text[1].encode()


@resource.route(
    "GET",
    "/events/<job_id>",
    scope="jobs:read",
    anonymous=True,
    answer={_LINES: BytesFrame},
    errors=[404],
)
async def events(job_id: str) -> Response:
    """Follow a job from its start to its end, one JSON frame to a line.

    `stdout` and `stderr` frames hold exact bytes, in order of arrival. `status` frames, and the
    last one, `end`, hold the status document as `job`.
    """
    jobs = front().jobs
    return replies.stream(_frames(jobs.follow(job_id), jobs), _LINES)


async def _frames(follower: Follower, jobs: Desk) -> AsyncIterator[bytes]:
    def line(frame: BytesFrame | StatusFrame) -> bytes:
        return msgspec.json.encode(frame) + b"\n"

    async for piece in follower.chunks():
        if piece is None:
            yield line(StatusFrame("status", JobStatus.of(follower.record, jobs)))
        else:
            yield line(BytesFrame(*piece))
    if follower.record.ending is not None:
        yield line(StatusFrame("end", JobStatus.of(follower.record, jobs)))


@resource.route(
    WEBSOCKET,
    "/logs/<job_id>/stream",
    "/stream/<job_id>",
    scope="jobs:read",
    anonymous=True,
    query=SocketQuery,
    answer={"text/plain": str, replies.JSON: TextFrame},
    errors=[404],
)
async def socket(job_id: str) -> None:
    """A WebSocket with all that a job prints.

    With `format=json` the frames are those of `/events`, but `data` is text.
    """
    jobs, typed = front().jobs, query(SocketQuery).format == "json"
    follower = jobs.follow(job_id)
    await websocket.accept()
    async for text in follower.texts():
        if text is not None:
            await websocket.send(_json(TextFrame(*text)) if typed else text[1])
        elif typed:
            await websocket.send(_json(StatusFrame("status", JobStatus.of(follower.record, jobs))))
    if follower.record.ending is None:
        await websocket.close(_GOING_AWAY, "the service is shutting down")
    elif typed:
        await websocket.send(_json(StatusFrame("end", JobStatus.of(follower.record, jobs))))


def _json(frame: TextFrame | StatusFrame) -> str:
    return msgspec.json.encode(frame).decode()
