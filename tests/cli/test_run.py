"""The commands that talk to a server."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from sandrun import __version__
from tests.harness import ROOT, SANDRUN, clean_variables, gate, sandrun, tar_of, until


@pytest.fixture
def cli(service, tmp_path):
    variables = {"SANDRUN_SERVER": service.url, "SANDRUN_WORKER_ID": service.worker_id}

    def call(*arguments, **options):
        return sandrun(*arguments, variables=variables, cwd=tmp_path, **options)

    def begin(*arguments, **options):
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
        given = clean_variables() | variables
        return subprocess.Popen([*SANDRUN, *arguments], env=given, cwd=tmp_path, **options)

    call.begin = begin
    return call


def test_file_runs_as_it_would_here(cli, tmp_path):
    (tmp_path / "my tool.py").write_text(
        "import sys; print(sys.argv[1:], input()); print('oh', file=sys.stderr); sys.exit(7)"
    )
    done = cli("run", "my tool.py", "--", "--json", "a b", input="piped\n")
    assert (done.returncode, done.stdout) == (7, "['--json', 'a b'] piped\n")
    assert done.stderr == "oh\nsandrun: The job exited with code 7.\n"
    assert [path.name for path in tmp_path.iterdir()] == ["my tool.py"]


def test_bytes_pass_through_an_archived_job_unchanged(cli, tmp_path):
    files = {"p/cat.sh": "cat", "p/job.json": '{"entrypoint": "cat.sh", "stdin": "replaced"}'}
    (tmp_path / "job.tgz").write_bytes(tar_of(files))
    data = os.urandom(3_000_000)
    assert cli("run", "job.tgz", input=data, text=False).stdout == data


def test_outputs_and_receipt_are_saved_and_not_uploaded_again(cli, tmp_path):
    (tmp_path / "run.sh").write_text("ls; mkdir d; echo made > d/tool; chmod +x d/tool")
    for _ in range(2):
        (tmp_path / "r.json").unlink(missing_ok=True)
        done = cli("run", ".", "--receipt", "r.json")
        assert (done.stdout, done.stderr) == (
            "run.sh\n",
            "sandrun: saved 1 output in sandrun-outputs\n",
        )
    assert os.access(tmp_path / "sandrun-outputs/d/tool", os.X_OK)
    assert "1 match" in cli("verify", "r.json", "--outputs", "sandrun-outputs").stdout


def test_json_holds_the_whole_result(cli):
    job = json.loads(cli("run", "--json", ROOT / "manifests/word-count", "-o", "out").stdout)
    assert (job["status"], job["saved"]) == ("completed", ["out/counts.json"])
    assert job["logs"]["stdout"].startswith("   3 a")
    assert job["receipt"]["signatures"][0]["sig"] == job["worker_metadata"]["signature"]


def test_cases_decide_the_exit_code_and_their_answers_stay_here(cli, tmp_path):
    (tmp_path / "run.sh").write_text("ls")
    for expected, code, verdict in [("run.sh", 0, "accepted"), ("other", 1, "wrong_answer")]:
        (tmp_path / "cases.json").write_text(json.dumps({"cases": [{"expected_stdout": expected}]}))
        done = cli("run", ".", "--manifest", "cases.json")
        assert (done.returncode, done.stderr) == (code, f"sandrun: case 1: {verdict}\n")


def test_compile_error_is_shown(cli, tmp_path):
    (tmp_path / "a.c").write_text("int main( {")
    done = cli("run", "a.c")
    assert done.returncode == 1
    assert done.stderr.count("1 | int main( {") == 1


def test_requirements_beside_a_file_are_installed(cli, tmp_path):
    (tmp_path / "a.py").write_text("import six; print(six.__version__)")
    (tmp_path / "needs.txt").write_text("six==1.16.0")
    assert cli("run", "a.py", "-r", "needs.txt").stdout == "1.16.0\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_stops_the_job(cli, service, tmp_path, number):
    (tmp_path / "a.py").write_text(f"print('live')\n{gate('interrupted')}")
    with cli.begin("run", "a.py") as run:
        assert run.stdout.readline() == b"live\n"
        until(lambda: service.process_named("interrupted"))
        run.send_signal(number)
        assert run.wait() == 128 + number
    assert not service.process_named("interrupted")


def test_closed_pipe_stops_the_job(cli, service, tmp_path):
    (tmp_path / "run.sh").write_text(
        "printf chatty >/proc/$$/comm; while echo y; do sleep .1; done"
    )
    with cli.begin("run", ".", stderr=subprocess.PIPE) as run:
        run.stdout.readline()
        run.stdout.close()
        assert run.stderr.read() == b""
    assert not service.process_named("chatty")


def test_terminal_gets_a_progress_bar_and_a_summary(cli, tmp_path):
    (tmp_path / "main.py").touch()
    screen, terminal = pty.openpty()
    shown = b""
    with cli.begin("run", ".", stdin=terminal, stderr=terminal), suppress(OSError):
        os.close(terminal)
        while True:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"the receipt of worker" in shown.partition(b"uploading")[2]


def test_detached_job_is_looked_at_stopped_and_downloaded(cli, service, tmp_path):
    (tmp_path / "run.sh").write_text("echo 1 > a; echo 2 > b; echo oh >&2; echo up; sleep 200")
    job_id = cli("run", "-d", ".").stdout.strip()
    service.wait_for_text(job_id, "up")
    assert cli("status", job_id).stdout == "running\n"
    logs = cli("logs", job_id)
    assert (logs.stdout, logs.stderr) == ("up\n", "oh\n")
    assert "still running" in cli("download", job_id).stderr
    assert "The job was cancelled." in cli("stop", job_id).stdout
    assert cli("logs", "-f", job_id).stdout == "up\n"
    assert json.loads(cli("logs", "--json", job_id).stdout)["stderr"] == "oh\n"
    assert cli("download", job_id, "b", "-o", "one").stdout == "one/b\n"
    assert json.loads(cli("download", "--json", job_id, "-o", "all").stdout)["saved"] == [
        "all/a",
        "all/b",
    ]
    assert json.loads(cli("stop", "--erase", "--json", job_id).stdout)["status"] == "failed"
    assert "Job not found" in cli("status", job_id).stderr


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        (["-e", "ml"], "no environment ml"),
        (["--worker-id", "A" * 43 + "="], "is from worker"),
        (["--token", "wrong"], "not valid"),
        (["-r", "absent.txt"], "cannot read absent.txt"),
        (["--server", "ftp://127.0.0.1"], "cannot reach"),
    ],
)
def test_own_failure_is_told_and_exits_with_125(cli, tmp_path, arguments, told):
    (tmp_path / "main.py").write_text("open('made', 'w')")
    done = cli("run", ".", *arguments)
    assert (done.returncode, done.stderr.count("\n")) == (125, 1)
    assert told in done.stderr
    assert not (tmp_path / "sandrun-outputs").exists()


def test_client_needs_neither_root_nor_the_server(service, tmp_path):
    # All is imported by a first run, since the checkout may be closed to other users.
    code = f"""
import os, sys
from sandrun.cli import main
for uid in (0, 65534):
    os.setuid(uid)
    try:
        main(["run", "--server", "{service.url}", "-n", "main.py"])
    except SystemExit as end:
        assert end.code == 0
print(*sys.modules)
"""
    (tmp_path / "main.py").touch()
    tmp_path.chmod(0o755)
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    server = ("api", "service", "jobs", "sandbox", "environments", "storage", "accounts")
    assert "sandrun.client" in loaded
    assert not {"quart", "hypercorn", *(f"sandrun.{name}" for name in server)} & set(loaded)


def test_version():
    assert sandrun("--version").stdout == f"sandrun, version {__version__}\n"
