"""Messages that other systems leave to be collected."""

from datetime import datetime
from typing import Annotated, Any, Self

from msgspec import Meta, Struct
from msgspec.structs import asdict
from quart import Response

from sandrun.api.bodies import read_document
from sandrun.api.context import caller, query, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.clock import moment
from sandrun.modules.callbacks import Callback

resource = Resource("Callbacks")

_SCOPE = "callbacks:admin"
Word = Annotated[str, Meta(max_length=500)]


class NewCallback(Struct):
    callback_id: Word | None = None
    source: Word | None = None
    status: Word | None = None
    payload: dict[str, Any] = {}


class CallbackInfo(NewCallback, kw_only=True):
    id: str
    received_at: datetime

    @classmethod
    def of(cls, own: Callback) -> Self:
        return cls(
            own.callback_id,
            own.source,
            own.status,
            own.payload,
            id=own.id,
            received_at=moment(own.received_at),
        )


class Received(Struct):
    id: str
    received: bool = True


class Deleted(Struct):
    id: str
    status: str = "deleted"


class CallbacksQuery(Struct):
    source: Word | None = None
    callback_id: Word | None = None
    limit: Annotated[int, Meta(ge=1, le=200)] = 100
    offset: Annotated[int, Meta(ge=0, le=2**40)] = 0


class CallbackList(Struct):
    callbacks: list[CallbackInfo]


@resource.route("POST", "/callbacks", scope=_SCOPE, body=NewCallback, answer=Received, errors=[413])
async def store_callback() -> Response:
    """Store a callback of up to 256 kB."""
    new = await read_document(NewCallback, 0.25)
    return reply(Received(services().modules.callbacks.add(caller().owner, **asdict(new)).id))


@resource.route("GET", "/callbacks", scope=_SCOPE, query=CallbacksQuery, answer=CallbackList)
async def list_callbacks() -> Response:
    """The caller's callbacks, the newest first. An admin gets everyone's."""
    asked = query(CallbacksQuery)
    wanted = {"source": asked.source, "callback_id": asked.callback_id}
    found = services().modules.callbacks.page(caller(), wanted, asked.limit, asked.offset)
    return reply(CallbackList([CallbackInfo.of(each) for each in found]))


@resource.route("GET", "/callbacks/<stored_id>", scope=_SCOPE, answer=CallbackInfo, errors=[404])
async def describe_callback(stored_id: str) -> Response:
    """One callback, by its `id`."""
    return reply(CallbackInfo.of(services().modules.callbacks.get(caller(), stored_id)))


@resource.route("DELETE", "/callbacks/<stored_id>", scope=_SCOPE, answer=Deleted, errors=[404])
async def delete_callback(stored_id: str) -> Response:
    """Delete a callback."""
    services().modules.callbacks.remove(caller(), stored_id)
    return reply(Deleted(stored_id))
