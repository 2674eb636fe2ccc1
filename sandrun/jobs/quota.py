"""The quotas of an owner: CPU time per minute, jobs at once, and jobs and builds per hour."""

import math
from collections import Counter, deque
from contextlib import suppress

from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.errors import RateLimitError, UnavailableError
from sandrun.storage.database import Database

_BUSY_RETRY_SECONDS = 2


class Window:
    """Each owner's sum over the last so many seconds. It outlasts a restart."""

    def __init__(self, database: Database, clock: Clock, meter: str, seconds: float) -> None:
        self._database = database
        self._clock = clock
        self._meter = meter
        self._seconds = seconds
        self._order: deque[tuple[float, str]] = deque()
        self._entries: dict[str, deque[tuple[float, float]]] = {}
        self._totals: dict[str, float] = {}
        stored = "SELECT at, owner, amount FROM usage WHERE meter = ? ORDER BY at"
        for at, owner, amount in database.query(stored, meter):
            self._remember(at, owner, amount)

    def add(self, owner: str, amount: float, at: float | None = None) -> None:
        now = at or self._clock.now()
        self._remember(now, owner, amount)
        with suppress(UnavailableError):  # it still counts, until a restart
            insert = "INSERT INTO usage VALUES (?, ?, ?, ?)"
            self._database.change(insert, now, owner, self._meter, amount)

    def _remember(self, at: float, owner: str, amount: float) -> None:
        self._order.append((at, owner))
        self._entries.setdefault(owner, deque()).append((at, amount))
        self._totals[owner] = self._totals.get(owner, 0) + amount

    def _slide(self) -> float:
        horizon = self._clock.now() - self._seconds
        while self._order and self._order[0][0] <= horizon:
            _, owner = self._order.popleft()
            self._totals[owner] -= self._entries[owner].popleft()[1]
            if not self._entries[owner]:
                del self._entries[owner], self._totals[owner]
        return horizon

    def total(self, owner: str) -> float:
        self._slide()
        return max(self._totals.get(owner, 0), 0)

    def seconds_until_below(self, owner: str, limit: float) -> int:
        horizon = self._slide()
        total, free_at = self._totals.get(owner, 0), horizon
        for at, amount in self._entries.get(owner, ()):
            if total < limit:
                break
            total, free_at = total - amount, at
        return max(math.ceil(free_at - horizon), 1)

    def forget_the_past(self) -> None:
        delete = "DELETE FROM usage WHERE meter = ? AND at <= ?"
        self._database.change(delete, self._meter, self._slide())


class Terms(Struct, frozen=True):
    cpu_seconds_per_minute: float
    concurrent_jobs: int
    jobs_per_hour: int
    builds_per_hour: int

    @classmethod
    def of(cls, settings: Settings, prefix: str) -> "Terms":
        return cls(*(getattr(settings, f"{prefix}_{field}") for field in cls.__struct_fields__))


class Quota:
    def __init__(self, settings: Settings, database: Database, clock: Clock) -> None:
        self.cpu = Window(database, clock, "cpu_seconds", 60)
        self.jobs = Window(database, clock, "jobs", 3600)
        self.builds = Window(database, clock, "builds", 3600)
        self.active: Counter[str] = Counter()
        """Jobs that are queued or running."""

        self._of_addresses = Terms.of(settings, "quota")
        self._of_owners = Terms.of(settings, "owner")

    def terms(self, principal: Principal) -> Terms:
        """They don't bind an admin."""
        return self._of_addresses if principal.anonymous else self._of_owners

    def refusal(self, principal: Principal) -> RateLimitError | None:
        """Why the caller may not submit now. Of several reasons, the one that lasts longest."""
        if principal.admin:
            return None
        owner, terms = principal.owner, self.terms(principal)
        refusals = []
        if (used := self.cpu.total(owner)) >= (most := terms.cpu_seconds_per_minute):
            reason = f"CPU quota exhausted ({used:.1f}/{most:.1f} seconds used)"
            refusals.append((self.cpu.seconds_until_below(owner, most), reason))
        if (used := self.jobs.total(owner)) >= (most := terms.jobs_per_hour):
            reason = f"Hourly job quota exhausted ({used:.0f}/{most} jobs in the last hour)"
            refusals.append((self.jobs.seconds_until_below(owner, most), reason))
        if (used := self.active[owner]) >= (most := terms.concurrent_jobs):
            reason = f"Too many concurrent jobs ({used}/{most} queued or running)"
            refusals.append((_BUSY_RETRY_SECONDS, reason))
        if not refusals:
            return None
        seconds, reason = max(refusals)
        return RateLimitError(reason, seconds)

    def check_builds(self, principal: Principal) -> None:
        """Raises RateLimitError if the owner may not have packages installed now."""
        owner = principal.owner
        if (used := self.builds.total(owner)) >= (most := self.terms(principal).builds_per_hour):
            raise RateLimitError(
                f"Hourly build quota exhausted ({used:.0f}/{most} installations in the last hour)",
                self.builds.seconds_until_below(owner, most),
            )

    def job_ended(self, owner: str) -> None:
        self.active[owner] -= 1
        if not self.active[owner]:
            del self.active[owner]

    def forget_the_past(self) -> None:
        for window in (self.cpu, self.jobs, self.builds):
            window.forget_the_past()
