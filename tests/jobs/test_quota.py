import pytest
import trio

from sandrun.accounts.principal import ADMIN, Principal
from sandrun.config import Settings
from sandrun.jobs.quota import Quota

CALLER = Principal("192.0.2.1")


@pytest.fixture
async def quota(database, clock):
    return Quota(Settings(), database, clock)


async def test_cpu_window_slides(quota, autojump_clock):
    quota.cpu.add(CALLER.owner, 4)
    await trio.sleep(15)
    quota.cpu.add(CALLER.owner, 6.2)
    refusal = quota.refusal(CALLER)
    assert refusal.reason == "CPU quota exhausted (10.2/10.0 seconds used)"
    assert refusal.retry_after in (45, 46)
    assert quota.refusal(Principal("192.0.2.2")) is None
    await trio.sleep(44)
    assert quota.refusal(CALLER)
    await trio.sleep(1.01)
    assert quota.refusal(CALLER) is None
    assert quota.cpu.total(CALLER.owner) == pytest.approx(6.2)


async def test_retry_after_is_that_of_the_longest_lasting_quota(quota, autojump_clock):
    for _ in range(20):
        quota.jobs.add(CALLER.owner, 1)
        await trio.sleep(10)
    quota.cpu.add(CALLER.owner, 11)
    quota.active[CALLER.owner] = 2
    refusal = quota.refusal(CALLER)
    assert refusal.reason.startswith("Hourly")
    quota.job_ended(CALLER.owner)
    await trio.sleep(refusal.retry_after - 2)
    assert quota.refusal(CALLER)
    await trio.sleep(2.01)
    assert quota.refusal(CALLER) is None


async def test_admin_has_no_quota(quota, autojump_clock):
    quota.cpu.add(ADMIN.owner, 1000)
    assert quota.refusal(ADMIN) is None


async def test_counters_outlast_a_restart_but_not_their_window(
    quota, database, clock, autojump_clock
):
    quota.cpu.add(CALLER.owner, 11)
    assert Quota(Settings(), database, clock).refusal(CALLER)
    await trio.sleep(61)
    quota.forget_the_past()
    assert database.query("SELECT * FROM usage") == []
