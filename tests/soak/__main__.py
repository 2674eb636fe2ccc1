"""`make soak`. ARGS="JOBS FOLLOWERS KILLS SEED" changes its size, or repeats a run."""

import random
import sys

from sandrun.service.memory import LOOK_SECONDS
from tests.harness import NO_QUOTAS, Service, free_port
from tests.soak.kills import kill_often
from tests.soak.load import soak

# The quotas remember each job for an hour, and a page that is partly in use can't go back.
SPARE_MB, MB_OF_A_JOB = 10, 200 / 2**20
QUIET_SECONDS = 2 * LOOK_SECONDS + 1  # one whole look falls into them


def main(jobs=50_000, followers=500, kills=100, seed=None):
    seed = random.randrange(10**6) if seed is None else seed
    print(f"{jobs} jobs with {followers} followers, then {kills} kills; seed {seed}", flush=True)
    with Service(connections_per_address=2 * followers + 50, **NO_QUOTAS) as service:
        endings, (before, first_mb), (after, last_mb) = soak(
            service, jobs, followers, seed, QUIET_SECONDS
        )
        print(f"endings: {dict(endings)}\nbefore: {before}\nafter:  {after}")
        print(f"memory: {first_mb:.0f} MB before, {last_mb:.0f} MB after", flush=True)
        assert after == before
        assert last_mb < first_mb + SPARE_MB + MB_OF_A_JOB * jobs
        assert not [word for word in ("Traceback", "stays retired") if word in service.log]
    with Service(port=free_port(), **NO_QUOTAS) as service:
        print(f"endings across the kills: {dict(kill_often(service, kills, seed))}")


main(*map(int, sys.argv[1:]))
