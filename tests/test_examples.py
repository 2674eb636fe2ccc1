"""Every job of manifests/ runs, and `make run` shows one of them."""

import re
import subprocess
import sys

import pytest

from tests.harness import ROOT, Service, until

EXPECTED = {
    "cpp-cases": ("2\n0\n21\n", []),
    "data-analysis": ("Each degree sells 12.0 more; R² is 0.98\n", ["sales.png"]),
    "node-dependency": ("<h1>Notes</h1>\n", ["notes.html"]),
    "hello": ("Hello, world, from sandbox@sandbox\n", []),
    "node-primes": ("9592 primes below 100000\n", ["primes.txt"]),
    "shell-report": ("Sales by region\nnorth 165\nsouth 80\nwest 60\n", ["report/totals.txt"]),
    "word-count": ("   3 a\n   3 job\n   3 the\n", ["counts.json"]),
}


@pytest.mark.parametrize(
    "name", sorted(path.parent.name for path in ROOT.glob("manifests/*/job.json"))
)
def test_example_runs(service, name):
    packed = subprocess.check_output(["tar", "cz", name], cwd=ROOT / "manifests")
    job = service.upload(packed).json()
    assert job["status"] == "completed"
    assert (job["stdout"], list(job["output_files"])) == EXPECTED[name]


def test_demo_verifies_its_example_and_its_curl_line_works():
    command = ["env", f"--chdir={ROOT}", sys.executable, "scripts/demo.py"]
    with Service(command) as demo:
        line = until(lambda: re.search(r"curl .*\n", demo.log))[0]
        assert "The receipt is valid" in demo.log
        assert "outputs  1 match" in demo.log
        assert b'"stdout":"42\\n"' in subprocess.check_output(line, shell=True)
        assert demo.stop() == 0


@pytest.mark.parametrize("target", ["run", "test"])
def test_make_without_root_says_what_to_do(target):
    script = (ROOT / "scripts/setup.sh").read_text()  # the checkout may be closed to others
    command = ["sh", "-c", script, "/setup.sh", target]
    result = subprocess.run(command, user=65534, cwd="/", capture_output=True, text=True)
    assert result.returncode == 1
    assert f"sudo make {target}" in result.stderr
