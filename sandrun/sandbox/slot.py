"""Lets several instances share a host. Each holds a numbered slot, and with it a block of uids."""

import fcntl
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sandrun.errors import SandboxError, SetupError

LOCKS = Path("/run/sandrun/slots")
SLOTS = 256
UIDS = 8192


class Slot:
    """Held until the process ends, however it ends.

    `first_uid` itself is the API process's. Of a slot's block, the first uid is that of its fork
    servers, and the others are lent to jobs.
    """

    def __init__(self, first_uid: int) -> None:
        LOCKS.mkdir(parents=True, exist_ok=True)
        self._locks = os.open(LOCKS / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        for number in range(SLOTS):
            if self._lock(number):
                break
        else:
            raise SetupError(f"{SLOTS} instances of sandrun already run on this host; stop one")
        self.number = number
        self.base_uid = first_uid + 1 + number * UIDS
        self._free = deque(range(1, UIDS))

    def _lock(self, number: int) -> bool:
        try:
            fcntl.lockf(self._locks, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, number)
        except (BlockingIOError, PermissionError):
            return False
        return True

    @contextmanager
    def borrow(self, number: int) -> Iterator[bool]:
        """Holds another slot meanwhile, if no instance does. Yields whether it does hold it."""
        held = self._lock(number)
        try:
            yield held
        finally:
            if held and number != self.number:
                fcntl.lockf(self._locks, fcntl.LOCK_UN, 1, number)

    def lend_uid(self) -> int:
        """Returns the uid, as an offset from `base_uid`, that has been unused for longest."""
        if not self._free:
            raise SandboxError("every job uid is in use")
        return self._free.popleft()

    def return_uid(self, offset: int) -> None:
        self._free.append(offset)
