"""The bytes that belong to jobs: a few flat, append-only files each, under names of our making.

No name that a caller or a job chose ever becomes a path on the host.
"""

import errno
import os
import threading
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self, get_args

from sandrun.errors import NotFoundError, UnavailableError

Part = Literal["upload", "inputs", "stdout", "stderr", "order", "outputs"]
PARTS: tuple[Part, ...] = get_args(Part)
CHUNK = 1 << 18


class Spool:
    def __init__(self, directory: Path, capacity: int) -> None:
        self._directory = str(directory)
        self.capacity = capacity
        self._lock = threading.Lock()  # archives are unpacked in threads
        self._sizes = Counter({file.name: file.stat().st_size for file in directory.iterdir()})
        self.used = self._sizes.total()

    def check_room(self) -> None:
        """Raises UnavailableError if new uploads have to wait. Accepted jobs may still write."""
        if self.used >= self.capacity:
            raise _full()

    def size(self, job_id: str, part: Part) -> int:
        return self._sizes[f"{job_id}.{part}"]

    def size_of(self, job_id: str) -> int:
        return sum(self.size(job_id, part) for part in PARTS)

    def writer(self, job_id: str, part: Part) -> "Writer":
        return Writer(self, f"{job_id}.{part}")

    def open(self, job_id: str, part: Part) -> int:
        """Returns a descriptor for reading. A part that nothing was written to is empty."""
        return os.open(
            self.path(f"{job_id}.{part}") if self.size(job_id, part) else os.devnull, os.O_RDONLY
        )

    def read(self, job_id: str, part: Part, start: int, size: int) -> bytes:
        return b"".join(self.chunks(job_id, part, start, size))

    def chunks(self, job_id: str, part: Part, start: int, size: int) -> Iterator[bytes]:
        """Holds nothing open in between, so that a slow reader keeps no erased job in memory."""
        for offset in range(start, start + size, CHUNK):
            try:
                fd = os.open(self.path(f"{job_id}.{part}"), os.O_RDONLY)
            except FileNotFoundError:
                raise NotFoundError("the job has been erased") from None
            try:
                chunk = os.pread(fd, min(CHUNK, start + size - offset), offset)
            finally:
                os.close(fd)
            yield chunk

    def remove(self, job_id: str, *parts: Part) -> None:
        """Removes the given parts, or else all."""
        for part in parts or PARTS:
            self._remove(f"{job_id}.{part}")

    def keep_only(self, job_ids: Container[str]) -> None:
        for name in list(self._sizes):
            if name.partition(".")[0] not in job_ids:
                self._remove(name)

    def _remove(self, name: str) -> None:
        with self._lock:
            if name not in self._sizes:
                return
            self.used -= self._sizes.pop(name)
        with suppress(FileNotFoundError):
            os.unlink(self.path(name))

    def path(self, name: str) -> str:
        return f"{self._directory}/{name}"

    def count(self, name: str, size: int) -> None:
        with self._lock:
            self._sizes[name] += size
            self.used += size


class Writer:
    """Appends to one part, which it creates with the first byte."""

    def __init__(self, spool: Spool, name: str) -> None:
        self.size = 0
        self._spool = spool
        self._name = name
        self._fd: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def write(self, data: bytes) -> None:
        """Raises UnavailableError if the filesystem is full; `size` then says what was kept."""
        try:
            while data:
                if self._fd is None:
                    flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
                    self._fd = os.open(self._spool.path(self._name), flags, 0o600)
                    self._spool.count(self._name, 0)
                written = os.write(self._fd, data)
                self._spool.count(self._name, written)
                self.size += written
                data = data[written:]
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise _full() from error

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None


def _full() -> UnavailableError:
    return UnavailableError("the service's storage is full", retry_after=60)
