"""Whose turn it is on each GPU."""

import math
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

import trio

from sandrun.clock import moment
from sandrun.environments.gpus import Gpu
from sandrun.errors import UnavailableError
from sandrun.events import News
from sandrun.formats.manifest import GpuNeeds


class Reserved(NamedTuple):
    owner: str
    until: float


class GpuPool:
    """Gives each GPU to one holder at a time, a job or a model, in order of asking."""

    def __init__(self, gpus: Sequence[Gpu], now: Callable[[], float] = time.time) -> None:
        self.gpus = gpus
        self.news = News()
        """Of claims and reservations."""

        self._now = now
        self._reserved: Reserved | None = None
        self._free = {gpu.model.device_id for gpu in gpus}
        self._waiting: list[_Claim] = []

    def reserve(self, reserved: Reserved | None) -> None:
        """Others' claims wait meanwhile. Those who hold a GPU already keep it."""
        self._reserved = reserved
        self._hand_out()

    @property
    def holder(self) -> str | None:
        return self._reserved.owner if self._reserved else None

    def refusal(self, owner: str | None) -> UnavailableError | None:
        """Why this owner can't use GPUs and models now. None stands for the service itself."""
        if self._reserved is None or owner in (None, self._reserved.owner):
            return None
        until = self._reserved.until
        return UnavailableError(
            f"models and GPUs are reserved until {moment(until):%Y-%m-%d %H:%M} UTC",
            max(math.ceil(until - self._now()), 1),
            "system_reserved",
        )

    def is_free(self, gpu: Gpu) -> bool:
        return gpu.model.device_id in self._free

    def is_wanted(self, gpu: Gpu) -> bool:
        return any(
            gpu in claim.fitting and not self.refusal(claim.owner) for claim in self._waiting
        )

    def fitting(self, needs: GpuNeeds) -> list[Gpu]:
        """The smallest first, which leaves the larger ones to those who need them."""
        gpus = (gpu for gpu in self.gpus if gpu.model.shortfall(needs) is None)
        return sorted(gpus, key=lambda gpu: gpu.model.vram_mb)

    @asynccontextmanager
    async def hold(self, needs: GpuNeeds, owner: str | None) -> AsyncIterator[Gpu | None]:
        """Waits for one that fits. Yields None at once if none does."""
        claim = _Claim(self.fitting(needs), owner)
        try:
            if claim.fitting:
                self._waiting.append(claim)
                self._hand_out()
                await claim.met.wait()
            yield claim.gpu
        finally:
            if claim.gpu is not None:
                self._free.add(claim.gpu.model.device_id)
                self._hand_out()
            elif claim.fitting:
                self._waiting.remove(claim)

    def _hand_out(self) -> None:
        for claim in [each for each in self._waiting if not self.refusal(each.owner)]:
            claim.gpu = next((g for g in claim.fitting if g.model.device_id in self._free), None)
            if claim.gpu is not None:
                self._free.remove(claim.gpu.model.device_id)
                self._waiting.remove(claim)
                claim.met.set()
        self.news.tell()


class _Claim:
    def __init__(self, fitting: list[Gpu], owner: str | None) -> None:
        self.owner = owner
        self.fitting = fitting
        self.gpu: Gpu | None = None
        self.met = trio.Event()
