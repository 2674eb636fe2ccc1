"""A stream of frames, stored under one subject in messages that NATS takes."""

import struct
from collections.abc import AsyncIterator
from enum import IntEnum

from sandrun.config import MB
from sandrun.errors import VerificationError
from sandrun.pool import names
from sandrun.pool.jetstream import JetStream

_HEAD = struct.Struct("<BI")
_NUMBER = struct.Struct("<I")
_MESSAGE_BYTES = MB // 2
_FRAME_BYTES = 32 * MB


class Kind(IntEnum):
    BRIEF = 1
    RECORD = 2
    STDOUT = 3
    STDERR = 4
    OUTCOME = 5
    BYTES = 6
    """Of the inputs, or of the outputs."""

    END = 7


class TapeWriter:
    def __init__(self, jetstream: JetStream, subject: str) -> None:
        self.first_at = 0
        self._jetstream = jetstream
        self._subject = subject
        self._buffer = bytearray()
        self._sent = 0

    async def write(self, kind: Kind, data: bytes = b"") -> None:
        self._buffer += _HEAD.pack(kind, len(data)) + data
        while len(self._buffer) >= _MESSAGE_BYTES or (kind == Kind.END and self._buffer):
            await self.flush()

    async def flush(self) -> None:
        if piece := bytes(self._buffer[:_MESSAGE_BYTES]):
            at = await self._jetstream.add(self._subject, _NUMBER.pack(self._sent) + piece)
            del self._buffer[: len(piece)]
            self.first_at, self._sent = self.first_at or at, self._sent + 1


class TapeReader:
    def __init__(self, jetstream: JetStream, subject: str, after: int, most_bytes: int) -> None:
        """It begins behind the message with the number `after`."""
        self.has_ended = False
        self._jetstream = jetstream
        self._subject = subject
        self._after = after
        self._room = most_bytes
        self._buffer = bytearray()
        self._had = 0

    async def frames(self) -> AsyncIterator[tuple[int, bytes]]:
        """Yields those that are there by now. Raises VerificationError, or UnavailableError."""
        while not self.has_ended:
            if (frame := self._take()) is not None:
                self.has_ended = frame[0] == Kind.END
                yield frame
            elif stored := await self._jetstream.next(names.DATA, self._subject, self._after):
                self._after = stored.seq
                self._room -= len(stored.data)
                if self._room < 0:
                    raise VerificationError("it sent more than the job can have made")
                if stored.data[: _NUMBER.size] == _NUMBER.pack(self._had):  # else it came twice
                    self._buffer += stored.data[_NUMBER.size :]
                    self._had += 1
            else:
                return

    def _take(self) -> tuple[int, bytes] | None:
        if len(self._buffer) < _HEAD.size:
            return None
        kind, size = _HEAD.unpack_from(self._buffer)
        if size > _FRAME_BYTES:
            raise VerificationError("it sent a frame that is too long")
        if len(self._buffer) < (end := _HEAD.size + size):
            return None
        data = bytes(self._buffer[_HEAD.size : end])
        del self._buffer[:end]
        return kind, data
