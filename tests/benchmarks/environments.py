import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import uv

from tests.benchmarks.report import against, heading, row
from tests.benchmarks.speed import medians
from tests.harness import needing

ROUNDS, CASES = 15, 50
FIT = """\
import pandas as pd
from sklearn.linear_model import LinearRegression
data = pd.DataFrame({"x": range(100), "y": range(0, 200, 2)})
print(round(LinearRegression().fit(data[["x"]], data["y"]).coef_[0]))
"""
DOUBLE = "#include <iostream>\nint main() { int n; std::cin >> n; std::cout << 2 * n; }"


def timed(action):
    began = time.perf_counter()
    return action(), 1000 * (time.perf_counter() - began)


def same_packages_on_the_host(service, runtime, folder):
    """Returns the Python of a virtual environment with the template's exact versions."""
    code = """
        from importlib.metadata import distributions
        print(*(f"{each.name}=={each.version}" for each in distributions()))
    """
    pins = service.output_of(code, environment="ml-basic").split()
    python, tool = f"{folder}/venv/bin/python", uv.find_uv_bin()
    subprocess.run([tool, "venv", "-q", "-p", runtime.python, f"{folder}/venv"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "-qq", *pins]
    subprocess.run(pip, check=True)
    return python


def measure_template(service, runtime):
    heading(f"ml-basic: import pandas, fit a LinearRegression (median of {ROUNDS})")
    with tempfile.TemporaryDirectory() as folder:
        command = [same_packages_on_the_host(service, runtime, folder), "main.py"]
        Path(folder, "main.py").write_text(FIT)

        def bare():
            assert subprocess.check_output(command, cwd=folder, env=runtime.variables) == b"2\n"

        def warm():
            assert service.output_of(FIT, environment="ml-basic") == "2\n"

        found = medians({"bare": bare, "warm": warm}, ROUNDS)
    ratio = found["warm"] / found["bare"]
    row("python3 main.py", f"{found['bare']:.0f} ms")
    row("POST /run", f"{found['warm']:.0f} ms", f"{ratio:.3f}x bare {against(ratio, at_most=0.04)}")


def measure_requirements(service, _):
    heading("The same requirements twice: requests")
    for label in ("first job", "second job"):
        images = len(service.images())
        job, taken = timed(lambda: service.run("import requests", **needing("requests")))
        assert job["status"] == "completed", job["error"]
        fetched = job["install"]["downloaded_bytes"] if job["install"] else 0
        built = len(service.images()) - images
        goal = against(built + fetched, at_most=0) if label == "second job" else ""
        row(label, f"{taken:.0f} ms", f"{built} built, {fetched:,} bytes fetched {goal}")


def measure_cases(service, _):
    heading(f"C++ with cases (median of {ROUNDS})")
    compiles = []

    def judge(count):
        cases = [{"stdin": str(n), "expected_stdout": str(2 * n)} for n in range(count)]
        job = service.run(DOUBLE, interpreter="cpp", cases=cases)
        assert [case["verdict"] for case in job["cases"]] == ["accepted"] * count
        compiles.append(job["compile"]["wall_time_ms"])

    found = medians({1: lambda: judge(1), CASES: lambda: judge(CASES)}, ROUNDS)
    each = (found[CASES] - found[1]) / (CASES - 1)
    row("the compile alone", f"{statistics.median(compiles):.0f} ms")
    row("a job with 1 case", f"{found[1]:.0f} ms")
    remark = f"{found[CASES] / found[1]:.2f}x that: one compile, and {each:.1f} ms a case"
    row(f"a job with {CASES} cases", f"{found[CASES]:.0f} ms", remark)
