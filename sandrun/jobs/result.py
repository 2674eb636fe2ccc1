"""How a job ended, and that put into words."""

import logging
from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from sandrun.errors import SandrunError
from sandrun.jobs.record import Output
from sandrun.sandbox.plan import Ending, Limits, Stream, Termination
from sandrun.sandbox.protocol import INODES

log = logging.getLogger(__name__)

_SENTENCES: dict[Termination, str] = {
    "exited": "The job exited with code {ending.exit_code}.",
    "signaled": "The job was killed by {ending.signal}.",
    "timeout": "The job was stopped at its timeout of {limits.timeout:g} s.",
    "cpu_limit": "The job was stopped at its cpu_seconds limit of {limits.cpu_seconds:g} s.",
    "memory_limit": "The job was stopped at its memory_mb limit of {limits.memory_mb} MB, "
    "which includes its files.",
    "cancelled": "The job was cancelled.",
    "interrupted": "The job was interrupted because the service stopped; submit it again.",
    "internal_error": "The service failed to run the job.",
}


def explain(ending: Ending, limits: Limits, tasks: int) -> str | None:
    if ending.succeeded:
        return None
    sentences = [_SENTENCES[ending.termination].format(ending=ending, limits=limits)]
    if ending.hit_storage_limit:
        sentences.append(
            f"It had reached its storage limit of {limits.storage_mb} MB or {INODES:,} files."
        )
    if ending.hit_task_limit:
        sentences.append(f"It had reached its task limit of {tasks} processes and threads.")
    return " ".join(sentences)


class Result(Struct):
    ending: Ending
    outputs: list[Output] = []
    streams: dict[Stream, str] | None = None
    """Their digests, unless these have to be read from the spool."""

    error: str | None = None
    """Where the ending doesn't explain itself."""

    @classmethod
    def of_failure(cls, error: Exception, ending: Ending | None = None) -> Self:
        """Of the service's own. `ending` holds what the job had used by then."""
        ending = replace(ending or Ending("exited"), termination="internal_error")
        if not isinstance(error, SandrunError):
            log.error("a job ended as internal_error", exc_info=error)
            return cls(ending)
        return cls(ending, error=f"{_SENTENCES['internal_error']} The cause: {error.message}.")
