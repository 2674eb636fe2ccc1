"""Reads a sandbox's cgroup, through the descriptors that the launcher opened."""

import os


class Meter:
    def __init__(self, version: int, gauges: dict[str, int]) -> None:
        self._version = version
        self._gauges = gauges
        self._cpu_before = 0.0
        self._alarmed = False

    @property
    def alarm(self) -> int | None:
        """On v1, becomes readable when memory runs out. v2 kills the whole group by itself."""
        return self._gauges.get("alarm")

    def _number(self, gauge: str, key: bytes | None = None) -> int:
        words = os.pread(self._gauges[gauge], 4096, 0).split()
        return int(words[0 if key is None else words.index(key) + 1])

    def zero(self) -> None:
        """Leaves out the CPU time so far, which went into making the sandbox."""
        self._cpu_before += self.cpu_seconds()

    def cpu_seconds(self) -> float:
        if self._version == 1:
            return self._number("cpu") / 1e9 - self._cpu_before
        return self._number("cpu", b"usage_usec") / 1e6 - self._cpu_before

    def peak_bytes(self) -> int | None:
        return self._number("peak") if "peak" in self._gauges else None

    def hit_task_limit(self) -> bool:
        return self._number("tasks", b"max") > 0

    def ran_out_of_memory(self) -> bool:
        if self._version == 2:
            return self._number("oom", b"oom") > 0
        if not self._alarmed:
            try:
                os.eventfd_read(self._gauges["alarm"])
            except BlockingIOError:
                return False
            # The alarm also rings when a group above runs out, which isn't this job's doing.
            self._alarmed = self._number("peak") >= 0.9 * self._number("limit")
        return self._alarmed
