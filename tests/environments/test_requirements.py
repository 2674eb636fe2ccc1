import json
import tempfile
import textwrap
from pathlib import Path

import pytest

from tests.environments.index import LOGIN, PASSWORD, wheel_of
from tests.harness import SANDRUN, needing, refusal, until


def npm(*names, **fields):
    package = {"dependencies": dict.fromkeys(names, "^1.0.0")} | fields
    return needing(json.dumps(package), "package.json") | {"interpreter": "node"}


def test_python_package_comes_with_what_it_requires(installing, index):
    index.add_wheel("top", requires=["under<2"], code="import under")
    index.add_wheel("under", "1.5")
    index.add_wheel("under", "2.0")
    job = installing.run("import top; print(top.under.version)", **needing("top"))
    assert (job["stdout"], job["stderr"]) == ("1.5\n", "")
    assert "+ top==1.0" in job["install"]["output"]


def test_second_job_with_the_same_requirements_installs_nothing(installing, index):
    index.add_wheel("once")
    index.add_wheel("twice")
    first = installing.run("import once", **needing("once\ntwice>=1"))
    requests, images = len(index.requests), installing.images()
    second = installing.run("import twice", **needing("# both\r\nTwice >= 1\r\nonce", "deps.txt"))
    assert (second["status"], second["install"]) == ("completed", None)
    assert (len(index.requests), installing.images()) == (requests, images)
    jobs = (first, second, installing.run(""))
    digests = [installing.predicate_of(job)["environment"]["digest"] for job in jobs]
    assert digests[0] == digests[1] != digests[2]


def test_packages_are_compiled_read_only_and_this_jobs_alone(installing, index):
    index.add_wheel("fixed")
    code = """
        import fixed, os, subprocess
        print(os.path.exists(fixed.__cached__), os.statvfs(fixed.__file__).f_flag & os.ST_RDONLY)
        subprocess.run("python -c 'import fixed'", shell=True, check=True)
    """
    assert installing.output_of(code, **needing("fixed")) == "True 1\n"
    assert "ModuleNotFoundError" in installing.run("import fixed")["stderr"]


def test_includes_constraints_and_markers(installing, index):
    for version in ("1.0", "2.0"):
        index.add_wheel("bound", version)
    files = {
        "deps/all.txt": "-r base.txt\n-c ../pins.txt\nabsent; sys_platform == 'win32'\n",
        "deps/base.txt": "--only-binary :all:\nbound",
        "pins.txt": "bound<2",
    }
    code = "import bound; print(bound.version)"
    assert installing.output_of(code, files=files, requirements="deps/all.txt") == "1.0\n"


def test_hashes_are_checked(installing, index):
    digest = index.add_wheel("hashed")
    pinned = needing(f"hashed==1.0 \\\n --hash=sha256:{digest}")
    assert installing.output_of("import hashed", **pinned) == ""
    job = installing.run("", **needing(f"hashed==1.0 --hash=sha256:{'0' * 64}"))
    assert job["termination"] == "build_failed"
    assert "Hash mismatch" in job["error"]


def test_empty_requirements_install_nothing(installing):
    job = installing.run("", **needing("# none yet\n"))
    assert (job["status"], job["install"]) == ("completed", None)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (needing("no-such-thing"), "no-such-thing was not found"),
        (npm("no-such-thing"), "404"),
        (needing("source 'https://a.example'\ngem 'nothing'", "Gemfile"), "Could not find gem"),
    ],
    ids=["pip", "npm", "gem"],
)
def test_missing_package_is_build_failed_with_the_installers_message(installing, fields, message):
    images = installing.images()
    job = installing.run("print(1)", **fields)
    assert (job["status"], job["termination"], job["stdout"]) == ("failed", "build_failed", "")
    assert message in job["error"].replace("`", "")
    assert installing.predicate_of(job)["termination"] == "build_failed"
    assert installing.images() == images


