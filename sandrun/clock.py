"""Time that can be stored, and that tests can drive with trio's MockClock."""

import time
from datetime import UTC, datetime

import trio


def moment(seconds: float) -> datetime:
    return datetime.fromtimestamp(int(seconds), UTC)


def moment_or_none(seconds: float | None) -> datetime | None:
    return None if seconds is None else moment(seconds)


class Clock:
    """Unix time, as of its creation, advancing with trio's clock."""

    def __init__(self) -> None:
        self._offset = time.time() - trio.current_time()

    def now(self) -> float:
        return self._offset + trio.current_time()
