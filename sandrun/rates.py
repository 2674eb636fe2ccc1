"""Rates as people write them: 100/minute."""

import re
from typing import NamedTuple

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}


class Rate(NamedTuple):
    times: int
    unit: str

    @classmethod
    def parse(cls, text: str) -> "Rate":
        found = re.fullmatch(rf"([1-9]\d{{0,8}}) */ *({'|'.join(_SECONDS)})s?", text.strip())
        if found is None:
            raise ValueError(f"{text!r} is not a rate such as 100/minute")
        return cls(int(found[1]), found[2])

    @property
    def seconds(self) -> int:
        return _SECONDS[self.unit]

    def __str__(self) -> str:
        return f"{self.times}/{self.unit}"
