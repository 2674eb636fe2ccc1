"""`make bench`: every figure beside its baseline, from one run and one interpreter."""

import os
import platform
import sys

from tests.benchmarks import crowding, environments, memory, models, pool, scaling, speed
from tests.harness import NO_QUOTAS, Service, default_runtime

BENCHMARKS = {
    "memory": memory.measure,
    "latency": speed.measure_latency,
    "shell": speed.measure_shell,
    "throughput": speed.measure_throughput,
    "template": environments.measure_template,
    "crowding": crowding.measure,
    "scaling": scaling.measure,
    "requirements": environments.measure_requirements,
    "cases": environments.measure_cases,
    "pool": pool.measure,
    "models": models.measure,
}


def main():
    runtime = default_runtime()
    cores = len(os.sched_getaffinity(0))
    print(f"{cores} cores, Linux {platform.release()}, jobs and baselines on {runtime.python}")
    with Service(**NO_QUOTAS) as service:
        for name in sys.argv[1:] or BENCHMARKS:
            BENCHMARKS[name](service, runtime)


main()
