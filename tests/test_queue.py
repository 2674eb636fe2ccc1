from collections import Counter

import trio

from sandrun.queue import FairQueue, least_use_first


def queue_of(places=1, budget=100, **use):
    return FairQueue(places, budget, least_use_first(Counter(use).__getitem__))


def order_of_service(queue, tickets):
    waiting, served = list(tickets), []
    while waiting:
        [ticket] = [ticket for ticket in waiting if ticket.granted.is_set()]
        waiting.remove(ticket)
        served.append(ticket)
        queue.leave(ticket)
    return served


async def test_least_recent_use_goes_first_and_each_owner_keeps_its_order(autojump_clock):
    queue = queue_of(heavy=9, light=1)
    tickets = [queue.join(owner, 1) for owner in ("x", "heavy", "light", "heavy", "new")]
    assert [tickets.index(t) for t in order_of_service(queue, tickets)] == [0, 4, 2, 1, 3]
    assert (queue.waiting, queue.serving) == (0, 0)


async def test_newcomer_goes_before_the_backlog_of_one_who_was_just_served(autojump_clock):
    queue = queue_of()
    running, backlog = queue.join("sleeper", 1), queue.join("sleeper", 1)
    await trio.sleep(200)
    newcomer = queue.join("new", 1)
    await trio.sleep(1)
    assert [queue.position(ticket) for ticket in (running, newcomer, backlog)] == [None, 1, 2]
    queue.leave(running)
    assert newcomer.granted.is_set()


async def test_endless_newcomers_do_not_starve_a_heavy_user(autojump_clock):
    queue = queue_of(heavy=1000)
    running, heavy = queue.join("first", 1), queue.join("heavy", 1)
    seconds = 0
    while not heavy.granted.is_set():
        following = queue.join(f"new {seconds}", 1)
        await trio.sleep(1)
        queue.leave(running)
        running, seconds = following, seconds + 1
        assert seconds < 100
    assert seconds > 10


async def test_memory_bounds_the_places_and_a_large_job_is_not_overtaken(autojump_clock):
    queue = queue_of(places=10, budget=100)
    first, large = queue.join("a", 60), queue.join("b", 60)
    await trio.sleep(1)
    small = queue.join("c", 10)
    assert (queue.serving, queue.waiting) == (1, 2)
    queue.leave(first)
    assert large.granted.is_set()
    assert small.granted.is_set()


async def test_job_over_the_whole_budget_runs_alone(autojump_clock):
    queue = queue_of(places=10, budget=100)
    assert queue.join("a", 500).granted.is_set()
    assert not queue.join("b", 1).granted.is_set()


async def test_long_queue_is_in_order_without_ranking_everyone_each_time(autojump_clock):
    asked = []

    def by_number(standing):
        asked.append(standing)
        return int(standing.owner)

    queue = FairQueue(1, 0, by_number)
    served = queue.join("0", 0)
    tickets = {n: queue.join(str(n), 0) for n in (n * 7 % 1000 + 1 for n in range(1000))}
    for number in range(1000, 0, -1):
        assert queue.position(tickets[number]) == 1
        queue.leave(served)
        served = tickets[number]
        assert served.granted.is_set()
    assert len(asked) < 20_000
