"""Limits how often something may happen, with a token bucket for each caller."""

import math
from collections import OrderedDict

import trio

from sandrun.errors import RateLimitError
from sandrun.rates import Rate

_CALLERS = 100_000


class Limiter:
    def __init__(self, rate: Rate, what: str) -> None:
        self._rate = rate
        self._what = what
        self._full_at: OrderedDict[str, float] = OrderedDict()
        """When each bucket will be full again. The least recently used comes first."""

    def take(self, caller: str) -> None:
        """Raises RateLimitError, and then takes nothing."""
        now, rate, buckets = trio.current_time(), self._rate, self._full_at
        while buckets and (len(buckets) >= _CALLERS or next(iter(buckets.values())) <= now):
            buckets.popitem(last=False)
        full_at = max(buckets.get(caller, now), now) + rate.seconds / rate.times
        if (wait := full_at - now - rate.seconds) > 1e-6:
            raise RateLimitError(f"Too many {self._what} ({rate})", math.ceil(wait))
        buckets[caller] = full_at
        buckets.move_to_end(caller)
