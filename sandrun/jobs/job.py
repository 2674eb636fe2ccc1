"""A job that is queued or running: its record, and the means to follow and to stop it."""

import trio

from sandrun.jobs.companion import Companion
from sandrun.jobs.record import Record
from sandrun.jobs.store import Store
from sandrun.queue import Ticket
from sandrun.sandbox.plan import Termination
from sandrun.sandbox.sandbox import Sandbox


class Job:
    def __init__(self, record: Record, store: Store, companion: Companion | None = None) -> None:
        self.companion = companion
        self.record = record
        self.store = store
        self.ticket: Ticket | None = None
        """From when the job has all else that it needs."""

        self.sandbox: Sandbox | None = None
        self.stopped_for: Termination | None = None
        self.waiting = trio.CancelScope()
        """Around the wait for the job's packages, its GPU and its turn."""

        self.changed = trio.Event()
        """Set, and replaced, when the job starts, prints, advances or ends."""

        self.advances = 0
        self.cpu_seconds = 0.0
        """Charged to its owner so far."""

        self.over = trio.Event()
        """Set when the job has ended, or when this process will no longer start it."""

    def notify(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    def advance(self) -> None:
        """Tells followers that the record has news other than its status."""
        self.advances += 1
        self.notify()

    def stop(self, reason: Termination) -> None:
        self.stopped_for = self.stopped_for or reason
        self.waiting.cancel()
        if self.sandbox is not None:
            self.sandbox.stop(reason)
