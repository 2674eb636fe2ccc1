"""Keeps the collector out of the way of requests, and gives memory back after a rush."""

import ctypes
import gc
import time
from collections.abc import Callable

import trio

LOOK_SECONDS = 5
_QUIET_CPU_SECONDS = 0.1 * LOOK_SECONDS
_WORTHWHILE_CPU_SECONDS = 1


def settle_memory(nursery: trio.Nursery) -> None:
    """A collection would otherwise pause for all that was imported, and several times a request."""
    gc.freeze()
    gc.set_threshold(10_000)
    nursery.start_soon(give_back_when_quiet)


async def give_back_when_quiet(cpu_seconds: Callable[[], float] = time.process_time) -> None:
    """glibc keeps each free page that lies below a used one, until it is asked for them."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # musl has none
    at_last_trim = cpu_seconds()
    while True:
        before = cpu_seconds()
        await trio.sleep(LOOK_SECONDS)
        now = cpu_seconds()
        if now - before < _QUIET_CPU_SECONDS and now - at_last_trim > _WORTHWHILE_CPU_SECONDS:
            gc.collect()
            if trim:
                trim(ctypes.c_size_t(0))
            at_last_trim = cpu_seconds()
