"""A job that is queued or running: its record, and the means to follow and to stop it."""

import trio

from sandrun.jobs.queue import Ticket
from sandrun.jobs.record import Record
from sandrun.sandbox.plan import Termination
from sandrun.sandbox.sandbox import Sandbox


class Job:
    def __init__(self, record: Record, ticket: Ticket) -> None:
        self.record = record
        self.ticket = ticket
        self.sandbox: Sandbox | None = None
        self.stopped_for: Termination | None = None
        self.waiting = trio.CancelScope()
        """Around the wait for the job's turn."""

        self.changed = trio.Event()
        """Set, and replaced, when the job starts, prints or ends."""

        self.over = trio.Event()
        """Set when the job has ended, or when this process will no longer start it."""

    def notify(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    def stop(self, reason: Termination) -> None:
        self.stopped_for = self.stopped_for or reason
        self.waiting.cancel()
        if self.sandbox is not None:
            self.sandbox.stop(reason)
