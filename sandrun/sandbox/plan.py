"""What a sandbox is told to run, and what it tells of the end."""

import marshal
import os
import signal
from typing import Literal

from msgspec import Struct

from sandrun.config import Settings
from sandrun.formats.entry import Entry
from sandrun.sandbox.protocol import Size

Stream = Literal["stdout", "stderr"]
Termination = Literal[
    "exited",
    "signaled",
    "timeout",
    "cpu_limit",
    "memory_limit",
    "cancelled",
    "build_failed",
    "interrupted",
    "internal_error",
]


class Limits(Struct, frozen=True):
    timeout: float
    memory_mb: int
    cpu_seconds: float
    storage_mb: int

    @classmethod
    def of(cls, settings: Settings, kind: str) -> "Limits":
        """From the four settings whose names begin with `kind`."""
        return cls(*(getattr(settings, f"{kind}_{field}") for field in cls.__struct_fields__))

    def reached(self, termination: Termination) -> str | None:
        """Names the limit that this termination stands for, if it stands for one."""
        return {
            "timeout": f"its timeout of {self.timeout:g} s",
            "cpu_limit": f"its limit of {self.cpu_seconds:g} CPU-seconds",
            "memory_limit": f"its limit of {self.memory_mb} MB of memory",
        }.get(termination)

    @property
    def size(self) -> Size:
        return Size(self.memory_mb, self.storage_mb)


class Plan(Struct, frozen=True):
    command: list[str]
    variables: dict[str, str] = {}
    warm: bool = False
    """Runs `command`, which is then [python, script, *arguments], in the waiting interpreter."""

    entries: list[Entry] = []
    """A directory comes before what it holds."""

    stdin: tuple[int, int] = (0, 0)
    """Offset and size in the bundle."""

    def pack(self) -> bytes:
        """For guest/start.py, whose interpreter has no msgspec and may be another version."""
        entries = [(e.path, e.kind, e.offset, e.size, e.executable, e.target) for e in self.entries]
        return marshal.dumps((self.command, self.variables, self.warm, entries, self.stdin), 4)


class Ending(Struct, frozen=True, omit_defaults=True):
    termination: Termination
    exit_code: int | None = None
    """As a shell gives it: 128 plus the number of a fatal signal."""

    signal: str | None = None
    cpu_seconds: float = 0
    memory_peak_bytes: int = 0
    wall_seconds: float = 0
    hit_storage_limit: bool = False
    hit_task_limit: bool = False

    @property
    def succeeded(self) -> bool:
        return self.termination == "exited" and self.exit_code == 0

    @property
    def wall_time_ms(self) -> float:
        return round(self.wall_seconds * 1000, 3)


def read_wait_status(status: int) -> tuple[int, str | None]:
    """Returns the exit code, and the name of the fatal signal if there was one."""
    if not os.WIFSIGNALED(status):
        return os.WEXITSTATUS(status), None
    number = os.WTERMSIG(status)
    try:
        return 128 + number, signal.Signals(number).name
    except ValueError:
        return 128 + number, f"SIG{number}"
