"""The unit of `sandrun install-service`, under the guest's systemd."""

import signal
import subprocess
from pathlib import Path

import httpx
import psutil
import pytest

from tests.environments.index import Index
from tests.harness import NO_QUOTAS, PATIENCE, Service, needing, sandrun, until

CGROUP = Path("/sys/fs/cgroup/system.slice/sandrun.service")
DROP_IN = Path("/etc/systemd/system/sandrun.service.d/test.conf")


def systemctl(*arguments):
    done = subprocess.run(["systemctl", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr + journal()
    return done.stdout.strip()


def journal():
    return subprocess.check_output(["journalctl", "-u", "sandrun", "-o", "cat"], text=True)


def state(name):
    return systemctl("show", "sandrun", "--value", f"--property={name}")


@pytest.fixture(scope="module")
def unit():
    installed = sandrun("install-service")
    assert installed.returncode == 0, installed.stderr
    assert Path("/etc/sandrun/sandrun.toml").stat().st_mode & 0o777 == 0o600
    settings = NO_QUOTAS | {"workers": 1, "drain_seconds": 1}
    with open("/etc/sandrun/sandrun.toml", "a") as config:
        config.writelines(f"{key} = {value}\n" for key, value in settings.items())
    with Index() as index:
        index.add_wheel("plain")
        variables = "".join(f'Environment="{k}={v}"\n' for k, v in index.variables().items())
        DROP_IN.parent.mkdir()
        DROP_IN.write_text(f"[Service]\n{variables}")
        systemctl("enable", "--now", "sandrun")
        service = Service()
        one_each = httpx.Limits(max_keepalive_connections=0)
        service.http = httpx.Client(
            base_url="http://127.0.0.1:8443", timeout=PATIENCE, limits=one_each
        )
        yield service
        systemctl("stop", "sandrun")
    assert state("Result") == "success"
    assert not CGROUP.exists()
    assert "Traceback" not in journal()


def test_started_unit_runs_a_job_inside_its_own_cgroup(unit, tmp_path):
    (tmp_path / "main.py").write_text("print(6 * 7)")
    assert sandrun("run", tmp_path).stdout == "42\n"
    assert list(CGROUP.glob("sandrun-*/sandboxes/[0-9]*"))
    until(lambda: "event=job" in journal())


def test_restart_with_a_job_queued_loses_nothing(unit):
    finished = unit.run("open('kept', 'w').write('whole')")["job_id"]
    running = unit.begin("import time; print('began'); time.sleep(1000)")
    queued = unit.begin("print('waited')")
    unit.wait_for_text(running, "began")
    assert unit.status(queued)["status"] == "queued"

    systemctl("restart", "sandrun")

    assert unit.end_of(queued)["status"] == "completed"
    assert unit.http.get(f"/logs/{queued}").text == "waited\n"
    assert unit.status(running)["termination"] == "interrupted"
    assert unit.http.get(f"/logs/{running}").text == "began\n"
    assert unit.http.get(f"/download/{finished}/kept").text == "whole"


def test_job_out_of_memory_leaves_the_unit_running(unit):
    before = state("MainPID")
    assert unit.run("x = b'x' * 200 * 2**20", memory_mb=32)["termination"] == "memory_limit"
    unit.assert_healthy()
    assert state("MainPID") == before


def test_hardening_leaves_room_for_packages_and_locked_outputs(unit):
    code = "import os, plain; open('out', 'w').close(); os.chmod('out', 0)"
    job = unit.run(code, **needing("plain"))
    assert (job["error"], list(job["output_files"])) == (None, ["out"])


def test_watchdog_restarts_an_api_process_that_hangs(unit):
    DROP_IN.write_text("[Service]\nWatchdogSec=15\n")
    systemctl("daemon-reload")
    systemctl("restart", "sandrun")
    unit.process = psutil.Process(int(state("MainPID")))
    first = state("WatchdogTimestampMonotonic")
    until(lambda: state("WatchdogTimestampMonotonic") != first)
    unit.api_process().send_signal(signal.SIGSTOP)
    until(lambda: state("NRestarts") == "1" and state("ActiveState") == "active")
    assert "Watchdog timeout" in journal()
    unit.assert_healthy()
