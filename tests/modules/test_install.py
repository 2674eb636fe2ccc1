import json
import subprocess

import pytest

from tests.harness import ADMIN, link_to, refusal, sandrun
from tests.models.host import readable_folder
from tests.modules.host import module_files


def lay_out(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture
def repository(site, tmp_path):
    """Commits the files, and serves the repository as a plain web server does."""
    site.folder = tmp_path

    def commit(files):
        lay_out(tmp_path / "work", files)
        script = (
            "git init -q; git add -A; git -c user.name=t -c user.email=t@localhost commit -qm x"
        )
        subprocess.run(
            f"{script}; git update-server-info", shell=True, cwd=tmp_path / "work", check=True
        )
        return f"{site.url}/work/.git"

    return commit


def within(folder, files):
    return {f"{folder}/{name}": text for name, text in files.items()}


def test_folder_is_installed_without_running_any_of_it(host, tmp_path):
    files = module_files(
        "import lib.helper, six\nyield {'six': six.__version__}", "from-folder", author="anyone"
    )
    files |= {"lib/helper.py": "open('ran', 'w')", "requirements.txt": "six==1.16.0"}
    with readable_folder() as folder:
        lay_out(folder, files)
        folder.chmod(0o777)
        made = host.admin("POST", "/modules/install", source_path=str(folder))
        assert not list(folder.rglob("ran")) + list(folder.rglob("__pycache__"))
    assert made == {"id": "from-folder", "name": "from-folder", "version": "1"}
    assert host.outcome("from-folder") == [{"six": "1.16.0"}]
    closed = host.service.http.post(
        "/modules/install", json={"source_path": str(tmp_path)}, headers=ADMIN
    )
    assert "cannot read" in refusal(closed)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"module.json": "{"}, "not valid JSON"),
        ({"module.json": '{"id": "kept"}'}, "missing required field name"),
        (module_files("", "../x"), "field id"),
        (module_files("", "kept", imputs=[]), "did you mean inputs"),
        (module_files("", "kept", inputs=[{"id": "a", "type": "date"}]), "inputs[0].type"),
        (
            module_files("", "kept", inputs=[{"id": "a", "type": "integer", "default": "1"}]),
            "default of input a",
        ),
        (module_files("", "kept", inputs=[{"id": "a"}] * 2), "same id"),
        (module_files("", "kept", entrypoint="other.py"), "other.py is not"),
        (module_files("", "kept", capabilities=["root"]), "capabilities"),
        ({"requirements.txt": "--index-url http://x"}, "line 1"),
        ({"out": link_to("/etc/passwd")}, "outside"),
    ],
)
def test_bad_module_is_refused_and_the_installed_one_stays(host, changes, told):
    host.install("yield {}", "kept")
    before = host.admin("GET", "/modules/kept")
    assert told in refusal(host.send(module_files("yield {'new': 1}", "kept") | changes))
    assert host.admin("GET", "/modules/kept") == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_definition_as_windows_saves_it(host, encoding):
    text = json.dumps(
        {"id": "windows", "name": "Café", "version": "1"}, ensure_ascii=False, indent=1
    )
    files = {"main.py": "", "module.json": text.replace("\n", "\r\n").encode(encoding)}
    assert host.send(files).json()["name"] == "Café"


def test_module_comes_from_git(host, repository, site):
    def install(url, folder=None):
        return host.service.http.post(
            "/modules/install-git", json={"repo_url": url, "module_name": folder}, headers=ADMIN
        )

    url = repository(within("one", module_files("yield {'from': 'git'}", "cloned")))
    assert install(url.replace("//", "//me:s3cret@"), "one").json()["id"] == "cloned"
    assert host.outcome("cloned") == [{"from": "git"}]
    assert host.admin("GET", "/modules/cloned")["source"] == url
    for wrong, folder, told in [
        (url, "two", "no folder two"),
        (url, "../one", "leaves"),
        (f"{site.url}/absent".replace("//", "//me:s3cret@"), None, "git can't fetch"),
        (url.replace("127.0.0.1", "127.0.0.2"), None, "private"),
        ("git@example.org:a/b", None, "https://"),
        ("file:///etc", None, "https://"),
    ]:
        message = refusal(install(wrong, folder))
        assert (told in message, "s3cret" in message) == (True, False), message
    assert [job["entrypoint"] for job in host.admin("GET", "/api/user/jobs")["jobs"]].count(
        "clone.sh"
    ) == 0


def test_sync_installs_what_has_changed_and_reports_the_rest(start_host, repository):
    url = repository(within("a", module_files("", "a")) | within("b", module_files("", "b")))
    with readable_folder() as folder:
        host = start_host(modules_file=(file := folder / "modules.yaml"))

        def sync():
            return {
                kind: [each.get("id", each.get("module")) for each in found]
                for kind, found in host.admin("POST", "/modules/sync").items()
            }

        assert "can't read" in refusal(host.service.http.post("/modules/sync", headers=ADMIN))
        file.write_text(
            f"module_sources:\n  - repo: {url}\n    modules: [a, b, c]\n", "utf-16", newline="\r\n"
        )
        assert sync() == {"installed": ["a", "b"], "failed": ["c"], "skipped": []}
        repository({"b/more": ""})
        assert sync() == {"installed": ["b"], "failed": ["c"], "skipped": ["a"]}
        done = sandrun(
            "module", "sync", "--server", host.service.url, variables=host.service.variables
        )
        assert (done.returncode, done.stdout) == (1, "Unchanged a 1\nUnchanged b 1\n")
        file.write_text("module_sources:\n\t- x")
        assert "line 2" in refusal(host.service.http.post("/modules/sync", headers=ADMIN))
