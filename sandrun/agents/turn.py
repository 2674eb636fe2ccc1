"""What all the steps of one turn share, also those of other bots that it asks."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from sandrun.accounts.principal import Principal
from sandrun.agents.budget import Budget
from sandrun.agents.transcript import Object
from sandrun.agents.workspace import Workspace
from sandrun.errors import RateLimitError

T = TypeVar("T")

_WAITS = 4
_LONGEST_WAIT = 60


@dataclass(frozen=True)
class Turn:
    principal: Principal
    workspace: Workspace
    budget: Budget
    on_event: Callable[[Object], None]
    tools_used: list[str] = field(default_factory=list)
    depth: int = 0
    """How many bots have handed the question on."""

    guarded: frozenset[str] = frozenset()
    """The tools that need approval by the word of any of those."""

    def emit(self, kind: str, **fields: object) -> None:
        self.on_event({"type": kind, **fields})

    async def patiently(self, deed: Callable[[], Awaitable[T]]) -> T:
        """Waits out a few short rate limits."""
        for _ in range(_WAITS):
            try:
                return await deed()
            except RateLimitError as error:
                if (seconds := error.retry_after or 1) > _LONGEST_WAIT:
                    raise
                self.emit("rate_limit_wait", wait_seconds=seconds, reason=error.reason)
                await trio.sleep(seconds)
        return await deed()
