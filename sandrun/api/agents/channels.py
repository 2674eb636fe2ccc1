"""Channels, with their history and their files."""

from datetime import datetime
from itertools import islice
from typing import Annotated, Any, Self

from msgspec import Meta, Struct
from quart import Response

from sandrun.agents.bots import DEFAULT
from sandrun.agents.channels import MESSAGES, Channel
from sandrun.agents.transcript import Message, arguments_of
from sandrun.agents.workspace import File, Workspace
from sandrun.api.agents.files import ANY_FILE, WorkspaceFile, listing, send_file
from sandrun.api.bodies import read_bytes, read_changes, read_document
from sandrun.api.context import caller, query, services
from sandrun.api.replies import BYTES, reply
from sandrun.api.routes import Binary, Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.clock import moment

resource = Resource("Channels")

_ALL = ("/api/v1/channels", "/api/v1/admin/channels")
_ONE = "/api/v1/channels/<channel_id>"
_FILE = f"{_ONE}/files/<output:path>"
_READ, _WRITE = "channels.messages:read", "channels.messages:write"


class NewChannel(Struct):
    name: Label = "Untitled"
    bot_id: Label = DEFAULT
    client_id: Label | None = None


class ChannelChanges(Struct):
    name: Label | None = None
    bot_id: Label | None = None


class ChannelInfo(Struct):
    id: str
    name: str
    bot_id: str
    client_id: str | None
    busy: bool
    created_at: datetime
    updated_at: datetime

    @classmethod
    def of(cls, channel: Channel) -> Self:
        busy = services().agents.chats.is_busy(channel.id)
        times = moment(channel.created_at), moment(channel.updated_at)
        return cls(channel.id, channel.name, channel.bot_id, channel.client_id, busy, *times)


class HistoryQuery(Struct):
    limit: Annotated[int, Meta(ge=1, le=MESSAGES)] = 100
    before: Annotated[int, Meta(ge=1, le=2**62)] | None = None


class ToolCall(Struct):
    id: str
    name: str
    args: dict[str, Any]


class Said(Struct):
    id: int
    role: str
    content: str
    media: list[str]
    passive: bool
    tool_calls: list[ToolCall]
    tool_call_id: str | None
    failed: bool
    job_id: str | None
    files: list[str]
    created_at: datetime

    @classmethod
    def of(cls, number: int, at: float, said: Message) -> Self:
        calls = [ToolCall(call.id, call.name, arguments_of(call) or {}) for call in said.calls]
        media: list[str] = [medium.kind for medium in said.media]
        result = said.call_id, said.failed, said.job_id, said.files
        return cls(number, said.role, said.content, media, said.passive, calls, *result, moment(at))


def _channel(channel_id: str) -> Channel:
    return services().agents.channels.get(caller(), channel_id)


def _workspace(channel_id: str) -> Workspace:
    return services().agents.workspaces.open(_channel(channel_id).id)


@resource.route("GET", *_ALL, scope="channels:read", answer=list[ChannelInfo])
async def list_channels() -> Response:
    """The caller's channels, the last used first."""
    return reply(list(map(ChannelInfo.of, services().agents.channels.of_owner(caller()))))


@resource.route(
    "POST",
    *_ALL,
    scope="channels:write",
    body=NewChannel,
    answer=ChannelInfo,
    statuses=[201],
    errors=[404, 409],
)
async def create_channel() -> Response:
    """Begin a conversation, with a workspace of its own."""
    agents, new = services().agents, await read_document(NewChannel)
    bot = agents.bots.get(new.bot_id)
    return reply(
        ChannelInfo.of(agents.channels.create(caller(), new.name, bot.id, new.client_id)), 201
    )


@resource.route("GET", _ONE, scope="channels:read", answer=ChannelInfo, errors=[404])
async def get_channel(channel_id: str) -> Response:
    """One channel."""
    return reply(ChannelInfo.of(_channel(channel_id)))


@resource.route(
    "PUT", _ONE, scope="channels:write", body=ChannelChanges, answer=ChannelInfo, errors=[404]
)
async def change_channel(channel_id: str) -> Response:
    """Rename a channel, or give it another bot."""
    agents, changes = services().agents, await read_changes(ChannelChanges)
    agents.bots.get(changes.get("bot_id", DEFAULT))
    agents.channels.table.update(_channel(channel_id).id, changes)
    return reply(ChannelInfo.of(_channel(channel_id)))


@resource.route("DELETE", _ONE, scope="channels:write", answer=Outcome, errors=[404])
async def delete_channel(channel_id: str) -> Response:
    """End its turn, and erase its history and files. Its jobs stay."""
    agents = services().agents
    await agents.chats.cancel(_channel(channel_id).id)
    agents.workspaces.remove(channel_id)
    return reply(Outcome("deleted"))


@resource.route(
    "GET", f"{_ONE}/messages", scope=_READ, query=HistoryQuery, answer=list[Said], errors=[404]
)
async def channel_messages(channel_id: str) -> Response:
    """The last messages, or the last before an id, the oldest first."""
    asked = query(HistoryQuery)
    rows = services().agents.channels.backwards(_channel(channel_id).id, asked.before)
    return reply([Said.of(*row) for row in islice(rows, asked.limit)][::-1])


@resource.route("GET", f"{_ONE}/files", scope=_READ, answer=list[WorkspaceFile], errors=[404])
async def channel_files(channel_id: str) -> Response:
    """The files of its workspace."""
    return listing(_workspace(channel_id))


@resource.route("GET", _FILE, scope=_READ, answer=ANY_FILE, errors=[400, 404])
async def channel_file(channel_id: str, path: str) -> Response:
    """One of them."""
    return send_file(_workspace(channel_id), path)


@resource.route(
    "PUT", _FILE, scope=_WRITE, body={BYTES: Binary}, answer=WorkspaceFile, errors=[404, 413]
)
async def put_channel_file(channel_id: str, path: str) -> Response:
    """Put a file into its workspace, for the bot to work on."""
    workspace = _workspace(channel_id)
    services().agents.workspaces.check_room(caller())
    await workspace.write([File(path, content := await read_bytes(workspace.most_mb))])
    return reply(WorkspaceFile(path, len(content)))


@resource.route("DELETE", _FILE, scope=_WRITE, answer=Outcome, errors=[400, 404])
async def delete_channel_file(channel_id: str, path: str) -> Response:
    """Remove a file from its workspace."""
    workspace = _workspace(channel_id)
    workspace.remove([workspace.read(path).path])
    return reply(Outcome("deleted"))
