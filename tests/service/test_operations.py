"""What an operator's tools see: metrics, the log, systemd's notices, the unit and the doctor."""

import re
import socket
import stat
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from sandrun.config import Settings
from sandrun.config.loading import load_settings
from sandrun.service.handbook import commented_file
from tests.harness import PATIENCE, Service, gate, sandrun, until


def test_metrics_and_log_count_jobs_without_telling_of_them(start_service):
    service = start_service()
    first = service.run("print('private')", nonce="private")["job_id"]
    service.run(files={"private": "#!/private\n"}, entrypoint="private")
    service.begin(gate("counted"))
    service.http.get("/status/private")
    until(lambda: service.process_named("counted"))

    text = service.http.get("/metrics").text
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["sandrun_jobs_total", "python3", "completed", "exited"] == 1
    assert samples["sandrun_jobs_total", "other", "failed", "exited"] == 1
    assert samples["sandrun_job_run_seconds_count",] == 2
    assert samples["sandrun_jobs_running",] == 1
    assert samples["sandrun_refusals_total", "404"] == 1

    lines = [dict(re.findall(r"(\w+)=(\S*)", line)) for line in service.log.splitlines()[1:]]
    assert [(line["event"], line["status"]) for line in lines] == [
        ("job", "completed"),
        ("job", "failed"),
    ]
    assert first.startswith(f"job-{lines[0]['id']}")
    for private in ("private", first[4:13], "127.0.0.1"):
        assert private not in text + service.log.partition("\n")[2]


def test_sigterm_lets_a_running_job_end_and_systemd_is_told(start_service, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(PATIENCE)
        variables = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "1500000"}
        service = start_service(variables=variables, drain_seconds=PATIENCE)
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        job_id = service.begin(gate("draining"))
        until(lambda: service.process_named("draining"))
        service.process.terminate()
        until(lambda: systemd.recv(99) == b"STOPPING=1")
        until(lambda: service.http.get("/health").status_code == 503)
        service.open_gate("draining")
        assert service.process.wait() == 0
    assert service.start().status(job_id)["status"] == "completed"


def test_commented_file_holds_the_defaults(tmp_path):
    text = re.sub(r"(?m)^# (\w+ = (?!\.\.\.))", r"\1", commented_file())
    (tmp_path / "file").write_text(text)
    assert load_settings(tmp_path / "file", {}, {}) == Settings()
    assert re.findall(r"(?m)^(?:# )?(\w+) = ", text) == list(Settings.__struct_fields__)


def test_unit_follows_the_settings_and_nothing_is_overwritten(tmp_path):
    config, unit = tmp_path / "my 100% $HOME/sandrun.toml", tmp_path / "sandrun.service"
    config.parent.mkdir()
    config.write_text(settings := f'drain_seconds = 100\nstate_dir = "{tmp_path}/my state"\n')
    unit.write_text("# my own")
    assert sandrun("install-service", "--config", config, "--unit", unit).returncode == 0
    assert config.read_text() == settings
    assert unit.with_suffix(".service.old").read_text() == "# my own"
    assert f'--config "{tmp_path}/my 100%% $$HOME/sandrun.toml"\n' in unit.read_text()
    assert f'ReadWritePaths="{tmp_path}/my state"\n' in unit.read_text()
    assert "TimeoutStopSec=130\n" in unit.read_text()


def doctor(**settings):
    service = Service(**settings)
    try:
        return sandrun("doctor", "--config", "/dev/null", variables=service.variables)
    finally:
        service.__exit__()


def test_doctor_runs_a_job_on_a_sound_host():
    report = doctor()
    assert report.returncode == 0, report.stdout + report.stderr
    assert re.search(r"ok +trial job", report.stdout)


@pytest.mark.parametrize(
    ("settings", "finding"),
    [
        ({"wrokers": 1}, "FAIL +settings .*did you mean SANDRUN_WORKERS"),
        ({"python": "/no/python"}, "FAIL +languages +setting python"),
        ({"worker_key": "/no/key"}, "FAIL +worker key .*--generate-key"),
        ({"certfile": __file__}, "FAIL +TLS .*in PEM"),
        ({"state_dir": f"{__file__}/state"}, "FAIL +state_dir .*change state_dir"),
        ({"host": "192.0.2.1"}, "FAIL +port .*change --host"),
    ],
)
def test_doctor_names_the_fault_and_the_fix(settings, finding):
    report = doctor(**settings)
    assert report.returncode == 1
    assert re.search(finding, report.stdout), report.stdout + report.stderr


def test_doctor_warns_of_an_open_key_and_a_port_in_use(service, tmp_path):
    sandrun("--generate-key", "--worker-key", tmp_path / "key")
    (tmp_path / "key").chmod(0o600 | stat.S_IROTH)
    report = doctor(worker_key=tmp_path / "key", port=service.url.rpartition(":")[2])
    assert report.returncode == 0
    assert re.search(r"warn +worker key .*chmod 600.*\nwarn +port .*in use", report.stdout)


def test_doctor_fails_a_host_whose_jobs_cannot_start(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    (tmp_path / "env/bin").chmod(0o700)
    report = doctor(python=tmp_path / "env/bin/python")
    assert report.returncode == 1
    assert re.search(r"FAIL +trial job .*readable by all users", report.stdout)
