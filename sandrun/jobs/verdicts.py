"""Judges one case by how its program ended and what it printed."""

import hashlib
from typing import Literal, Self

from msgspec import Struct
from msgspec.structs import astuple

from sandrun.sandbox.plan import Ending, Termination

Verdict = Literal["accepted", "wrong_answer", "time_limit", "memory_limit", "runtime_error"]

_BY_TERMINATION: dict[Termination, Verdict] = {
    "timeout": "time_limit",
    "cpu_limit": "time_limit",
    "memory_limit": "memory_limit",
    "signaled": "runtime_error",
    "exited": "runtime_error",
}


def _plain_ends(text: bytes) -> bytes:
    return text.rstrip().replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _digest(text: bytes) -> str:
    return hashlib.sha256(b"\n".join(line.rstrip() for line in text.split(b"\n"))).hexdigest()


class Expected(Struct, frozen=True):
    """All that is kept of an expected output."""

    line_ends: int
    sha256: str

    @classmethod
    def of(cls, text: str) -> Self:
        plain = _plain_ends(text.encode())
        return cls(plain.count(b"\n"), _digest(plain))

    def is_met_by(self, printed: bytes) -> bool:
        plain = _plain_ends(printed)
        # Counting is quick; splitting millions of lines would hold up the service.
        return plain.count(b"\n") == self.line_ends and _digest(plain) == self.sha256


def judge(ending: Ending, expected: Expected | None, printed: bytes | None) -> Verdict | None:
    """`printed` is None if it was too much to keep. A case that was cut short has no verdict."""
    if not ending.succeeded:
        return _BY_TERMINATION.get(ending.termination)
    if expected is None or (printed is not None and expected.is_met_by(printed)):
        return "accepted"
    return "wrong_answer"


class CaseVerdict(Struct, frozen=True):
    name: str
    verdict: Verdict | None = None
    exit_code: int | None = None
    signal: str | None = None
    cpu_seconds: float = 0
    memory_peak_bytes: int = 0
    wall_time_ms: float = 0
    stdout_sha256: str | None = None


class CaseResult(CaseVerdict, frozen=True):
    stdout: str = ""
    """Its beginning, and likewise of stderr."""

    stderr: str = ""

    def without_text(self) -> CaseVerdict:
        return CaseVerdict(*astuple(self)[: len(CaseVerdict.__struct_fields__)])