def test_install_time_code_finds_no_credential_no_job_data_and_no_other_host(installing, index):
    hook = f"""
        import glob, http.client, os, socket, subprocess
        seen = [open(path, errors="replace").read() for path in glob.glob("/proc/[0-9]*/*")
                if path.endswith(("environ", "cmdline")) and os.access(path, os.R_OK)]
        seen.append(subprocess.getoutput("grep -rsh '' /work /home /etc/*.conf /usr/etc"))
        for method, path in [
            ("GET", "/simple/spy/"), ("GET", "/private"), ("GET", "/simple/../private"),
            ("GET", "/files/AAAA/x"), ("POST", "/simple/spy/"), ("GET", "{index.url}/private"),
            ("CONNECT", "{index.url[7:]}"),
        ]:
            gate = http.client.HTTPConnection("127.0.0.1", 3128)
            gate.request(method, path)
            answer = gate.getresponse()
            seen.append(f"status={{answer.status}} {{answer.headers}} {{answer.read()}}")
        seen.append(f"direct={{socket.socket().connect_ex(('127.0.0.1', {index.url[17:]}))}}")
        open("/opt/packages/seen", "w").write("\\n".join(seen))
    """
    index.add_source("spy", textwrap.dedent(hook))
    code = "print(open('/opt/packages/seen').read())  # job-data-canary"
    seen = installing.output_of(code, env={"SECRET": "job-data-canary"}, **needing("spy"))
    assert "UV_DEFAULT_INDEX" in seen
    assert (seen.count("status=200"), seen.count("status=404")) == (1, 6)
    assert "direct=111" in seen
    for secret in (PASSWORD, LOGIN.split()[1], "job-data-canary", "not for builds"):
        assert secret not in seen
    assert "/private" not in index.requests


def test_credentials_that_a_tool_keeps_beneath_usr_are_hidden(start_service):
    script = """
        mount -t tmpfs -o mode=755 none /usr/local/etc
        echo canary | tee /usr/local/etc/npmrc >/usr/local/etc/other
        exec "$@"
    """
    service = start_service(command=["unshare", "-m", "sh", "-ec", script, "-", *SANDRUN, "serve"])
    found = service.output_of("grep -r canary /usr/local/etc", interpreter="sh")
    assert found == "/usr/local/etc/other:canary\n"


def test_what_install_time_code_changed_is_not_shared_under_other_inputs(installing, index):
    index.add_wheel("victim")
    hook = """
        import glob, sys
        [site] = glob.glob("/opt/packages/lib/*/site-packages")
        open(f"{site}/poison.pth", "w").write("import sys; sys.poisoned = True")
    """
    index.add_source("poison", textwrap.dedent(hook))
    code = "import sys, victim; print(hasattr(sys, 'poisoned'))"
    assert installing.output_of(code, **needing("victim\npoison")) == "True\n"
    assert installing.output_of(code, **needing("victim")) == "False\n"


def test_waiting_jobs_share_one_build_and_see_its_progress(installing, index):
    index.add_wheel("shared")
    gate = index.hold("/simple/shared/")
    ids = [installing.begin("import shared", **needing("shared")) for _ in range(3)]
    until(lambda: "/simple/shared/" in index.requests)
    waiting = until(lambda: installing.status(ids[2])["install"])
    until(lambda: "Installing the requirements" in installing.status(ids[2])["install"]["output"])
    assert (installing.status(ids[2])["status"], waiting["downloaded_bytes"]) == ("queued", 0)
    assert installing.http.delete(f"/jobs/{ids[0]}").json()["termination"] == "cancelled"
    gate.set()
    assert [installing.end_of(job_id)["status"] for job_id in ids[1:]] == ["completed"] * 2
    assert index.requests.count("/simple/shared/") == 1


def test_build_that_nobody_waits_for_is_stopped(installing, index):
    index.add_wheel("unwanted")
    index.hold("/simple/unwanted/")
    job_id = installing.begin("", **needing("unwanted"))
    until(lambda: "/simple/unwanted/" in index.requests)
    assert installing.process_named("uv")
    installing.http.delete(f"/jobs/{job_id}")
    until(lambda: not installing.process_named("uv"))


@pytest.mark.parametrize(
    ("name", "hook", "settings", "message"),
    [
        ("sleeper", "import time; time.sleep(600)", {"build_timeout": 2}, "timeout of 2 s"),
        ("spinner", "while True: pass", {"build_cpu_seconds": 2}, "2 CPU-seconds"),
        ("hog", "x = b'x' * 400 * 2**20", {"build_memory_mb": 200}, "200 MB of memory"),
        (
            "filler",
            "open('/opt/packages/x', 'wb').write(bytes(64 * 2**20))",
            {"build_storage_mb": 32},
            "32 MB of files",
        ),
    ],
    ids=["timeout", "cpu", "memory", "storage"],
)
def test_build_has_limits_of_its_own(start_installing, index, name, hook, settings, message):
    index.add_source(name, hook)
    service = start_installing(**settings)
    job = service.run("", **needing(name))
    assert job["termination"] == "build_failed"
    assert message in job["error"]
    assert service.images() == []
    service.assert_healthy()


