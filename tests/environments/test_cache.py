import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.harness import needing, until

PADDING = "# " + "x" * 4_000_000


@pytest.fixture(scope="module", autouse=True)
def packages(index):
    for name in "abcd":
        index.add_wheel(name, code=PADDING)


def installs(service, name):
    job = service.run(f"import {name}", **needing(name))
    assert job["status"] == "completed", job["error"]
    return job["install"] is not None


def test_least_recently_used_is_evicted_at_the_cap(start_installing):
    service = start_installing(cache_mb=12)
    assert [installs(service, name) for name in "abac"] == [True, True, False, True]
    until(lambda: len(service.images()) == 2)
    assert [installs(service, name) for name in "acb"] == [False, False, True]


def test_one_in_use_is_never_evicted(start_installing):
    service = start_installing(cache_mb=1)
    job_id = service.begin("import a, time; print('up'); time.sleep(300)", **needing("a"))
    service.wait_for_text(job_id, "up")
    in_use = service.images()
    assert installs(service, "b")
    until(lambda: service.images() == in_use)
    assert not installs(service, "a")
    service.http.delete(f"/jobs/{job_id}")
    until(lambda: service.images() == [])


def test_cache_outlasts_a_restart_but_not_a_week(start_installing):
    service = start_installing()
    assert [installs(service, name) for name in "ab"] == [True, True]
    service.stop()
    older = min(service.images(), key=os.path.getmtime)
    os.utime(older, (time.time(), time.time() - 8 * 86400))
    service.start()
    until(lambda: older not in service.images())
    assert [installs(service, name) for name in "ab"] == [True, False]


def test_kill_in_mid_build_leaves_nothing_and_the_job_runs_after_the_restart(
    start_installing, index
):
    gate, service = index.hold("/simple/d/"), start_installing()
    job_id = service.begin("import d", **needing("d"))
    until(lambda: "/simple/d/" in index.requests)
    assert backing_files(service)
    service.stop(signal.SIGKILL)
    until(lambda: not backing_files(service))
    assert service.images() == []
    gate.set()
    assert service.start().end_of(job_id)["status"] == "completed"


def backing_files(service):
    """Of the loop devices that this service has set up."""
    files = []
    for path in Path("/sys/block").glob("loop*/loop/backing_file"):
        with suppress(OSError):
            files.append(path.read_text())
    return [file for file in files if service.home.name in file]
