"""Erases finished jobs when their time has come, and what the quotas remember of an address."""

from collections.abc import Iterable
from contextlib import suppress

import trio

from sandrun.clock import Clock
from sandrun.errors import UnavailableError
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Output, Record
from sandrun.jobs.store import Store

AFTER_DOWNLOAD = 60
AFTER_FAILURE = 300
AFTER_SUCCESS = 3600


class Expiry:
    def __init__(self, store: Store, quota: Quota, clock: Clock) -> None:
        self._store = store
        self._quota = quota
        self._clock = clock

    def deadline_for(self, record: Record) -> float:
        return self._clock.now() + (AFTER_FAILURE if record.status == "failed" else AFTER_SUCCESS)

    def note_download(self, job_id: str, outputs: Iterable[Output]) -> None:
        with suppress(UnavailableError):  # the later deadline stands
            if self._store.mark_downloaded(job_id, outputs):
                self._store.set_expiry(job_id, self._clock.now() + AFTER_DOWNLOAD)

    async def run(self) -> None:
        """No deadline is set nearer than AFTER_DOWNLOAD, so none falls within a sleep."""
        while True:
            pause: float = AFTER_DOWNLOAD
            with suppress(UnavailableError):
                while upcoming := self._store.next_to_expire():
                    job_id, expires_at = upcoming
                    if (left := expires_at - self._clock.now()) > 0.001:
                        pause = min(pause, left)
                        break
                    self._store.erase(job_id)
                    await trio.lowlevel.checkpoint()
                self._quota.forget_the_past()
            await trio.sleep(pause)
