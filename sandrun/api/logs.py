"""What a job has printed: so far, or as it happens."""

from collections.abc import AsyncIterator
from typing import Literal

import msgspec
from msgspec import Struct
from quart import Blueprint, Response, request, websocket

from sandrun.api import replies
from sandrun.api.context import query, services
from sandrun.api.shapes import Accepted, JobStatus, StatusFrame, TextFrame
from sandrun.jobs.follower import Follower
from sandrun.jobs.logs import LogReader
from sandrun.sandbox.plan import Stream

blueprint = Blueprint("logs", __name__)

_FORMATS = {replies.JSON: "json", "text/plain": "text"}
_GOING_AWAY = 1001


class LogQuery(Struct):
    stream: Stream | None = None
    follow: bool = False


class SocketQuery(Struct):
    format: Literal["text", "json"] = "text"


@blueprint.get("/logs/<job_id>")
async def logs(job_id: str) -> Response:
    jobs, asked = services().jobs, query(LogQuery)
    content_type = replies.BYTES if asked.stream else replies.TEXT
    if asked.follow:
        follower = jobs.follow(job_id, asked.stream)
        return replies.stream(_live(follower, exact=asked.stream is not None), content_type)
    record = jobs.get(job_id)
    if asked.stream is None and _format() == "json":
        return replies.reply_with_logs(Accepted(record.id, record.status), record)
    reader = LogReader(jobs.store.spool, job_id, asked.stream)
    if asked.stream:
        pieces = (chunk for _, chunk in reader.read())
    else:
        pieces = (text.encode() for text in replies.log_text(reader, record.ending is not None))
    return replies.reply_pieces(pieces, reader.unread_bytes(), content_type)


def _format() -> str:
    named = (_FORMATS.get(kind.partition(";")[0]) for kind, q in request.accept_mimetypes if q)
    return next(filter(None, named), services().settings.logs_default_format)


async def _live(follower: Follower, *, exact: bool) -> AsyncIterator[bytes]:
    if exact:
        async for piece in follower.chunks():
            if piece is not None:
                yield piece[1]
    else:
        async for text in follower.texts():
            if text is not None:
                yield text[1].encode()


@blueprint.websocket("/logs/<job_id>/stream")
@blueprint.websocket("/stream/<job_id>")
async def socket(job_id: str) -> None:
    jobs, typed = services().jobs, query(SocketQuery).format == "json"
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
