"""Reserving the models and the GPUs."""

from datetime import UTC, datetime
from typing import Annotated, Self

from msgspec import Meta, Struct
from quart import Response

from sandrun.accounts.principal import OPERATOR
from sandrun.accounts.scopes import ACCOUNT, ADMIN
from sandrun.api.bodies import read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Outcome
from sandrun.clock import moment
from sandrun.models.reservations import OPEN, Reservation, Status

resource = Resource("Reservations")

_OWN, _ALL = "/api/user/reservations", "/api/admin/reservations"
_ONE = f"{_ALL}/<reservation_id>"
Words = Annotated[str, Meta(max_length=2000)]


class NewReservation(Struct):
    start_time: datetime
    end_time: datetime
    reason: Words | None = None


class Requested(Struct):
    id: str
    status: Status


class Note(Struct):
    note: Words | None = None


class CalendarEntry(Struct):
    id: str
    user_id: str
    status: Status
    start_time: datetime
    end_time: datetime
    reason: str
    user_email: str | None
    user_display_name: str | None

    @classmethod
    def of(cls, own: Reservation, *more: object) -> Self:
        user = services().accounts.users.table.get(own.user_id)
        times = (moment(own.start_time), moment(own.end_time))
        return cls(
            own.id,
            own.user_id,
            own.status,
            *times,
            own.reason,
            user.email,
            user.display_name,
            *more,
        )


class ReservationInfo(CalendarEntry):
    admin_note: str
    approved_by: str | None
    created_at: datetime
    updated_at: datetime


class Calendar(Struct):
    reservations: list[CalendarEntry]


class ReservationList(Struct):
    reservations: list[ReservationInfo]


class Active(Struct):
    active: bool


class Held(Active):
    reservation_id: str
    user_id: str
    user_display_name: str | None
    end_time: datetime


def held() -> Held | None:
    if (active := services().models.reservations.active) is None:
        return None
    user = services().accounts.users.table.get(active.user_id)
    return Held(True, active.id, user.id, user.display_name, moment(active.end_time))


def _listed(condition: str, *values: object) -> Response:
    found = services().models.reservations.table.select(
        f"WHERE {condition} ORDER BY start_time", *values
    )
    infos = [
        ReservationInfo.of(
            r, r.admin_note, r.approved_by, moment(r.created_at), moment(r.updated_at)
        )
        for r in found
    ]
    return reply(ReservationList(infos))


def _seconds(time: datetime) -> float:
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


@resource.route(
    "POST", _OWN, scope=ACCOUNT, body=NewReservation, answer=Requested, statuses=[201], errors=[409]
)
async def request_reservation() -> Response:
    """Ask for a time, from one half hour to another. Times without a zone are UTC."""
    new, user_id = await read_document(NewReservation), str(caller().user_id)
    if user_id == OPERATOR:
        services().accounts.users.operator()
    made = services().models.reservations.request(
        user_id, _seconds(new.start_time), _seconds(new.end_time), new.reason or ""
    )
    return reply(Requested(made.id, made.status), 201)


@resource.route("GET", _OWN, scope=ACCOUNT, answer=ReservationList)
async def list_own_reservations() -> Response:
    """Your reservations."""
    return _listed("user_id = ?", caller().user_id)


@resource.route(
    "POST", f"{_OWN}/<reservation_id>/cancel", scope=ACCOUNT, answer=Outcome, errors=[404]
)
async def cancel_reservation(reservation_id: str) -> Response:
    """Cancel a reservation of yours that is pending or approved."""
    services().models.reservations.cancel(str(caller().user_id), reservation_id)
    return reply(Outcome("cancelled"))


@resource.route("GET", f"{_OWN}/active", scope=ACCOUNT, answer=Active)
async def active_reservation() -> Response:
    """Whether a reservation is active, and if so whose, and until when."""
    return reply(held() or Active(False))


@resource.route("GET", f"{_OWN}/calendar", scope=ACCOUNT, answer=Calendar)
async def calendar() -> Response:
    """Everyone's reservations that are pending, approved or active."""
    found = services().models.reservations.table.select(f"WHERE {OPEN} ORDER BY start_time")
    return reply(Calendar([CalendarEntry.of(each) for each in found]))


@resource.route("GET", _ALL, scope=ADMIN, answer=ReservationList)
async def list_reservations() -> Response:
    """All reservations."""
    return _listed("TRUE")


@resource.route(
    "POST", f"{_ONE}/approve", scope=ADMIN, body=Note, answer=Outcome, errors=[404, 409]
)
async def approve_reservation(reservation_id: str) -> Response:
    """Approve a pending reservation that overlaps no approved one."""
    note = (await read_document(Note)).note or ""
    services().models.reservations.approve(reservation_id, caller().user_id, note)
    return reply(Outcome("approved"))


@resource.route("POST", f"{_ONE}/reject", scope=ADMIN, body=Note, answer=Outcome, errors=[404, 409])
async def reject_reservation(reservation_id: str) -> Response:
    """Reject a pending reservation."""
    services().models.reservations.reject(reservation_id, (await read_document(Note)).note or "")
    return reply(Outcome("rejected"))


@resource.route("POST", f"{_ONE}/activate", scope=ADMIN, answer=Outcome, errors=[404, 409])
async def activate_reservation(reservation_id: str) -> Response:
    """Begin an approved reservation now."""
    services().models.reservations.activate(reservation_id)
    return reply(Outcome("active"))


@resource.route("POST", f"{_ONE}/deactivate", scope=ADMIN, answer=Outcome, errors=[404, 409])
async def deactivate_reservation(reservation_id: str) -> Response:
    """End the active reservation now."""
    services().models.reservations.deactivate(reservation_id)
    return reply(Outcome("completed"))


@resource.route("DELETE", _ONE, scope=ADMIN, answer=Outcome, errors=[404, 409])
async def remove_reservation(reservation_id: str) -> Response:
    """Remove a reservation that isn't active."""
    services().models.reservations.remove(reservation_id)
    return reply(Outcome("deleted"))
