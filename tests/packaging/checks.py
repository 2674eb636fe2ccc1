"""`make test-packages`: each way to install, on the oldest and the newest Python.

It takes what is committed. This file's name keeps `make test` from it.
"""

import re
import subprocess
import sys

import pytest
import uv

from tests.harness import ROOT, Service

pytestmark = pytest.mark.timeout(900)


def python_of(series):
    """One on the PATH, or one that pyenv has, or else one that uv fetches."""
    question = ["-c", "import ensurepip, sys; print(sys.executable)"]
    for command in (
        [f"python{series}"],
        ["env", f"PYENV_VERSION={series}", "python"],
        [uv.find_uv_bin(), "run", "--no-project", "--python", series, "python"],
    ):
        version = subprocess.run(["env", *command, "-V"], capture_output=True, text=True, cwd="/")
        if version.stdout.startswith(f"Python {series}."):
            found = subprocess.run([*command, *question], capture_output=True, text=True, cwd="/")
            if found.returncode == 0:
                return found.stdout.strip()
    raise AssertionError(f"this test needs Python {series}; put python{series} on the PATH")


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    subprocess.run(["git", "clone", "--quiet", ROOT, clone], check=True)
    subprocess.run([sys.executable, "-m", "build", "--outdir", "dist"], cwd=clone, check=True)
    [wheel], [sdist] = clone.glob("dist/*.whl"), clone.glob("dist/*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+file://{clone}"}


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
@pytest.mark.parametrize("series", ["3.11", "3.13"])
def test_installation_runs_a_job_and_serves_the_page(sources, tmp_path, series, kind):
    venv = tmp_path / "venv"
    subprocess.run([python_of(series), "-m", "venv", venv], check=True)
    install = [
        venv / "bin/pip",
        "install",
        "--quiet",
        "--use-pep517",
        "--no-compile",
        sources[kind],
    ]
    subprocess.run(install, check=True, cwd=tmp_path)
    command = venv / "bin/sandrun"

    def sandrun(*arguments):
        return subprocess.check_output([command, *arguments], cwd=tmp_path, input="", text=True)

    with Service([command, "serve"], python=None) as service:
        (tmp_path / "a.py").write_text("import sys; print('%d.%d' % sys.version_info[:2])")
        assert sandrun("run", "--server", service.url, "a.py") == f"{series}\n"
        assert "ml-basic" in service.http.get("/environments").json()["templates"]
        page = service.http.get("/", headers={"Accept": "text/html"}).text
        web = ROOT / "sandrun/web"
        files = [f"web/{path.relative_to(web)}" for path in web.rglob("*.js")]
        for path in [*re.findall(r'"(web/.*?)"', page), *files, "docs", "web/vendor/redoc.js"]:
            assert service.http.get(path).status_code == 200, path
    (tmp_path / "settings").write_text(f'state_dir = "{tmp_path}/state"')
    sandrun("install-service", "--config", "settings", "--unit", "unit")
    assert f"ExecStart={venv}/bin/python" in (tmp_path / "unit").read_text()
