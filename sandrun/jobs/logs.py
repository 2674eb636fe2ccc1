"""A job's two streams, kept as exact bytes, and the order in which they arrived.

The order is a list of marks. A mark holds the sizes that both streams had when stdout went on
after stderr. So from one mark to the next, all stdout came before all stderr.
"""

import codecs
import hashlib
import struct
from collections.abc import Iterator
from typing import Self

from sandrun.config import MB
from sandrun.errors import UnavailableError
from sandrun.sandbox.plan import Stream
from sandrun.storage.spool import Spool

STREAMS: tuple[Stream, Stream] = ("stdout", "stderr")
STREAM_BYTES = 10 * MB
_MARK = struct.Struct("<II")
_MARKS = 100_000  # beyond them no byte is lost, only the order between the streams


class LogWriter:
    def __init__(self, spool: Spool, job_id: str) -> None:
        self.truncated = False
        self._files = {stream: spool.writer(job_id, stream) for stream in STREAMS}
        self._digests = {stream: hashlib.sha256() for stream in STREAMS}
        self._order = spool.writer(job_id, "order")
        self._room = dict.fromkeys(STREAMS, STREAM_BYTES)
        self._last: Stream = "stdout"
        for stream, file in self._files.items():  # a job that is resumed goes on where it was
            if size := spool.size(job_id, stream):
                file.size, self._room[stream], self._last = size, STREAM_BYTES - size, stream
                for chunk in spool.chunks(job_id, stream, 0, size):
                    self._digests[stream].update(chunk)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for file in (*self._files.values(), self._order):
            file.close()

    def write(self, stream: Stream, data: bytes) -> bool:
        """Returns whether any of it was kept."""
        file = self._files[stream]
        size_before, kept = file.size, data[: self._room[stream]]
        try:
            if kept:
                self._mark(stream)
                file.write(kept)
            self._room[stream] -= len(kept)
        except UnavailableError:
            self._room = dict.fromkeys(STREAMS, 0)
            kept = kept[: file.size - size_before]
        self._digests[stream].update(kept)
        self.truncated |= len(kept) < len(data)
        return bool(kept)

    def _mark(self, stream: Stream) -> None:
        if (self._last, stream) == ("stderr", "stdout") and self._order.size < _MARKS * _MARK.size:
            self._order.write(_MARK.pack(*(file.size for file in self._files.values())))
        self._last = stream

    def digests(self) -> dict[Stream, str]:
        return {stream: digest.hexdigest() for stream, digest in self._digests.items()}


def stored_digests(spool: Spool, job_id: str) -> dict[Stream, str]:
    digests = {}
    for stream in STREAMS:
        with open(spool.open(job_id, stream), "rb") as file:
            digests[stream] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


class LogReader:
    """A position in a job's logs. It holds nothing, so a slow reader costs the job nothing."""

    def __init__(self, spool: Spool, job_id: str, only: Stream | None = None) -> None:
        self._spool = spool
        self._id = job_id
        self._only = only
        self._read = dict.fromkeys(STREAMS, 0)
        self._order_read = 0

    def unread_bytes(self) -> int:
        streams = [self._only] if self._only else STREAMS
        return sum(self._spool.size(self._id, stream) - self._read[stream] for stream in streams)

    def read(self) -> Iterator[tuple[Stream, bytes]]:
        """Yields what has been written by now and not yet read, in order of arrival."""
        sizes = tuple(self._spool.size(self._id, stream) for stream in STREAMS)
        marks = b""
        if self._only is None:
            fresh = self._spool.size(self._id, "order") - self._order_read
            marks = self._spool.read(
                self._id, "order", self._order_read, fresh - fresh % _MARK.size
            )
            self._order_read += len(marks)
        for mark in _MARK.iter_unpack(marks + _MARK.pack(*sizes)):
            for stream, end in zip(STREAMS, mark, strict=True):
                if self._only in (None, stream):
                    start = self._read[stream]
                    for chunk in self._spool.chunks(self._id, stream, start, end - start):
                        self._read[stream] += len(chunk)
                        yield stream, chunk


class TextDecoder:
    """Decodes both streams across the borders of chunks. Invalid UTF-8 becomes U+FFFD."""

    def __init__(self) -> None:
        decoder = codecs.getincrementaldecoder("utf-8")
        self._decoders = {stream: decoder("replace") for stream in STREAMS}

    def decode(self, stream: Stream, chunk: bytes) -> str:
        """An empty chunk marks the stream's end."""
        return self._decoders[stream].decode(chunk, final=not chunk)
