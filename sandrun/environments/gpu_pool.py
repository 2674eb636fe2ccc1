"""Whose turn it is on each GPU."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import trio

from sandrun.environments.gpus import Gpu
from sandrun.formats.manifest import GpuNeeds


class GpuPool:
    """Gives each GPU to one holder at a time, in order of asking."""

    def __init__(self, gpus: Sequence[Gpu]) -> None:
        self._gpus = gpus
        self._free = {gpu.model.device_id for gpu in gpus}
        self._waiting: list[_Claim] = []

    def fitting(self, needs: GpuNeeds) -> list[Gpu]:
        """The smallest first, which leaves the larger ones to those who need them."""
        gpus = (gpu for gpu in self._gpus if gpu.model.shortfall(needs) is None)
        return sorted(gpus, key=lambda gpu: gpu.model.vram_mb)

    @asynccontextmanager
    async def hold(self, needs: GpuNeeds) -> AsyncIterator[Gpu | None]:
        """Waits for one that fits. Yields None at once if none does."""
        claim = _Claim(self.fitting(needs))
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
        for claim in list(self._waiting):
            claim.gpu = next((g for g in claim.fitting if g.model.device_id in self._free), None)
            if claim.gpu is not None:
                self._free.remove(claim.gpu.model.device_id)
                self._waiting.remove(claim)
                claim.met.set()


class _Claim:
    def __init__(self, fitting: list[Gpu]) -> None:
        self.fitting = fitting
        self.gpu: Gpu | None = None
        self.met = trio.Event()
