"""Jobs that the service runs on a caller's behalf, within that caller's quota."""

from collections.abc import AsyncIterator, Callable, Container, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from sandrun.accounts.principal import Principal
from sandrun.errors import NotFoundError, UnavailableError
from sandrun.formats.manifest import Manifest
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.intake import Intake
from sandrun.jobs.record import Output, Record
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store
from sandrun.sandbox.plan import Stream


@dataclass(frozen=True)
class Ended:
    record: Record
    store: Store

    def printed(self, stream: Stream, most: int = 1 << 30) -> bytes:
        """Its end, if it is longer."""
        size = self.store.spool.size(self.record.id, stream)
        return self.store.spool.read(self.record.id, stream, max(size - most, 0), min(size, most))

    @property
    def outputs(self) -> list[Output]:
        return self.store.outputs(self.record.id)

    def read(self, output: Output) -> bytes:
        return self.store.spool.read(self.record.id, "outputs", output.start, output.size)

    def file(self, path: str) -> bytes | None:
        output = self.store.output(self.record.id, path)
        return None if output is None else self.read(output)

    @property
    def last_words(self) -> str:
        return self.printed("stderr", 1000).decode(errors="replace").strip() or str(
            self.record.error
        )


class Errands:
    def __init__(self, intake: Intake, jobs: Jobs) -> None:
        self._intake = intake
        self._jobs = jobs

    @asynccontextmanager
    async def run(
        self,
        principal: Principal,
        manifest: Manifest,
        files: Mapping[str, bytes],
        *,
        archive: bytes | None = None,
        allowance: Allowance | None = None,
        executable: Container[str] = (),
        keep: bool = False,
        on_end: Callable[[Record], None] = lambda _: None,
        **more: object,
    ) -> AsyncIterator[Ended]:
        """The job is erased afterwards, unless it has ended and is to be kept.

        `on_end` is told of its last state even if the caller is cancelled.
        """
        intake, jobs = self._intake, self._jobs
        with intake.draft(principal, None, allowance) as draft:
            job = await intake.in_thread(
                lambda: draft.from_files(manifest, files, archive, executable)
            )
            record = intake.accept(principal, None, draft, job, lambda _: None, **more)
        try:
            record = await jobs.wait(record.id, float("inf"))
            if record.ending is None or record.ending.termination == "interrupted":
                raise UnavailableError("the service is shutting down")
            yield Ended(record, jobs.stores.of(record))
        finally:
            if not keep or record.ending is None:
                with suppress(NotFoundError, UnavailableError):
                    record = await jobs.delete(record.id)
            on_end(record)
