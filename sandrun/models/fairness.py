"""Whose request goes next. An admin can change the weights while the service runs."""

import math
from typing import Annotated, Any

import msgspec
import trio
from msgspec import Meta, Struct

from sandrun.documents import convert
from sandrun.models.usage import Usage
from sandrun.queue import Standing
from sandrun.storage.database import Database

Weight = Annotated[float, Meta(ge=0, le=1e9)]
_FRESH_SECONDS = 10


class Weights(Struct, frozen=True):
    fairness_base_priority: Annotated[float, Meta(ge=-1e9, le=1e9)] = 100.0
    fairness_wait_weight: Weight = 1.0
    fairness_usage_weight: Weight = 10.0
    fairness_usage_scale: Annotated[float, Meta(ge=0.001, le=1e12)] = 1000.0
    fairness_window_minutes: Annotated[int, Meta(ge=1, le=43_200)] = 60
    queue_timeout_secs: Annotated[int, Meta(ge=1, le=86_400)] = 30


class Fairness:
    def __init__(self, database: Database, usage: Usage) -> None:
        self._database = database
        self._usage = usage
        stored = database.query("SELECT value FROM preferences WHERE name = 'fairness'")
        self.weights = msgspec.json.decode(stored[0][0] if stored else "{}", type=Weights)
        self._tokens: dict[str, int] = {}
        self._stale_at = 0.0

    def change(self, fields: dict[str, Any]) -> Weights:
        weights = convert(msgspec.structs.asdict(self.weights) | fields, Weights, "setting")
        with self._database.durably():
            replace = "REPLACE INTO preferences VALUES ('fairness', ?)"
            self._database.change(replace, msgspec.json.encode(weights).decode())
        self.weights, self._tokens = weights, {}
        return weights

    def forget(self, owner: str) -> None:
        """After the owner has used more."""
        self._tokens.pop(owner, None)

    def priority(self, its: Standing) -> float:
        weights, now = self.weights, trio.current_time()
        if now > self._stale_at:
            self._stale_at, self._tokens = now + _FRESH_SECONDS, {}
        if its.owner not in self._tokens:
            self._tokens[its.owner] = self._usage.tokens(
                its.owner, 60 * weights.fairness_window_minutes
            )
        use = math.log1p(self._tokens[its.owner] / weights.fairness_usage_scale)
        return (
            weights.fairness_base_priority
            + weights.fairness_wait_weight * its.waited
            - weights.fairness_usage_weight * use
        )
