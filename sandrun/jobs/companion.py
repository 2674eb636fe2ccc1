"""Lets a higher layer take part in a job's life, without the core knowing what for."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Protocol

import trio

from sandrun.jobs.record import Record

if TYPE_CHECKING:
    from sandrun.jobs.job import Job

MOST_RESUMES = 50


class Companion(Protocol):
    async def attend(self, job: "Job", channel: trio.SocketStream) -> None:
        """Talks to the program, which has the other end as descriptor 3, until that has ended."""

    def may_resume(self, record: Record) -> bool:
        """Whether a job that the service's end interrupted is to run again."""

    def outputs(self, record: Record) -> Mapping[str, Iterable[bytes]]:
        """Further outputs, which the receipt then covers."""
