"""Writes answers: documents whole, and logs as a stream once they are large."""

import mimetypes
import re
from collections.abc import AsyncIterator, Iterable, Iterator
from urllib.parse import quote

import msgspec
import trio
from quart import Response

from sandrun.api.context import front
from sandrun.jobs.logs import STREAMS, LogReader, TextDecoder
from sandrun.jobs.record import Record
from sandrun.sandbox.plan import Stream
from sandrun.storage.spool import CHUNK

JSON = "application/json"
TEXT = "text/plain; charset=utf-8"
BYTES = "application/octet-stream"

_PIECES_IN_A_BATCH = 256


def reply(document: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(document) + b"\n", status, content_type=JSON)


def stream(chunks: AsyncIterator[bytes], content_type: str, status: int = 200) -> Response:
    # nginx would otherwise hold the stream back.
    return Response(chunks, status, {"X-Accel-Buffering": "no"}, content_type=content_type)


def type_of(path: str) -> str:
    kind, encoding = mimetypes.guess_type(f"/{path}")
    return BYTES if encoding else kind or BYTES


def as_attachment(response: Response, path: str) -> Response:
    """For a stranger's file, which must never run as a page of this origin."""
    name = path.rpartition("/")[2]
    plain = re.sub(r"[^\w .,+=@()-]", "_", name, flags=re.ASCII)
    exact = "" if plain == name else f"; filename*=UTF-8''{quote(name, safe='')}"
    response.headers["Content-Disposition"] = f'attachment; filename="{plain}"{exact}'
    response.headers["Content-Security-Policy"] = "sandbox; default-src 'none'"
    return response


def reply_pieces(pieces: Iterable[bytes], about_bytes: int, content_type: str) -> Response:
    if about_bytes <= CHUNK // 16:
        return Response(b"".join(pieces), content_type=content_type)
    return stream(_batches(pieces), content_type)


async def _batches(pieces: Iterable[bytes]) -> AsyncIterator[bytes]:
    batch = bytearray()
    for count, piece in enumerate(pieces, 1):
        batch += piece
        if len(batch) >= CHUNK:
            yield bytes(batch)
            batch.clear()
        elif count % _PIECES_IN_A_BATCH == 0:
            await trio.lowlevel.checkpoint()
    yield bytes(batch)


def log_text(reader: LogReader, ended: bool) -> Iterator[str]:
    """While the job runs, the first bytes of a character wait for the rest."""
    decoder = TextDecoder()
    for name, chunk in reader.read():
        yield decoder.decode(name, chunk)
    if ended:
        yield from (decoder.decode(name, b"") for name in STREAMS)


def reply_with_logs(document: object, record: Record) -> Response:
    """Adds `stdout` and `stderr` to a document without ever holding them whole."""
    spool, ended = front().jobs.stores.of(record).spool, record.ending is not None
    readers: dict[Stream, LogReader] = {name: LogReader(spool, record.id, name) for name in STREAMS}

    def pieces() -> Iterator[bytes]:
        yield msgspec.json.encode(document).removesuffix(b"}")
        for name, reader in readers.items():
            yield b',"%b":"' % name.encode()
            yield from (msgspec.json.encode(text)[1:-1] for text in log_text(reader, ended))
            yield b'"'
        yield b"}\n"

    return reply_pieces(pieces(), sum(reader.unread_bytes() for reader in readers.values()), JSON)
