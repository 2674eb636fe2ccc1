"""Times at which one user has the models and the GPUs alone."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import trio
from msgspec import Struct

from sandrun.accounts.principal import owner_of_user
from sandrun.clock import moment
from sandrun.environments.gpu_pool import GpuPool, Reserved
from sandrun.errors import BadRequestError, ConflictError, NotFoundError, UnavailableError
from sandrun.events import Bus, News
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

Status = Literal["pending", "approved", "active", "completed", "rejected", "cancelled"]

CHANGED = "reservations_changed"
OPEN = "status IN ('pending', 'approved', 'active')"
_STEP, _DAY = 1800, 86_400
_LONGEST_DAYS, _FURTHEST_DAYS, _KEPT_DAYS = 31, 366, 366
_OPEN_OF_A_USER, _CLOSED_OF_A_USER = 50, 200
_CLOCK_CHECK_SECONDS = 60  # the wall clock can be set


class Reservation(Struct, kw_only=True):
    id: str
    user_id: str
    status: Status = "pending"
    start_time: float
    end_time: float
    reason: str
    admin_note: str = ""
    approved_by: str | None = None
    created_at: float
    updated_at: float


class Reservations:
    """No method waits between a check and its change, so two approvals can't cross."""

    def __init__(
        self, database: Database, gpus: GpuPool, bus: Bus[str], now: Callable[[], float]
    ) -> None:
        self.table = Table(database, "reservations", Reservation, "Reservation")
        self.active: Reservation | None = None
        self._database = database
        self._gpus = gpus
        self._bus = bus
        self._now = now
        self._news = News()
        self._announce()
        self.advance()

    def request(self, user_id: str, start: float, end: float, reason: str) -> Reservation:
        now = self._now()
        for wrong, cause in (
            (start % _STEP or end % _STEP, "times must lie on the hour or the half hour"),
            (end <= start, "end_time must come after start_time"),
            (start <= now, "start_time must lie in the future; times without a zone are UTC"),
            (
                end - start > _LONGEST_DAYS * _DAY,
                f"a reservation lasts {_LONGEST_DAYS} days at most",
            ),
            (start - now > _FURTHEST_DAYS * _DAY, "start_time must lie within a year"),
        ):
            if wrong:
                raise BadRequestError(cause)
        new = Reservation(
            id=new_id(),
            user_id=user_id,
            start_time=start,
            end_time=end,
            reason=reason,
            created_at=now,
            updated_at=now,
        )
        self._check_overlap(new)
        if len(self.table.select(f"WHERE user_id = ? AND {OPEN}", user_id)) >= _OPEN_OF_A_USER:
            raise ConflictError(f"you have {_OPEN_OF_A_USER} open reservations; cancel one first")
        with self._database.durably():
            self.table.add(new)
            self.table.remove_where("end_time < ?", now - _KEPT_DAYS * _DAY)
            closed = f"WHERE user_id = ? AND NOT {OPEN} ORDER BY rowid DESC LIMIT -1 OFFSET ?"
            for old in self.table.select(closed, user_id, _CLOSED_OF_A_USER):
                self.table.remove(old.id)
        self._announce()
        return new

    def cancel(self, user_id: str, reservation_id: str) -> None:
        own = "id = ? AND user_id = ? AND status IN ('pending', 'approved')"
        if (found := self.table.find(own, reservation_id, user_id)) is None:
            raise NotFoundError("you have no such reservation that is pending or approved")
        self._move(found, "cancelled")

    def approve(self, reservation_id: str, admin_id: str | None, note: str) -> None:
        found = self._in_state(reservation_id, "pending")
        self._check_overlap(found)
        self._move(found, "approved", approved_by=admin_id, admin_note=note)
        self.advance()

    def reject(self, reservation_id: str, note: str) -> None:
        self._move(self._in_state(reservation_id, "pending"), "rejected", admin_note=note)

    def activate(self, reservation_id: str) -> None:
        """Before its time. It gives way to one whose own time comes meanwhile."""
        found = self._in_state(reservation_id, "approved")
        if self.active is not None:
            raise ConflictError("another reservation is active")
        self._move(found, "active")

    def deactivate(self, reservation_id: str) -> None:
        self._move(self._in_state(reservation_id, "active"), "completed")

    def remove(self, reservation_id: str) -> None:
        if self.table.get(reservation_id).status == "active":
            raise ConflictError("the reservation is active; deactivate it first")
        with self._database.durably():
            self.table.remove(reservation_id)
        self._announce()

    def _in_state(self, reservation_id: str, status: Status) -> Reservation:
        if (found := self.table.get(reservation_id)).status != status:
            raise ConflictError(f"the reservation is {found.status}, not {status}")
        return found

    def _check_overlap(self, new: Reservation) -> None:
        clash = "status IN ('approved', 'active') AND start_time < ? AND end_time > ?"
        if other := self.table.find(clash, new.end_time, new.start_time):
            start, end = (
                f"{moment(at):%Y-%m-%d %H:%M}" for at in (other.start_time, other.end_time)
            )
            raise ConflictError(f"it overlaps the reservation from {start} to {end} UTC")

    def _move(self, reservation: Reservation, status: Status, **fields: object) -> None:
        self._apply([(reservation, {"status": status, **fields})])

    def _apply(self, changes: list[tuple[Reservation, dict[str, object]]]) -> None:
        """As one, so that nobody slips in between two reservations."""
        with self._database.durably():
            for reservation, fields in changes:
                self.table.update(reservation.id, fields | {"updated_at": self._now()})
        self._announce()

    def _announce(self) -> None:
        active = self.active = self.table.find("status = 'active'")
        self._gpus.reserve(
            Reserved(owner_of_user(active.user_id), active.end_time) if active else None
        )
        self._bus.publish(CHANGED)
        self._news.tell()

    def advance(self) -> None:
        """Makes the changes whose time has come, also while the service was down."""
        now = self._now()
        lapsed = {"status": "cancelled", "admin_note": "Its time passed without an approval."}
        changes: list[tuple[Reservation, dict[str, object]]] = [
            (over, {**lapsed} if over.status == "pending" else {"status": "completed"})
            for over in self.table.select(f"WHERE {OPEN} AND end_time <= ?", now)
        ]
        if due := self.table.find(
            "status = 'approved' AND start_time <= ? AND end_time > ?", now, now
        ):
            if self.active is not None and self.active.end_time > now:
                changes.append((self.active, {"status": "approved"}))
            changes.append((due, {"status": "active"}))
        if changes:
            self._apply(changes)

    async def keep_time(self) -> None:
        while True:
            with suppress(UnavailableError):
                self.advance()
            now, upcoming = self._now(), self.table.select(f"WHERE {OPEN}")
            waits = [at - now for r in upcoming for at in (r.start_time, r.end_time) if at > now]
            with trio.move_on_after(min([*waits, _CLOCK_CHECK_SECONDS])):
                await self._news.wait()
