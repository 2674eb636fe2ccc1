"""How the service sits on its host."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from sandrun.config import Settings
from sandrun.service.directories import choose_runtime_directory, is_in_memory
from tests.harness import ADMIN, ROOT, sandrun, tar_of


def test_only_an_unprivileged_process_listens(service):
    api = service.api_process()
    lines = Path(f"/proc/{api.pid}/status").read_text().splitlines()
    status = {key: value.split() for key, value in (line.split(":", 1) for line in lines)}
    assert status["Uid"] == status["Gid"] == ["1900000000"] * 4
    assert (status["Groups"], status["NoNewPrivs"]) == ([], ["1"])
    assert {int(value[0], 16) for key, value in status.items() if key.startswith("Cap")} == {0}
    assert service.http.base_url.port in [line.laddr.port for line in api.net_connections()]
    assert api.parent().net_connections() == []


def test_host_mounts_stay_as_they_are(start_service):
    before = Path("/proc/self/mountinfo").read_text()
    start_service().assert_healthy()
    assert Path("/proc/self/mountinfo").read_text() == before


def test_instances_share_a_host_but_not_a_runtime_directory(service, start_service):
    other = start_service()
    assert other.fork_server().uids() != service.fork_server().uids()
    assert "another sandrun is using" in sandrun("serve", variables=other.variables).stderr
    other.assert_healthy()
    other.stop()
    service.assert_healthy()


def test_code_and_interpreter_may_lie_in_a_closed_home(start_service, tmp_path):
    home = tmp_path / "home"
    shutil.copytree(ROOT / "sandrun", home / "checkout/sandrun")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", home / "env"], check=True)
    [packages] = (home / "env").glob("lib/*/site-packages")
    (packages / "installed.py").write_text("print('found')")
    (home / "secret").write_text("")
    home.chmod(0o700)
    own = start_service(
        variables={"PYTHONPATH": str(home / "checkout")}, python=home / "env/bin/python"
    )
    assert any(str(home) in area.path for area in own.api_process().memory_maps())
    for warm in (True, False):
        code = f"import installed, os; print(os.listdir('/opt/host{home}'))"
        assert own.output_of(code, warm=warm) == "found\n['env']\n"


def test_anonymous_data_reaches_neither_a_disk_nor_the_log(start_service, tmp_path):
    own = start_service(variables={"TMPDIR": str(tmp_path)})
    files = {
        "main.py": "print('private'); open('out', 'w').write('private')",
        "big": bytes(30 << 20),
    }
    written = own.api_process().io_counters().write_bytes
    job_id = own.upload(tar_of(files, "w")).json()["job_id"]
    own.http.get(f"/download/{job_id}", headers=ADMIN)
    assert own.api_process().io_counters().write_bytes == written
    assert list(tmp_path.iterdir()) == []
    stored = b"".join(path.read_bytes() for path in own.home.glob("state/**/*") if path.is_file())
    assert job_id.encode() not in stored
    own.stop()
    for secret in ("private", job_id[4:], "the-admin-token"):
        assert secret not in own.log


def test_runtime_directory_is_never_on_a_disk():
    assert is_in_memory(Path("/dev/shm/not/there/yet"))
    with tempfile.TemporaryDirectory(dir="/var/tmp") as disk:
        assert not is_in_memory(Path(disk))
        choices = [Settings(runtime_dir=disk), Settings(), Settings(state_dir="/srv/other")]
        chosen = {choose_runtime_directory(settings) for settings in choices}
    assert len(chosen) == 3
    assert all(map(is_in_memory, chosen))


def test_ipv6(start_service):
    own = start_service(host="::1")
    assert own.url.startswith("http://[::1]:")
    own.assert_healthy()