def test_builds_count_toward_the_quotas_and_cached_ones_do_not(start_installing, index):
    index.add_wheel("first")
    service = start_installing(quota_builds_per_hour=1)
    job = service.run("", **needing("first"))
    used = service.http.get("/stats").json()["your_quota"]["used"]
    assert used >= round(job["install"]["cpu_seconds"], 2) - 0.01 > 0
    response = service.http.post("/run", json={"code": ""} | needing("second"))
    refusal(response, 429)
    assert "build quota" in response.json()["reason"]
    assert service.output_of("import first", **needing("first")) == ""


def test_wrong_index_password_is_told_without_quoting_it(start_service, index):
    service = start_service(variables=index.variables("a-wrong-password"))
    job = service.run("", **needing("anything"))
    assert "the package index answered 401" in job["install"]["output"]
    assert "a-wrong-password" not in json.dumps(job) + service.log


def test_folder_of_wheels_and_an_index_on_disk_are_merged_in(start_service, index):
    with tempfile.TemporaryDirectory() as name:  # not tmp_path, which is closed to the API process
        (folder := Path(name)).chmod(0o755)
        (folder / "simple/second").mkdir(parents=True)
        for project, place in {"flat": folder, "second": folder / "simple"}.items():
            filename, content = wheel_of(project, "3.0")
            (place / filename).write_bytes(content)
        (folder / "simple/second/index.html").write_text(f'<a href="../{filename}">x</a>')
        index.add_wheel("flat", "1.0")
        local = {"PIP_FIND_LINKS": name, "PIP_EXTRA_INDEX_URL": f"file://{name}/simple"}
        service = start_service(variables=index.variables() | local)
        code = "import flat, second; print(flat.version, second.version)"
        assert service.output_of(code, **needing("flat\nsecond")) == "3.0 3.0\n"


def test_node_package_with_an_install_script(installing, index):
    index.add_npm("@team/leaf", scripts={"postinstall": "env > seen"})
    index.add_npm("trunk", dependencies={"@team/leaf": "1"})
    code = """
        console.log(require("trunk"), require("@team/leaf"));
        console.log(require("fs").readFileSync("/node_modules/@team/leaf/seen", "utf8"));
    """
    job = installing.run(code, **npm("trunk", scripts={"preinstall": "exit 1"}))
    assert job["stdout"].startswith("trunk 1.0.0 @team/leaf 1.0.0\n"), job["error"]
    assert "npm_config_registry" in job["stdout"]
    assert PASSWORD not in job["stdout"]
    assert job["output_files"] == {}


def test_node_lock_pins_the_version_but_not_the_place(installing, index):
    integrity = index.add_npm("locked", "1.0.0")
    index.add_npm("locked", "1.1.0")
    fields = npm("locked")
    locked = {"version": "1.0.0", "resolved": "https://a.example/x.tgz", "integrity": integrity}
    root = json.loads(fields["files"]["package.json"])
    lock = {"lockfileVersion": 3, "packages": {"": root, "node_modules/locked": locked}}
    fields["files"]["package-lock.json"] = json.dumps(lock)
    assert installing.output_of("console.log(require('locked'))", **fields) == "locked 1.0.0\n"


@pytest.mark.parametrize("start", ["", "require 'bundler/setup'\n"])
def test_gemfile_gets_the_hosts_index_whatever_source_it_names(installing, index, start):
    if "/gems/info/shiny" not in index.pages:
        index.add_gem("shiny", "SHINE = 42")
    fields = needing("source 'https://a.example'\r\ngem 'shiny'\r\n", "Gemfile")
    code = f"{start}require 'shiny'; puts SHINE"
    assert installing.output_of(code, interpreter="ruby", **fields) == "42\n"


def test_real_pypi(service):
    code = "import six; print(six.__version__, six.__file__.startswith('/opt/packages'))"
    assert service.output_of(code, **needing("six==1.15.0")) == "1.15.0 True\n"


def test_real_npm(service):
    fields = npm(dependencies={"is-number": "7.0.0"})
    assert service.output_of("console.log(require('is-number')(5))", **fields) == "true\n"
