"""Erases finished jobs when their time has come, and what the quotas remember of an address."""

from collections.abc import Iterable
from contextlib import suppress

import trio

from sandrun.clock import Clock
from sandrun.errors import UnavailableError
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Output, Record
from sandrun.jobs.store import Store, Stores

AFTER_DOWNLOAD = 60
AFTER_FAILURE = 300
AFTER_SUCCESS = 3600


class Expiry:
    def __init__(self, stores: Stores, quota: Quota, clock: Clock, retention_days: float) -> None:
        self._stores = stores
        self._quota = quota
        self._clock = clock
        self._retention = retention_days * 86_400

    def deadline_for(self, record: Record) -> float:
        anonymous = AFTER_FAILURE if record.status == "failed" else AFTER_SUCCESS
        return self._clock.now() + (self._retention if record.kept else anonymous)

    def note_download(self, job_id: str, outputs: Iterable[Output]) -> None:
        """Only an anonymous job goes sooner for it."""
        with suppress(UnavailableError):  # the later deadline stands
            if self._stores.fleeting.mark_downloaded(job_id, outputs):
                self._stores.fleeting.set_expiry(job_id, self._clock.now() + AFTER_DOWNLOAD)

    async def run(self) -> None:
        """No deadline is set nearer than the longest pause, so none falls within a sleep."""
        while True:
            pause = min(AFTER_DOWNLOAD, self._retention)
            for store in (self._stores.kept, self._stores.fleeting):
                with suppress(UnavailableError):
                    pause = min(pause, await self._erase_due(store))
            with suppress(UnavailableError):
                self._quota.forget_the_past()
            await trio.sleep(pause)

    async def _erase_due(self, store: Store) -> float:
        """Returns the seconds until the next is due."""
        while upcoming := store.next_to_expire():
            job_id, expires_at = upcoming
            if (left := expires_at - self._clock.now()) > 0.001:
                return left
            store.erase(job_id)
            await trio.lowlevel.checkpoint()
        return float("inf")
