"""The fair queue: decides whose turn it is for a limited number of places and a shared budget."""

import bisect
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import trio


class Standing(NamedTuple):
    """Of an owner who has a ticket waiting."""

    owner: str
    waited: float
    """Seconds, by its oldest ticket."""

    unserved: float
    """Seconds since any of its tickets was last being served."""

    serving: int


Priority = Callable[[Standing], float]

_WAIT_WEIGHT = 0.1
# A few owners are ranked anew for every decision. Many are ranked only so often that it takes a
# fixed share of the time; meanwhile those who come, or are served, are put in their place.
_FEW, _SECONDS_FOR_AN_OWNER = 32, 0.0005


def least_use_first(recent_use: Callable[[str], float]) -> Priority:
    """Waiting counts linearly and use only by its logarithm, so nobody starves."""
    return lambda its: _WAIT_WEIGHT * its.unserved - math.log1p(recent_use(its.owner) + its.serving)


class Ticket:
    def __init__(self, owner: str, cost: int) -> None:
        self.owner = owner
        self.cost = cost
        self.joined_at = trio.current_time()
        self.granted = trio.Event()


class _Line:
    """One owner's tickets, served in order of arrival."""

    def __init__(self) -> None:
        self.tickets: deque[Ticket] = deque()
        self.since = trio.current_time()


class FairQueue:
    def __init__(self, places: int, budget: int, priority: Priority) -> None:
        self.waiting = 0
        self.serving = 0
        self.places = places
        self._is_closed = False
        self._budget_left = budget
        self._priority = priority
        self._lines: dict[str, _Line] = {}
        self._served: dict[str, int] = {}
        self._ranked: list[str] = []
        self._ranked_at = -math.inf

    def join(self, owner: str, cost: int) -> Ticket:
        """The caller must `leave`, whether or not the ticket was granted."""
        ticket = Ticket(owner, cost)
        self._lines.setdefault(owner, _Line()).tickets.append(ticket)
        self.waiting += 1
        self._place(owner)
        self._grant()
        return ticket

    def leave(self, ticket: Ticket) -> None:
        if ticket.granted.is_set():
            self._count(ticket, -1)
            if line := self._lines.get(ticket.owner):
                line.since = trio.current_time()
        else:
            self._unlist(ticket)
        self._place(ticket.owner)
        self._grant()

    @contextmanager
    def set_aside(self, cost: int) -> Iterator[None]:
        """Takes a part of the budget for something else meanwhile."""
        self._budget_left -= cost
        try:
            yield
        finally:
            self._budget_left += cost
            self._grant()

    def close(self) -> None:
        """Grants nothing more."""
        self._is_closed = True

    def position(self, ticket: Ticket) -> int | None:
        """1 for the next to be served. Further back it assumes that owners take turns."""
        if ticket.granted.is_set():
            return None
        own_ahead = self._lines[ticket.owner].tickets.index(ticket)
        ranking = self._ranking()
        own_rank = ranking.index(ticket.owner)
        if not own_ahead:
            return own_rank + 1
        return sum(
            min(len(self._lines[owner].tickets), own_ahead + (rank <= own_rank))
            for rank, owner in enumerate(ranking)
        )

    def _badness(self, owner: str) -> float:
        now, line, serving = trio.current_time(), self._lines[owner], self._served.get(owner, 0)
        unserved = 0 if serving else now - line.since
        return -self._priority(Standing(owner, now - line.tickets[0].joined_at, unserved, serving))

    def _ranking(self) -> list[str]:
        """The next to be served comes first."""
        now, count = trio.current_time(), len(self._ranked)
        is_due = count <= _FEW or now > self._ranked_at + count * _SECONDS_FOR_AN_OWNER
        if count > 1 and is_due:  # a score may cost a query
            self._ranked, self._ranked_at = sorted(self._lines, key=self._badness), now
        return self._ranked

    def _place(self, owner: str) -> None:
        with suppress(ValueError):
            self._ranked.remove(owner)
        if owner in self._lines and len(self._ranked) < _FEW:
            self._ranked.append(owner)
        elif owner in self._lines:
            bisect.insort(self._ranked, owner, key=self._badness)

    def _grant(self) -> None:
        while self._lines and self.serving < self.places and not self._is_closed:
            ticket = self._lines[self._ranking()[0]].tickets[0]
            # Nothing overtakes a ticket that doesn't fit yet, or a large one might never fit.
            if ticket.cost > self._budget_left and self.serving:
                return
            self._unlist(ticket)
            self._count(ticket, +1)
            self._place(ticket.owner)
            ticket.granted.set()

    def _unlist(self, ticket: Ticket) -> None:
        tickets = self._lines[ticket.owner].tickets
        tickets.remove(ticket)
        self.waiting -= 1
        if not tickets:
            del self._lines[ticket.owner]

    def _count(self, ticket: Ticket, change: int) -> None:
        self.serving += change
        self._budget_left -= change * ticket.cost
        self._served[ticket.owner] = self._served.get(ticket.owner, 0) + change
        if not self._served[ticket.owner]:
            del self._served[ticket.owner]
