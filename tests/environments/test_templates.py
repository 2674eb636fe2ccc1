import json
import os
import pty
import subprocess

import pytest
import websocket

from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.errors import SetupError
from tests.harness import SANDRUN, needing, sandrun, until

OWN = 'description = "Ours"\npackages = ["base"]\npreload = ["base"]\nread_at_import = ["BASE_"]\n'
SHIPPED = ["default", "data-science", "ml-basic", "nlp", "scientific", "vision"]


@pytest.fixture(scope="module", autouse=True)
def packages(index):
    index.add_wheel("base", code="import os; born = os.getpid(), os.getenv('BASE_MODE')")


def details(service):
    return {each["name"]: each for each in service.http.get("/environments").json()["details"]}


def test_concurrent_first_uses_share_one_build_and_are_counted(start_installing, index):
    service = start_installing({"own": OWN})
    before = service.http.get("/environments").json()
    assert before["templates"] == [*SHIPPED, "own"]
    assert list(before["stats"].values()) == [7, 0, 0, 0]
    assert not details(service)["own"]["built"]

    index.requests.clear()
    ids = [service.begin("import base", environment="own") for _ in range(3)]
    assert [service.end_of(job_id)["status"] for job_id in ids] == ["completed"] * 3
    assert index.requests.count("/simple/base/") == 1
    [image] = service.images()
    size_mb = round(image.stat().st_blocks / 2048)
    assert list(service.http.get("/environments").json()["stats"].values()) == [7, 1, 3, size_mb]
    own = details(service)["own"]
    assert (own["built"], own["size_mb"], own["uses"]) == (True, size_mb, 3)


def test_waiting_caller_sees_the_progress_on_the_websocket(start_installing, index):
    index.add_wheel("slow")
    gate = index.hold("/simple/slow/")
    service = start_installing({"slow": 'packages = ["slow"]'})
    job_id = service.begin("", environment="slow")
    socket = websocket.create_connection(f"{service.ws_url}/stream/{job_id}?format=json")
    while "Installing the environment slow" not in (frame := socket.recv()):
        pass
    assert json.loads(frame)["job"]["status"] == "queued"
    gate.set()
    while (last := json.loads(socket.recv()))["type"] != "end":
        pass
    assert "+ slow==1.0" in last["job"]["install"]["output"]
    assert last["job"]["install"]["downloaded_bytes"] > 0


def test_modules_are_preloaded_unless_the_fork_would_differ(start_installing):
    service = start_installing({"own": OWN})

    def born(**fields):
        return service.output_of("import base; print(*base.born)", environment="own", **fields)

    assert born() == born(env={"OTHER": "x"}) == "1 None\n"
    assert born(warm=False) == "2 None\n"
    assert born(env={"BASE_MODE": "x"}) == "2 x\n"
    script = "python -c 'import base'; touch /opt/env/x 2>&1 || true"
    assert "Read-only" in service.output_of(script, interpreter="sh", environment="own")


def test_idle_fork_server_is_stopped_and_started_again(start_installing):
    service = start_installing({"own": OWN}, idle_seconds=0.5)
    assert service.output_of("import time; time.sleep(1.5); print(1)", environment="own") == "1\n"
    until(lambda: len(service.fork_servers()) == 1)
    assert service.output_of("import base; print(base.born[0])", environment="own") == "1\n"
    service.assert_healthy()


def test_requirements_go_on_top_and_leave_the_template_as_it_was(start_installing, index):
    index.add_wheel("lower", "1.0")
    index.add_wheel("upper", requires=["lower"])
    service = start_installing({"own": 'packages = ["lower"]'})
    code = "import lower; print(lower.version, lower.__file__.split('/')[2])"
    assert service.output_of(code, environment="own") == "1.0 env\n"
    index.add_wheel("lower", "2.0")
    assert service.output_of(code, environment="own", **needing("upper")) == "1.0 env\n"
    assert service.output_of(code, environment="own", **needing("lower>1")) == "2.0 packages\n"
    assert service.output_of(code, environment="own") == "1.0 env\n"


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ('packages = ["base", "absent"]', "absent was not found"),
        ('packages = ["base"]\npreload = ["absent"]', "No module named 'absent'"),
        ('packages = ["restless"]\npreload = ["restless"]', "it starts a thread"),
    ],
)
def test_failed_build_leaves_nothing(start_installing, index, template, message):
    thread = "import threading as t; t.Thread(target=t.Event().wait, daemon=True).start()"
    index.add_wheel("restless", code=thread)
    service = start_installing({"own": template})
    job = service.run("", environment="own")
    assert job["termination"] == "build_failed"
    assert message in job["error"].replace("`", "")
    assert service.images() == []
    service.assert_healthy()


def test_command_builds_beside_the_running_service(start_installing, index):
    index.add_wheel("moving", "1.0")
    service = start_installing({"own": 'packages = ["moving"]'}, cache_mb=1)
    code = "import moving; print(moving.version)"
    for version, flags in {"1.0": [], "2.0": ["--rebuild"]}.items():
        index.add_wheel("moving", version)
        built = sandrun("env", "build", "own", *flags, variables=service.variables)
        assert (built.returncode, built.stdout[:12]) == (0, "own is built"), built.stderr
        job = service.run(code, environment="own")
        assert (job["stdout"], job["install"]) == (f"{version}\n", None)
    failed = sandrun("env", "build", "owl", variables=service.variables)
    assert (failed.returncode, "did you mean own?" in failed.stderr) == (1, True)


def test_command_shows_a_bar_on_a_terminal(start_installing):
    variables = start_installing({"own": OWN}).variables | {"TERM": "xterm", "LANG": "C.UTF-8"}
    near, far = pty.openpty()
    shown = b""
    with subprocess.Popen([*SANDRUN, "env", "build", "own"], env=variables, stdout=far, stderr=far):
        while b"is built" not in shown:
            shown += os.read(near, 1 << 16)
    os.close(near)
    os.close(far)
    assert "━━━" in shown.decode()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("own.toml", "pakages = []", "own.toml: unknown key pakages; did you mean packages?"),
        ("own.toml", 'packages = ["a b"]', "'a b' is not a requirement"),
        ("own.toml", "packages = [", "not valid TOML"),
        ("My Own.toml", "", "name a template with"),
        ("default.toml", 'packages = ["a"]', "can't have packages"),
        (
            "languages.toml",
            "[lua]\nmain = 'main.lua'",
            r"\[lua\]: .*missing required field programs",
        ),
    ],
)
def test_bad_definition_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(SetupError, match=message):
        Catalogue(Settings(environments_dir=str(tmp_path)))
