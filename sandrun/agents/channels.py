"""Channels, and their stored history."""

from collections.abc import Callable, Iterator

import msgspec
from msgspec import Struct

from sandrun.accounts.principal import Principal
from sandrun.agents.transcript import Message
from sandrun.agents.workspace import Workspaces
from sandrun.config import MB
from sandrun.errors import ConflictError
from sandrun.storage.database import Database
from sandrun.storage.table import Table

MESSAGES = 2000
_OF_AN_OWNER = 1000
_READ_BYTES = 16 * MB


class Channel(Struct):
    id: str
    owner: str
    name: str
    bot_id: str
    client_id: str | None
    created_at: float
    updated_at: float


class Channels:
    def __init__(
        self, database: Database, workspaces: Workspaces, now: Callable[[], float]
    ) -> None:
        self.table = Table(database, "channels", Channel, "Channel")
        self._database = database
        self._workspaces = workspaces
        self._now = now

    def create(
        self, principal: Principal, name: str, bot_id: str, client_id: str | None = None
    ) -> Channel:
        count = "SELECT count(*) FROM channels WHERE owner = ?"
        if self._database.query(count, principal.owner)[0][0] >= _OF_AN_OWNER:
            raise ConflictError(f"you have {_OF_AN_OWNER} channels already; delete one first")
        with self._database.transaction():
            channel_id, now = self._workspaces.create(principal), self._now()
            channel = Channel(channel_id, principal.owner, name, bot_id, client_id, now, now)
            return self.table.add(channel)

    def get(self, principal: Principal, channel_id: str) -> Channel:
        if not principal.may_see((channel := self.table.get(channel_id)).owner):
            raise self.table.missing()
        return channel

    def of_client(self, principal: Principal, client_id: str, bot_id: str) -> Channel | None:
        key = (principal.owner, client_id, bot_id)
        return self.table.find("owner = ? AND client_id = ? AND bot_id = ?", *key)

    def of_owner(self, principal: Principal) -> list[Channel]:
        return self.table.select("WHERE owner = ? ORDER BY updated_at DESC", principal.owner)

    def add(self, channel_id: str, message: Message) -> None:
        """The oldest one makes room."""
        now, stored = self._now(), msgspec.json.encode(message)
        with self._database.transaction():
            self.table.update(channel_id, {"updated_at": now})
            insert = "INSERT INTO messages (channel, at, message) VALUES (?, ?, ?)"
            self._database.change(insert, channel_id, now, stored)
            self._database.change(
                "DELETE FROM messages WHERE number = (SELECT number FROM messages "
                "WHERE channel = ? ORDER BY number DESC LIMIT 1 OFFSET ?)",
                *(channel_id, MESSAGES),
            )

    def backwards(
        self, channel_id: str, before: int | None = None
    ) -> Iterator[tuple[int, float, Message]]:
        """With the number and the time of each, for more bytes than any context holds."""
        select = "SELECT number, at, message FROM messages WHERE channel = ? AND number < ?"
        before, room = before or 2**63 - 1, _READ_BYTES
        while room > 0:
            rows = self._database.query(f"{select} ORDER BY 1 DESC LIMIT 1", channel_id, before)
            if not rows:
                return
            [(before, at, stored)] = rows
            room -= len(stored)
            yield before, at, msgspec.json.decode(stored, type=Message)

    def history(self, channel_id: str) -> list[Message]:
        return [message for _, _, message in self.backwards(channel_id)][::-1]

    def unused_since(self, moment: float) -> list[str]:
        return [channel.id for channel in self.table.select("WHERE updated_at <= ?", moment)]
