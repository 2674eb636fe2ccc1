"""`make soak`. ARGS="JOBS FOLLOWERS KILLS SEED" changes its size, or repeats a run."""

import random
import sys

from tests.harness import NO_QUOTAS, Service, free_port
from tests.soak.kills import kill_often
from tests.soak.load import soak

# The quotas remember each job for an hour, and the allocator keeps what the busiest moment took.
SPARE_MB, MB_OF_A_JOB = 10, 200 / 2**20


def main(jobs=50_000, followers=500, kills=100, seed=None):
    seed = random.randrange(10**6) if seed is None else seed
    print(f"{jobs} jobs with {followers} followers, then {kills} kills; seed {seed}", flush=True)
    with Service(connections_per_address=2 * followers + 50, **NO_QUOTAS) as service:
        endings, (before, first_mb), (after, last_mb) = soak(service, jobs, followers, seed)
        print(f"endings: {dict(endings)}\nbefore: {before}\nafter:  {after}")
        print(f"memory: {first_mb:.0f} MB before, {last_mb:.0f} MB after", flush=True)
        assert after == before
        assert last_mb < first_mb + SPARE_MB + MB_OF_A_JOB * jobs
        assert not [word for word in ("Traceback", "stays retired") if word in service.log]
    with Service(port=free_port(), **NO_QUOTAS) as service:
        print(f"endings across the kills: {dict(kill_often(service, kills, seed))}")


main(*map(int, sys.argv[1:]))
