"""A bot: a model, its instructions, its tools and its limits."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from sandrun.accounts import scopes
from sandrun.errors import BadRequestError, ConflictError, NotFoundError, did_you_mean
from sandrun.formats.manifest import manifest_of
from sandrun.models import requests
from sandrun.sandbox.plan import Limits
from sandrun.storage.database import Database

DEFAULT = "default"
ToolName = Literal["run_code", "read_file", "write_file", "list_files", "run_module", "ask_bot"]
Name = Annotated[str, Meta(min_length=1, max_length=200)]

_MOST = 200
_PROMPT = (
    "You are a helpful assistant. Work out facts and figures by running code, and correct the "
    "code if it fails. Save plots as files, which the user sees."
)
_OF_A_JOB = ("environment", "env", "network", "gpu", *Limits.__struct_fields__)
_OF_SAMPLING = (
    *("temperature", "top_p", "top_k", "min_p", "seed", "stop", "logit_bias", "reasoning_effort"),
    *("presence_penalty", "frequency_penalty", "repeat_penalty", "parallel_tool_calls"),
)


class Bot(Struct, frozen=True, kw_only=True):
    id: Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}\Z")]
    name: Name | None = None
    model: Name | None = None
    fallback_model: Name | None = None
    system_prompt: Annotated[str, Meta(max_length=100_000)] = _PROMPT
    tools: tuple[ToolName, ...] = ("run_code", "read_file", "write_file", "list_files")
    needs_approval: tuple[ToolName, ...] = ()
    must_use_tool: bool = False
    max_steps: Annotated[int, Meta(ge=1, le=200)] = 20
    max_tokens: Annotated[int, Meta(ge=1, le=100_000_000)] = 500_000
    max_reply_tokens: Annotated[int, Meta(ge=1, le=200_000)] = 4096
    max_seconds: Annotated[float, Meta(gt=0, le=86_400)] = 900
    max_cost: Annotated[float, Meta(ge=0, le=10_000)] = 1
    sampling: dict[str, Any] = {}
    manifest: dict[str, Any] = {}
    widget_scopes: list[str] = []

    def check(self) -> None:
        for field, known in (("sampling", _OF_SAMPLING), ("manifest", _OF_A_JOB)):
            if others := [key[:100] for key in getattr(self, field) if key not in known]:
                message = f"{field} has {others[0]}, but takes only {', '.join(known)}"
                raise BadRequestError(message, field=field)
        manifest_of(self.manifest)
        requests.parse(self.sampling | {"messages": [{"role": "user"}]}, requests.Chat)
        if self.widget_scopes:
            scopes.gather(self.widget_scopes)


class Bots:
    """`default` is always there. Removing it brings back its first form."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def by_id(self) -> dict[str, Bot]:
        rows = self._database.query("SELECT id, definition FROM bots ORDER BY id")
        stored = {bot_id: msgspec.json.decode(text, type=Bot) for bot_id, text in rows}
        return {DEFAULT: Bot(id=DEFAULT, name="Assistant")} | stored

    def get(self, bot_id: str) -> Bot:
        if bot_id not in (bots := self.by_id()):
            raise NotFoundError(f"there is no bot {bot_id[:100]}{did_you_mean(bot_id, bots)}")
        return bots[bot_id]

    def add(self, bot: Bot) -> Bot:
        if bot.id in (bots := self.by_id()):
            raise ConflictError(f"there is a bot {bot.id} already; PUT changes it")
        if len(bots) >= _MOST:
            raise ConflictError(f"there are {_MOST} bots already; remove one first")
        return self.put(bot)

    def put(self, bot: Bot) -> Bot:
        bot.check()
        self._database.change("REPLACE INTO bots VALUES (?, ?)", bot.id, msgspec.json.encode(bot))
        return bot

    def remove(self, bot_id: str) -> None:
        self._database.change("DELETE FROM bots WHERE id = ?", self.get(bot_id).id)
