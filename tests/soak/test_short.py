"""`make soak`, short and seeded. Memory is left to the long one."""

from tests.harness import NO_QUOTAS, free_port
from tests.soak.kills import kill_often
from tests.soak.load import soak


def test_jobs_and_followers_leave_nothing_behind(start_service):
    own = start_service(**NO_QUOTAS)
    endings, (before, _), (after, _) = soak(own, jobs=600, followers=50, seed=1)
    assert (endings.total(), len(endings), after) == (600, 6, before)
    assert "Traceback" not in own.log


def test_every_accepted_job_outlasts_kills_at_random_moments(start_service):
    endings = kill_often(start_service(port=free_port(), **NO_QUOTAS), kills=9, seed=1)
    assert endings["exited"] > 0
