"""Follows a job. After a lost connection it goes on where it was."""

import base64
import hashlib
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

from sandrun.client.transport import Patience, Transport
from sandrun.errors import SandrunError, UnreachableError
from sandrun.formats.verify import Receipt

STREAMS = ("stdout", "stderr")


class Events:
    """Yields ("stdout" or "stderr", bytes), and ("status", b"") whenever `job` is new.

    ("restart", b"") says that a pool has begun the job anew, and that all output so far is void.
    """

    def __init__(self, transport: Transport, path: str) -> None:
        self.job: dict[str, Any] = {}
        self._transport = transport
        self._path = path
        self._ended = False
        self._had: Counter[str] = Counter()
        self._digests = {stream: hashlib.sha256() for stream in STREAMS}

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        patience = Patience(self._transport.max_wait)
        while True:
            try:
                for event in self._from_the_start():
                    patience = Patience(self._transport.max_wait)
                    yield event
                if self._ended:
                    return
                raise UnreachableError(f"{self._transport.url} hung up before the job's end")
            except UnreachableError as error:
                if not self.job:
                    raise
                patience.wait_out(error)

    def _from_the_start(self) -> Iterator[tuple[str, bytes]]:
        seen: Counter[str] = Counter()
        with self._transport.open("GET", self._path) as response:
            for frame in map(_frame, lines(response.iter_bytes())):
                if (kind := frame.get("type")) in STREAMS:
                    data = base64.b64decode(frame["data"])
                    fresh = data[max(self._had[kind] - seen[kind], 0) :]
                    seen[kind] += len(data)
                    self._had[kind] += len(fresh)
                    self._digests[kind].update(fresh)
                    if fresh:
                        yield kind, fresh
                elif "job" in frame:
                    is_anew = frame["job"].get("attempt", 1) != self.job.get("attempt", 1)
                    self.job, self._ended = frame["job"], kind == "end"
                    if is_anew and self._had.total():
                        self._had, seen = Counter(), Counter()
                        self._digests = {stream: hashlib.sha256() for stream in STREAMS}
                        yield "restart", b""
                    yield "status", b""

    def check(self, receipt: Receipt) -> None:
        """Holds all that was yielded against the receipt."""
        for stream, digest in self._digests.items():
            receipt.check_stream(stream, digest.hexdigest())
        receipt.check_status(self.job)


def lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A last line without its end was cut off, and is dropped."""
    rest = b""
    for chunk in chunks:
        *whole, rest = (rest + chunk).split(b"\n")
        yield from whole


def _frame(line: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(line))
    except (ValueError, TypeError):
        raise SandrunError("the server doesn't answer as sandrun does") from None
