"""What a pool adds to a job, and what each of its parts spends on one."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil

from tests.benchmarks.report import heading, row
from tests.benchmarks.speed import ROUNDS, caller, medians
from tests.harness import NO_QUOTAS
from tests.pool.cluster import Pool

JOBS, CALLERS = 1000, 4


def measure(_service, _runtime):
    for nodes in (1, 3):
        with Pool([NO_QUOTAS], gateways=2, nodes=nodes) as pool:
            heading(f"Python hello through a pool with {nodes} NATS nodes (median of {ROUNDS})")
            found = medians(
                {"the worker": caller(pool.workers[0]), "a gateway": caller(pool.gateways[0])}
            )
            direct, pooled = found.values()
            row("POST /run at the worker", f"{direct:.1f} ms")
            row(
                "POST /run at a gateway",
                f"{pooled:.1f} ms",
                f"+{pooled - direct:.1f} ms, {pooled / direct:.2f}x",
            )
            if nodes == 3:
                costs(pool)


def costs(pool):
    heading(f"For each of {JOBS} such jobs, from {CALLERS} callers, with three nodes")
    parts = {
        "CPU of the gateway that takes it": [pool.gateways[0].process.pid],
        "CPU of each other gateway": [pool.gateways[1].process.pid],
        "CPU of the worker's API process": [pool.workers[0].api_process().pid],
        "CPU of all NATS nodes": [node.process.pid for node in pool.nodes],
    }

    def sample():
        cpu = {
            name: sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids)
            for name, pids in parts.items()
        }
        host = psutil.cpu_times()
        cpu["CPU of the whole machine"] = sum(host) - host.idle - host.iowait - host.steal
        stored = sum(stream["state"]["bytes"] for stream in pool.nodes[0].streams().values())
        monitors = [f"http://127.0.0.1:{node.monitor}/varz" for node in pool.nodes]
        return cpu, {
            "Stored in each NATS node": stored,
            "Memory of each NATS node": sum(
                httpx.get(url, trust_env=False).json()["mem"] for url in monitors
            )
            / 3,
            "Memory of each other gateway": psutil.Process(pool.gateways[1].process.pid)
            .memory_info()
            .rss,
        }

    def work(call):
        for _ in range(JOBS // CALLERS):
            call()

    before = sample()
    with ThreadPoolExecutor(CALLERS) as threads:
        list(threads.map(work, [caller(pool.gateways[0]) for _ in range(CALLERS)]))
    for earlier, later, scale, unit in zip(
        before, sample(), (1000, 0.001), ("ms", "kB"), strict=True
    ):
        for name in earlier:
            row(name, f"{scale * (later[name] - earlier[name]) / JOBS:.1f} {unit}")
