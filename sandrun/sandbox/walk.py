"""Opens what a finished job left in /work, without ever following a path that it could shape.

Each name is opened relative to its directory's descriptor, as O_PATH and O_NOFOLLOW, which has no
effect even on a FIFO. Only what then proves to be a regular file or a directory is read.
"""

import os
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from sandrun.sandbox.sandbox import Sandbox


class Found:
    """A directory entry, pinned by its descriptor."""

    def __init__(self, sandbox: Sandbox, pin: int) -> None:
        self._sandbox = sandbox
        self._pin = pin
        status = os.fstat(pin)
        self.size = status.st_size
        self.is_file = stat.S_ISREG(status.st_mode)
        self.is_directory = stat.S_ISDIR(status.st_mode)
        self.is_link = stat.S_ISLNK(status.st_mode)
        self.executable = bool(status.st_mode & stat.S_IXUSR)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[int]:
        """Opens a regular file or a directory for reading, whatever its mode."""
        assert self.is_file or self.is_directory
        pinned = f"/proc/self/fd/{self._pin}"
        if not os.access(pinned, os.R_OK | os.X_OK if self.is_directory else os.R_OK):
            await self._sandbox.unlock(self._pin)
        fd = os.open(pinned, os.O_RDONLY)
        try:
            yield fd
        finally:
            os.close(fd)

    @contextmanager
    def child(self, name: str) -> Iterator["Found"]:
        """Pins an entry of this directory, which must be open."""
        pin = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=self._pin)
        try:
            yield Found(self._sandbox, pin)
        finally:
            os.close(pin)


def work_directory(sandbox: Sandbox) -> Found:
    return Found(sandbox, sandbox.work)
