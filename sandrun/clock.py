"""Time that can be stored, and that tests can drive with trio's MockClock."""

import time

import trio


class Clock:
    """Unix time, as of its creation, advancing with trio's clock."""

    def __init__(self) -> None:
        self._offset = time.time() - trio.current_time()

    def now(self) -> float:
        return self._offset + trio.current_time()
