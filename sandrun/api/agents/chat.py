"""A turn with a bot: answered whole, or as it happens."""

import base64
import binascii
from collections.abc import AsyncIterator
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace
from quart import Response

from sandrun.agents.bots import DEFAULT
from sandrun.agents.budget import SpentError
from sandrun.agents.channels import Channel
from sandrun.agents.chats import Ask, Sitting
from sandrun.agents.transcript import Medium, Message
from sandrun.api import sse
from sandrun.api.bodies import read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import reply, stream
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label
from sandrun.errors import BadRequestError, NotFoundError

resource = Resource("Chat")

_BODY_MB = 12
_ERRORS = (404, 409, 413, 502, 503)


class Attachment(Struct):
    content: Annotated[str, Meta(min_length=1, description="Base64")]
    mime_type: Literal["image/png", "image/jpeg", "image/gif", "image/webp"] = "image/jpeg"
    type: Literal["image"] = "image"
    name: str | None = None


class Whereabouts(Struct, kw_only=True):
    channel_id: Label | None = None
    bot_id: Label | None = None
    client_id: Label = "default"

    def channel(self) -> Channel | None:
        channels = services().agents.channels
        if self.channel_id is not None:
            return channels.get(caller(), self.channel_id)
        return channels.of_client(caller(), self.client_id, self.bot_id or DEFAULT)


class ChatRequest(Whereabouts, kw_only=True):
    message: Annotated[str, Meta(max_length=200_000)] = ""
    audio_data: str | None = None
    audio_format: Literal["wav", "mp3", "m4a", "webm", "ogg", "flac"] | None = None
    attachments: Annotated[list[Attachment], Meta(max_length=16)] | None = None
    dispatch_type: Literal["slack", "webhook", "internal", "none"] | None = None
    dispatch_config: dict[str, Any] | None = None
    model_override: Label | None = None
    passive: bool = False


class ChatAnswer(Struct):
    response: str
    channel_id: str
    session_id: str
    tools_used: list[str]
    client_actions: list[str]
    stopped: str | None
    error: str | None
    usage: dict[str, int]
    cost: float


class Cancelled(Struct):
    cancelled: bool


class Waiting(Struct):
    request_id: str
    conversation_id: Annotated[str, Meta(description="Of the channel, or of the task")]
    tool_name: str
    args: dict[str, Any]


class Decision(Struct):
    approved: bool


@resource.route("POST", "/chat", scope="chat", body=ChatRequest, answer=ChatAnswer, errors=_ERRORS)
async def chat() -> Response:
    """Send a message, and wait for the bot's answer.

    Without `channel_id`, each `client_id` has one channel with each bot. `stopped` names a limit
    that ended the turn before its answer.
    """
    sitting = await _begin(may_queue=False)
    await sitting.over.wait()
    if sitting.error is not None and not isinstance(sitting.error, SpentError):
        raise sitting.error
    last = sitting.events[-1]
    last = last | {"response": last["text"], "error": sitting.error and str(sitting.error)}
    return reply(ChatAnswer(*map(last.__getitem__, ChatAnswer.__struct_fields__)))


@resource.route(
    "POST", "/chat/stream", scope="chat", body=ChatRequest, answer={sse.EVENTS: str}, errors=_ERRORS
)
async def chat_stream() -> Response:
    """Send a message, and follow the turn. The last event is always `response`."""
    sitting = await _begin(may_queue=True)

    async def chunks() -> AsyncIterator[bytes]:
        async for events in sitting.follow(sse.PING_SECONDS):
            yield b"".join(map(sse.event, events)) or b": waiting\n\n"

    return stream(chunks(), sse.EVENTS)


async def _begin(*, may_queue: bool) -> Sitting:
    agents, principal = services().agents, caller()
    if services().settings.rate_limit_enabled:
        services().accounts.chats.take(principal.key_id or principal.owner)
    asked = await read_document(ChatRequest, _BODY_MB)
    message, channel, dispatch = _message(asked), asked.channel(), _dispatch(asked)
    bot = agents.bots.get(asked.bot_id or (channel.bot_id if channel else DEFAULT))
    bot = replace(bot, model=asked.model_override or bot.model)
    if not asked.passive:
        try:
            agents.minds.find(principal, bot.model).check_takes(message.media)
        except NotFoundError:
            if asked.model_override or not bot.fallback_model:
                raise
    channel = channel or agents.channels.create(principal, asked.client_id, bot.id, asked.client_id)
    return agents.chats.begin(Ask(principal, channel, bot, message, dispatch), may_queue=may_queue)


def _message(asked: ChatRequest) -> Message:
    media = [
        Medium("image", each.mime_type.removeprefix("image/"), _base64(each.content, "attachments"))
        for each in asked.attachments or ()
    ]
    if asked.audio_data:
        data = _base64(asked.audio_data, "audio_data")
        media.append(Medium("audio", asked.audio_format or "wav", data))
    if not (asked.message.strip() or media):
        raise BadRequestError("the message is empty", field="message")
    return Message("user", asked.message, media, asked.passive)


def _base64(text: str, field: str) -> str:
    text = "".join(text.split())
    try:
        base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        raise BadRequestError(f"{field} is not base64", field=field) from None
    return text


def _dispatch(asked: ChatRequest) -> tuple[Literal["webhook", "slack"], str] | None:
    kind, config = asked.dispatch_type, asked.dispatch_config or {}
    if kind != "webhook" and kind != "slack":
        return None
    url = config.get("url") or config.get("webhook_url")
    return kind, services().agents.outbox.address(caller().owner, url, "dispatch_config.url")


@resource.route(
    "POST", "/chat/cancel", scope="chat", body=Whereabouts, answer=Cancelled, errors=[404]
)
async def cancel_chat() -> Response:
    """End a channel's turn, and those that wait behind it."""
    channel = (await read_document(Whereabouts)).channel()
    return reply(Cancelled(bool(channel and await services().agents.chats.cancel(channel.id))))


@resource.route("GET", "/api/v1/approvals", scope="chat", answer=list[Waiting])
async def list_approvals() -> Response:
    """The tool calls, of chats and of tasks, that wait for the caller's word."""
    waiting = services().agents.approvals.waiting_for(caller())
    return reply([Waiting(a.id, a.conversation, a.tool_name, a.args) for a in waiting])


@resource.route(
    "POST",
    "/api/v1/approvals/<request_id>/decide",
    scope="chat",
    body=Decision,
    answer=Decision,
    errors=[404],
)
async def decide_approval(request_id: str) -> Response:
    """Allow a call, or refuse it. The model is told of a refusal, and goes on."""
    decision = await read_document(Decision)
    services().agents.approvals.decide(caller(), request_id, decision.approved)
    return reply(decision)
