"""Ten times the work against once the work."""

import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.report import against, heading, row
from tests.benchmarks.speed import caller, medians
from tests.harness import NO_QUOTAS, Service, gate, tar_of

ROUNDS = 5


def compare(label, cost_of, small):
    little, much = cost_of(small), cost_of(10 * small)
    row(
        f"{label}: {small:,}, {10 * small:,}",
        f"{little:.0f}, {much:.0f} ms",
        f"{much / little:.1f}x {against(much / little, at_most=12)}",
    )


def median_of(action):
    return medians({"it": action}, ROUNDS)["it"]


def files(service, count):
    packed = tar_of({f"in/{n}": str(n) for n in range(count)} | {"run.sh": "mv in out"})

    def there_and_back():
        job = service.upload(packed).json()
        assert len(job["output_files"]) == count
        service.http.get(f"/download/{job['job_id']}").raise_for_status()
        service.http.delete(f"/jobs/{job['job_id']}")

    return median_of(there_and_back)


def log_bytes(service, count):
    def printed():
        assert len(service.output_of(f"for _ in range({count // 100}): print('x' * 99)")) == count

    return median_of(printed)


def queued(count):
    """From as many addresses, each asking for its position once."""
    with Service(
        workers=1, trusted_proxies="127.0.0.1", queue_length=count + 1, **NO_QUOTAS
    ) as service:
        service.begin(gate("in-the-way"))
        began = time.perf_counter()
        jobs = [
            service.begin("1", headers={"X-Forwarded-For": f"10.0.{n // 250}.{n % 250}"})
            for n in range(count)
        ]
        service.open_gate("in-the-way")
        assert all(service.end_of(job)["status"] == "completed" for job in jobs)
        return 1000 * (time.perf_counter() - began)


def fill(service, count):
    def work(call):
        for _ in range(count // 4):
            call()

    began = time.perf_counter()
    with ThreadPoolExecutor() as threads:
        list(threads.map(work, [caller(service) for _ in range(4)]))
    service.stop()
    service.start()
    return 1000 * (time.perf_counter() - began)


def measure(service, _runtime):
    heading(f"Ten times as much (files and bytes: medians of {ROUNDS})")
    compare("files in and out", lambda count: files(service, count), 999)
    compare("bytes of log", lambda count: log_bytes(service, count), 1_000_000)
    compare("queued jobs", queued, 100)
    with Service(**NO_QUOTAS) as few, Service(**NO_QUOTAS) as many:
        compare("stored jobs, and a restart", lambda n: fill(few if n == 500 else many, n), 500)
        beside = medians({"few": caller(few), "many": caller(many)})
    row(
        "one job beside those",
        "{few:.1f}, {many:.1f} ms".format(**beside),
        f"{beside['many'] / beside['few']:.2f}x",
    )
