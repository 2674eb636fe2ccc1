"""Takes the turns of each channel, one at a time. A turn goes on when its caller leaves."""

import logging
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Literal

import trio

from sandrun.accounts.principal import Principal
from sandrun.agents.bots import Bot
from sandrun.agents.budget import Budget, Purse, SpentError
from sandrun.agents.channels import Channel, Channels
from sandrun.agents.hazards import secrets_in
from sandrun.agents.loop import Conversation, Loop
from sandrun.agents.outbox import Outbox
from sandrun.agents.transcript import Message, Object
from sandrun.agents.turn import Turn
from sandrun.agents.workspace import Workspace, Workspaces
from sandrun.errors import ConflictError, RateLimitError, SandrunError, UnavailableError
from sandrun.events import News
from sandrun.storage.table import new_id

log = logging.getLogger(__name__)

_OF_AN_OWNER, _OF_ALL = 16, 256


@dataclass(frozen=True)
class Ask:
    principal: Principal
    channel: Channel
    bot: Bot
    message: Message
    dispatch: tuple[Literal["webhook", "slack"], str] | None = None
    """With the sealed address."""


class Sitting:
    """A turn from its arrival to its end. Its last event is always the `response`."""

    def __init__(self, ask: Ask, workspace: Workspace) -> None:
        bot = ask.bot
        purse = Purse("the bot's max_cost", "max_cost", bot.max_cost)
        budget = Budget(bot.max_steps, bot.max_tokens, purse)
        self.ask = ask
        self.turn = Turn(ask.principal, workspace, budget, self._note)
        self.scope = trio.CancelScope()
        self.over = trio.Event()
        self.events: list[Object] = []
        self.error: SandrunError | None = None
        self._news = News()

    def _note(self, event: Object) -> None:
        self.events.append(event)
        self._news.tell()

    def end(self, text: str, stopped: str | None = None) -> None:
        budget, channel_id = self.turn.budget, self.ask.channel.id
        self.turn.emit(
            "response",
            text=text,
            tools_used=self.turn.tools_used,
            client_actions=[],
            channel_id=channel_id,
            session_id=channel_id,
            stopped=stopped,
            usage={"input_tokens": budget.input_tokens, "output_tokens": budget.output_tokens},
            cost=budget.cost,
        )
        self.over.set()

    async def follow(self, quiet_seconds: float) -> AsyncIterator[list[Object]]:
        """Yields all events from the first, and none after a quiet while."""
        had = 0
        while had < len(self.events) or not self.over.is_set():
            if had == len(self.events):
                with trio.move_on_after(quiet_seconds):
                    await self._news.wait()
            fresh = self.events[had:]
            had += len(fresh)
            yield fresh


class Chats:
    def __init__(
        self,
        nursery: trio.Nursery,
        loop: Loop,
        channels: Channels,
        workspaces: Workspaces,
        outbox: Outbox,
    ) -> None:
        self._nursery = nursery
        self._loop = loop
        self._channels = channels
        self._workspaces = workspaces
        self._outbox = outbox
        self._sittings: list[Sitting] = []
        self._draining = False

    def _in(self, channel_id: str) -> list[Sitting]:
        return [each for each in self._sittings if each.ask.channel.id == channel_id]

    def is_busy(self, channel_id: str) -> bool:
        return bool(self._in(channel_id))

    def begin(self, ask: Ask, *, may_queue: bool) -> Sitting:
        channel_id = ask.channel.id
        self._workspaces.check_room(ask.principal)
        sitting = Sitting(ask, self._workspaces.open(channel_id))
        if kinds := secrets_in(ask.message.content):
            sitting.turn.emit("secret_warning", patterns=kinds)
        if ask.message.passive:
            self._channels.add(channel_id, ask.message)
            sitting.turn.emit("passive_stored", session_id=channel_id)
            sitting.end("")
            return sitting
        self._check_room(ask.principal)
        if ahead := self._in(channel_id):
            if not may_queue:
                details = "POST /chat/stream waits for its end, and /chat/cancel ends it."
                raise ConflictError("the channel is in the middle of a turn", details=details)
            sitting.turn.emit(
                "queued", session_id=channel_id, task_id=new_id(), reason="session_locked"
            )
        self._sittings.append(sitting)
        self._nursery.start_soon(self._see_through, sitting, ahead)
        return sitting

    def _check_room(self, principal: Principal) -> None:
        if self._draining:
            raise UnavailableError("the service is shutting down")
        if sum(s.ask.principal.owner == principal.owner for s in self._sittings) >= _OF_AN_OWNER:
            raise RateLimitError(f"Too many turns at once ({_OF_AN_OWNER})", 5)
        if len(self._sittings) >= _OF_ALL:
            raise UnavailableError("too many turns are under way")

    async def _see_through(self, sitting: Sitting, ahead: list[Sitting]) -> None:
        text, stopped = "", None
        try:
            with sitting.scope:
                for other in ahead:
                    await other.over.wait()
                text = await self._take_turn(sitting)
            if sitting.scope.cancelled_caught and self._draining:
                raise UnavailableError("the service is shutting down")
        except SandrunError as error:
            sitting.error = error
        except Exception:
            log.exception("a turn failed")
            sitting.error = SandrunError("Internal server error")
        if (fault := sitting.error) is not None:
            stopped = fault.code if isinstance(fault, SpentError) else "error"
            sitting.turn.emit("error", message=str(fault))
        elif sitting.scope.cancelled_caught:
            stopped = "cancelled"
            sitting.turn.emit("cancelled")
        self._sittings.remove(sitting)
        sitting.end(text, stopped)
        with suppress(UnavailableError):
            self._dispatch(sitting, text)

    async def _take_turn(self, sitting: Sitting) -> str:
        ask, channels = sitting.ask, self._channels
        earlier, keep = channels.history(ask.channel.id), partial(channels.add, ask.channel.id)
        with trio.move_on_after(seconds := ask.bot.max_seconds):
            talk = Conversation(ask.bot, ask.message, earlier, keep)
            return await self._loop.answer(sitting.turn, talk)
        raise SpentError(f"the bot's max_seconds of {seconds:g} are used up", code="max_seconds")

    def _dispatch(self, sitting: Sitting, text: str) -> None:
        ask, error = sitting.ask, sitting.error and str(sitting.error)
        if ask.dispatch is None or not (text or error):
            return
        (kind, address), owner = ask.dispatch, ask.principal.owner
        document = sitting.events[-1] | {"bot_id": ask.bot.id, "owner": owner, "error": error}
        if kind == "slack":  # escaped, or a model could mention a whole channel
            document = {"text": escape(text or f"Error: {error}", quote=False)}
        self._outbox.send(owner, address, document)

    async def cancel(self, channel_id: str) -> int:
        """Ends its turn, and those that wait. Returns their number."""
        return await _cancel(self._in(channel_id))

    async def drain(self, seconds: float) -> None:
        self._draining = True
        with trio.move_on_after(seconds):
            for sitting in list(self._sittings):
                await sitting.over.wait()
        await _cancel(list(self._sittings))


async def _cancel(sittings: list[Sitting]) -> int:
    for sitting in sittings:
        sitting.scope.cancel()
    for sitting in sittings:
        await sitting.over.wait()
    return len(sittings)
