"""The command's forms, and what it says when it can't start."""

import socket
import stat
import subprocess
import sys

import pytest

from tests.harness import SANDRUN, Service, sandrun


def complaint(*arguments, **settings):
    service = Service(**settings)
    try:
        result = sandrun("serve", *arguments, variables=service.variables)
    finally:
        service.__exit__()
    assert result.returncode == 1
    assert "Traceback" not in result.stderr
    return result.stderr


def test_generated_key_serves_through_the_short_form(tmp_path):
    key = tmp_path / "key.pem"
    made = sandrun("--generate-key", "--worker-key", key)
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    pem = key.read_text()
    assert "exists" in sandrun("--generate-key", "--worker-key", key).stderr
    assert key.read_text() == pem
    with Service([*SANDRUN, "--port", "0", "--worker-key", str(key)], port=1) as service:
        assert service.worker_id in made.stdout
        service.assert_healthy()


def test_key_from_openssl_serves(start_service, tmp_path):
    key = tmp_path / "key.pem"
    subprocess.run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", key], check=True)
    start_service(worker_key=key).assert_healthy()


def test_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Address already in use" in complaint("--port", taken.getsockname()[1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"worker_key": "/no/such.pem"}, "--generate-key"),
        ({"worker_key": __file__}, "not an Ed25519 private key"),
        ({"python": "/no/python"}, "setting python: there is no program"),
        ({"python": "/bin/true"}, "doesn't run as a Python"),
        ({"workers": -1}, "setting workers"),
        ({"runtime_dir": "/dev/shm"}, "closed to others"),
    ],
)
def test_bad_setting_stops_start_up(settings, message):
    assert message in complaint(**settings)


def test_host_that_cannot_run_a_job_never_serves(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (tmp_path / "env/bin").chmod(0o700)
    said = complaint(python=tmp_path / "env/bin/python")
    assert "a trial job failed" in said
    assert "readable by all users" in said


def test_without_root_it_says_so():
    code = (
        "import os, sandrun.cli as c, sandrun.config.loading; os.seteuid(65534); c.main(['serve'])"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 1
    assert "with sudo" in result.stderr
