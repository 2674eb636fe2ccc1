"""`make fuzz`: atheris on each target. Its findings land in findings/, which tests replay."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent


def fuzz(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["sandrun", "tarfile", "zipfile", "packaging"]):
        from tests.fuzz.targets import TARGETS, feed
    (corpus := Path(".cache/corpus", name)).mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name][1]):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=5", "-rss_limit_mb=1024", "-max_len=16384"]
    options += [f"-artifact_prefix={HERE}/findings/{name}-", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([name, str(corpus), *options], partial(feed, name))
    atheris.Fuzz()


def report(seconds, name):
    command = [sys.executable, "-m", "tests.fuzz", "--one", name, seconds]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
    )
    lines = [line for line in done.stdout.splitlines() if not line.startswith("INFO")]
    told = lines if done.returncode else [line for line in lines if "executed_units" in line]
    print(name, *told[-40:], sep="\n  ", flush=True)
    return done.returncode


def main(seconds="60", *names):
    from tests.fuzz.helper import fuzz_orders
    from tests.fuzz.targets import TARGETS

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        failed = any(list(threads.map(partial(report, seconds), names or TARGETS)))
    if not names:
        print("the C helper\n ", fuzz_orders(seed=os.getpid(), orders=1000 * int(seconds)))
    return failed


if sys.argv[1:2] == ["--one"]:
    fuzz(*sys.argv[2:])
sys.exit(main(*sys.argv[1:]))
