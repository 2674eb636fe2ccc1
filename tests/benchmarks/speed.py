import http.client
import json
import os
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from sandrun.sandbox.runtime import SYSTEM
from tests.benchmarks.report import against, heading, row

HELLO = "print('hello')\n"
SHELL = "echo hello\n"
ROUNDS, PAUSE_SECONDS = 300, 0.05
SPELLS, SPELL_SECONDS = 5, 3
CORES = len(os.sched_getaffinity(0))
LOOPS = 4 * CORES  # fewer leave the cores idle for part of the time


def caller(service, **fields):
    """Returns a function that runs the job over a connection of its own, which it keeps open."""
    connection = http.client.HTTPConnection(service.http.base_url.host, service.http.base_url.port)
    body = json.dumps({"code": HELLO} | fields).encode()

    def call():
        connection.request("POST", "/run", body)
        assert json.load(connection.getresponse())["stdout"] == "hello\n"

    return call


@contextmanager
def baselines(runtime, program=None, name="main.py", code=HELLO):
    """Yields functions that start the same script bare, and under bubblewrap."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        Path(folder, name).write_text(code)
        wrapper = [
            "bwrap",
            "--unshare-all",
            "--die-with-parent",
            "--proc",
            "/proc",
            "--dev",
            "/dev",
        ]
        for place, source in ({path: path for path in SYSTEM} | runtime.paths).items():
            if os.path.islink(source):
                wrapper += ["--symlink", os.readlink(source), place]
            elif os.path.exists(source):
                wrapper += ["--ro-bind", source, place]
        wrapper += ["--tmpfs", "/tmp", "--bind", folder, "/work", "--chdir", "/work"]

        def start(*prefix):
            command = [*prefix, program or runtime.python, name]
            assert subprocess.check_output(command, cwd=folder, env=runtime.variables) == b"hello\n"

        yield start, lambda: start(*wrapper)


def p99(times):
    return statistics.quantiles(times, n=100)[-1]


def timings(contenders, rounds=ROUNDS):
    """In milliseconds. The contenders take turns, so that a noisy spell hits all alike."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(PAUSE_SECONDS)
            began = time.perf_counter()
            run()
            times[name].append(1000 * (time.perf_counter() - began))
    return times


def medians(contenders, rounds=ROUNDS):
    return {name: statistics.median(taken) for name, taken in timings(contenders, rounds).items()}


def measure_latency(service, runtime):
    heading(f"Python hello, one at a time with pauses ({ROUNDS} rounds)")
    with baselines(runtime) as (bare, wrapped):
        found = timings(
            {
                "python3 main.py": bare,
                "bubblewrap": wrapped,
                "POST /run, warm: false": caller(service, warm=False),
                "POST /run": caller(service),
            }
        )
    for label, figure, most in (("median", statistics.median, 0.6), ("p99", p99, 1.5)):
        for name, times in found.items():
            ratio = figure(times) / figure(found["python3 main.py"])
            goal = against(ratio, at_most=most) if name == "POST /run" else ""
            row(f"{label}, {name}", f"{figure(times):.1f} ms", f"{ratio:.2f}x bare {goal}")


def measure_shell(service, runtime):
    heading(f"echo hello, one at a time with pauses (median of {ROUNDS})")
    with baselines(runtime, "bash", "run.sh", SHELL) as (_, wrapped):
        found = medians(
            {"theirs": wrapped, "ours": caller(service, code=SHELL, interpreter="bash")}
        )
    ratio = found["ours"] / found["theirs"]
    row("bash run.sh under bubblewrap", f"{found['theirs']:.1f} ms")
    row(
        "POST /run",
        f"{found['ours']:.1f} ms",
        f"{ratio:.2f}x bubblewrap {against(ratio, at_most=1.0)}",
    )


def per_second(loops):
    def count(run):
        done = 0
        while time.perf_counter() < began + SPELL_SECONDS:
            run()
            done += 1
        return done

    began = time.perf_counter()
    with ThreadPoolExecutor(len(loops)) as pool:
        return sum(pool.map(count, loops)) / (time.perf_counter() - began)


def measure_throughput(service, runtime):
    heading(
        f"Python hello, sustained on all cores (median of {SPELLS} spells of {SPELL_SECONDS} s)"
    )
    with baselines(runtime) as (_, wrapped):
        spells = [
            (
                per_second([wrapped] * LOOPS),
                per_second([caller(service) for _ in range(LOOPS)]),
            )
            for _ in range(SPELLS)
        ]
    theirs, ours = map(statistics.median, zip(*spells, strict=True))
    row("bubblewrap loops", f"{theirs:.0f} /s")
    ratio = ours / theirs
    row("POST /run", f"{ours:.0f} /s", f"{ratio:.2f}x bubblewrap {against(ratio, at_least=1.5)}")
