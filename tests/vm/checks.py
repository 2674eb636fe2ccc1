"""Tests for the guest of `make test-vm` alone. Their file's name keeps `make test` from them."""

import base64
import json
import subprocess
from pathlib import Path

import psutil

from tests.harness import sandrun


def group_of(pid):
    return Path(f"/proc/{pid}/cgroup").read_text().strip()


def test_guest_has_cgroup_v2_alone_and_swap(service):
    assert group_of("self") == "0::/system.slice/tests.service"
    assert psutil.swap_memory().total > 0
    receipt = service.http.get(f"/receipt/{service.run('')['job_id']}").json()
    statement = json.loads(base64.b64decode(receipt["payload"]))
    assert statement["predicate"]["isolation"]["cgroup_version"] == 2


def test_service_started_beside_other_processes_gets_a_scope(service):
    assert f"/sandrun-{service.process.pid}-" in group_of(service.process.pid)


def test_limits_hold_after_systemd_reloads(service):
    subprocess.run(["systemctl", "daemon-reload"], check=True)
    assert service.run("x = b'x' * 200 * 2**20", memory_mb=32)["termination"] == "memory_limit"


def test_doctor_passes_from_a_scope_that_is_not_delegated():
    report = sandrun("doctor")
    assert report.returncode == 0, report.stdout + report.stderr
    assert report.stdout.count("version 2") == 1
    assert "swapoff" in report.stdout
