"""What a caller meets while others' jobs keep every core busy."""

import http.client
import statistics
import time

from tests.benchmarks.report import against, heading, row
from tests.benchmarks.speed import CORES, p99
from tests.harness import NO_QUOTAS, Service, until

REQUESTS, SPELLS, BACKLOG = 300, 3, 50
BURN = "import time\nend = time.time() + {}\nwhile time.time() < end: pass"


def health_times(service):
    connection = http.client.HTTPConnection(service.http.base_url.host, service.http.base_url.port)
    for _ in range(REQUESTS):
        time.sleep(0.005)
        began = time.perf_counter()
        connection.request("GET", "/health")
        assert b"healthy" in connection.getresponse().read()
        yield 1000 * (time.perf_counter() - began)


def measure(_service, _runtime):
    heading(
        f"/health beside {4 * CORES} spinning jobs ({SPELLS} spells of {REQUESTS}, and idle ones)"
    )
    with Service(workers=4 * CORES, anonymous_cpu_seconds=60, **NO_QUOTAS) as service:
        heavy, idle, busy = service.client("127.0.0.2"), [], []
        for _ in range(SPELLS):
            idle += health_times(service)
            jobs = [service.begin(BURN.format(60), heavy) for _ in range(4 * CORES)]
            until(lambda jobs=jobs: all(service.status(job)["status"] == "running" for job in jobs))
            busy += health_times(service)
            for job in jobs:
                service.http.delete(f"/jobs/{job}")
        for label, times in {"idle": idle, "busy": busy}.items():
            row(f"{label}: median, p99", f"{statistics.median(times):.1f}, {p99(times):.1f} ms")
        row(
            "p99, busy against idle",
            f"{p99(busy) / p99(idle):.2f}x",
            against(p99(busy) / p99(idle), at_most=10),
        )

        jobs = [service.begin(BURN.format(1), heavy) for _ in range(4 * CORES + BACKLOG)]
        newcomer = service.predicate_of(service.run("1"))
        starts = [service.predicate_of(service.end_of(job))["started_at"] for job in jobs]
        ahead = sum(newcomer["submitted_at"] < start < newcomer["started_at"] for start in starts)
        behind = sum(start > newcomer["started_at"] for start in starts)
        # Places that come free in the same instant start in any order.
        row(
            "a heavy user's jobs before a newcomer's",
            f"{ahead} of {ahead + behind}",
            against(ahead, at_most=0),
        )
