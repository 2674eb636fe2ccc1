"""What a rush took goes back to the host once it is over."""

import psutil
import trio

from sandrun.service.memory import LOOK_SECONDS, give_back_when_quiet


def resident_mb():
    return psutil.Process().memory_info().rss / 2**20


async def test_freed_pages_go_back_after_a_rush_and_not_during_it(nursery, autojump_clock):
    rush = 3 * LOOK_SECONDS
    nursery.start_soon(give_back_when_quiet, lambda: min(trio.current_time(), rush))
    buffers = [b"x" * 50_000 for _ in range(2000)]  # 95 MB, each too small for an mmap
    buffers = buffers[9::10]  # those that stay hold the heap's end in place
    taken = resident_mb()

    await trio.sleep(rush + 1)
    assert resident_mb() > taken - 10
    await trio.sleep(LOOK_SECONDS)
    assert resident_mb() < taken - 60
