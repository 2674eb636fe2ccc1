"""Bots, and the tokens of their widgets."""

from datetime import datetime

import msgspec
from msgspec import Struct
from quart import Response

from sandrun.agents.bots import Bot
from sandrun.api.bodies import read_document, read_object
from sandrun.api.context import caller, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.clock import moment
from sandrun.documents import convert
from sandrun.errors import BadRequestError, ForbiddenError

resource = Resource("Bots")

_BOTS, _BOT = "/api/v1/bots", "/api/v1/bots/<bot_id>"


class WidgetWish(Struct):
    source_bot_id: Label
    pin_id: Label | None = None


class WidgetToken(Struct):
    token: str
    expires_at: datetime
    expires_in: int
    bot_id: str
    bot_name: str
    scopes: list[str]


@resource.route("GET", _BOTS, scope="bots:read", answer=list[Bot])
async def list_bots() -> Response:
    """All bots. They are the same for every caller."""
    return reply(list(services().agents.bots.by_id().values()))


@resource.route(
    "POST", _BOTS, scope="bots:write", body=Bot, answer=Bot, statuses=[201], errors=[409]
)
async def create_bot() -> Response:
    """Add a bot."""
    return reply(services().agents.bots.add(await read_document(Bot)), 201)


@resource.route("GET", _BOT, scope="bots:read", answer=Bot, errors=[404])
async def get_bot(bot_id: str) -> Response:
    """One bot."""
    return reply(services().agents.bots.get(bot_id))


@resource.route("PUT", _BOT, scope="bots:write", body=dict, answer=Bot, errors=[404])
async def change_bot(bot_id: str) -> Response:
    """Change the given fields of a bot."""
    bots, changes = services().agents.bots, await read_object()
    if changes.get("id", bot_id) != bot_id:
        raise BadRequestError("a bot's id can't be changed", field="id")
    fields = msgspec.structs.asdict(bots.get(bot_id)) | changes
    return reply(bots.put(convert(fields, Bot, "field")))


@resource.route("DELETE", _BOT, scope="bots:delete", answer=Outcome, errors=[404])
async def delete_bot(bot_id: str) -> Response:
    """Remove a bot. Its channels stay. `default` goes back to its first form."""
    services().agents.bots.remove(bot_id)
    return reply(Outcome("deleted"))


@resource.route(
    "POST",
    "/api/v1/widget-auth/mint",
    scope="chat",
    body=WidgetWish,
    answer=WidgetToken,
    errors=[404],
)
async def mint_widget_token() -> Response:
    """A token for 15 minutes, with those of the bot's `widget_scopes` that the caller has too."""
    accounts, giver = services().accounts, caller()
    if giver.kind == "widget":
        raise ForbiddenError("a widget's token can't make another")
    bot = services().agents.bots.get((await read_document(WidgetWish)).source_bot_id)
    token = accounts.widgets.mint(giver, bot.id, bot.widget_scopes, now := accounts.now())
    made = accounts.open_token(token)
    end, held = made.expires_at or now, sorted(made.scopes)
    return reply(
        WidgetToken(token, moment(end), int(end) - int(now), bot.id, bot.name or bot.id, held)
    )
