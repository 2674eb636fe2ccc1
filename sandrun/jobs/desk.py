"""What the routes ask about jobs. One host answers it, and so does a pool's gateway."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import trio

from sandrun.accounts.principal import Principal
from sandrun.errors import ConflictError
from sandrun.jobs.follower import Follower
from sandrun.jobs.job import Job
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Output, Record
from sandrun.jobs.store import Stores
from sandrun.sandbox.plan import Stream


class Desk(ABC):
    """An unknown id raises NotFoundError."""

    def __init__(self, stores: Stores, quota: Quota, worker_id: str) -> None:
        self.worker_id = worker_id
        self.stores = stores
        self.quota = quota
        self.draining = False
        self.observers: list[Callable[[Record], None]] = []
        """Each is told of every job that ends."""

        self._live: dict[str, Job] = {}

    @property
    @abstractmethod
    def waiting(self) -> int:
        """Jobs that wait for their packages, a GPU or their turn."""

    @property
    @abstractmethod
    def running(self) -> int: ...

    @property
    @abstractmethod
    def places(self) -> int:
        """How many can run at once."""

    @abstractmethod
    async def open(self, principal: Principal, job_id: str) -> None:
        """Comes first. Another owner's job looks like none; for an anonymous one its id will do."""

    @abstractmethod
    def queue_position(self, job_id: str) -> int | None: ...

    @abstractmethod
    async def stop(self, job_id: str) -> Record:
        """Returns its last state."""

    @abstractmethod
    async def delete(self, job_id: str) -> Record:
        """Stops the job and erases it, even if the caller is cancelled. Returns its last state."""

    @abstractmethod
    def note_download(self, job_id: str, outputs: Iterable[Output]) -> None: ...

    def get(self, job_id: str) -> Record:
        job = self._live.get(job_id)
        return self.stores.get(job_id) if job is None else job.record

    def live(self, job_id: str) -> Job | None:
        return self._live.get(job_id)

    def get_ended(self, job_id: str) -> Record:
        record = self.get(job_id)
        if record.ending is None:
            raise ConflictError(
                f"the job is still {record.status}",
                details="GET /status/JOB_ID?wait=60 waits for its end.",
            )
        return record

    async def wait(self, job_id: str, seconds: float) -> Record:
        """Returns the record when the job has ended, or as it is after `seconds`."""
        job = self._live.get(job_id)
        if job is None:
            return self.stores.get(job_id)
        if seconds:
            with trio.move_on_after(seconds):
                await job.over.wait()
        return job.record

    def follow(self, job_id: str, only: Stream | None = None) -> Follower:
        record = self.get(job_id)
        return Follower(record, self._live.get(job_id), self.stores.of(record).spool, only)
