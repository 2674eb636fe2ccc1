import hashlib
import json

import pytest

from sandrun.jobs.verdicts import Expected
from tests.harness import NO_QUOTAS, tar_of, until

MOODY = """
    #include <cstdlib>
    #include <cstring>
    #include <iostream>
    #include <unistd.h>
    int main() {
        std::string mood;
        std::cin >> mood;
        if (mood == "spin") for (volatile int i;;) i = 0;
        if (mood == "sleep") pause();
        if (mood == "grow") for (char *volatile p;;) memset(p = new char[1 << 20], 1, 1 << 20);
        if (mood == "crash") abort();
        std::cout << mood << " \\r\\n\\n";
        return mood == "fail";
    }
"""


def verdicts(job):
    return [case["verdict"] for case in job["cases"]]


def test_each_verdict_is_in_the_status_and_the_receipt(service):
    expected = {
        "right": "accepted",
        "wrong": "wrong_answer",
        "spin": "time_limit",
        "sleep": "time_limit",
        "grow": "memory_limit",
        "crash": "runtime_error",
        "fail": "runtime_error",
    }
    cases = [{"name": mood, "stdin": mood, "expected_stdout": "right"} for mood in expected]
    job = service.run(
        MOODY, interpreter="cpp", cases=cases, cpu_seconds=0.5, timeout=2, memory_mb=32
    )
    assert job["status"] == "completed"
    assert {case["name"]: case["verdict"] for case in job["cases"]} == expected
    right, wrong, spin, _, grow, crash, _ = job["cases"]
    assert (wrong["stdout"], crash["signal"]) == ("wrong \r\n\n", "SIGABRT")
    assert right["stdout_sha256"] == hashlib.sha256(b"right \r\n\n").hexdigest()
    assert spin["cpu_seconds"] >= 0.5 > right["cpu_seconds"]
    assert grow["memory_peak_bytes"] > 28 << 20 > right["memory_peak_bytes"]
    total = sum(case["cpu_seconds"] for case in job["cases"])
    assert job["execution_metadata"]["cpu_seconds"] == pytest.approx(total, abs=1e-4)
    for case, signed in zip(job["cases"], service.predicate_of(job)["cases"], strict=True):
        assert signed == {key: case[key] for key in case if key not in ("stdout", "stderr")}


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        *((text, True) for text in ("a b\n\nc", "a b \t\r\n \r\nc\r\n\r\n", "a b\r\rc\r")),
        *((text, False) for text in (" a b\n\nc", "a  b\n\nc", "a b\nc", "\na b\n\nc", "")),
    ],
)
def test_only_trailing_space_and_line_ends_do_not_count(printed, same):
    assert Expected.of("a b\n\nc\n").is_met_by(printed.encode()) == same


def test_two_hundred_cases_get_one_compile_and_a_fresh_sandbox_each(service):
    code = """
        #include <stdio.h>
        #include <unistd.h>
        int main(int argc, char **argv) {
            int made = !!fopen("/tmp/mark", "wx") + !!fopen("mark", "wx");
            printf("%s %d %d\\n", argv[1], getpid(), made);
            fputs(__TIME__, stderr);
        }
    """
    cases = [{"args": [str(n)], "expected_stdout": f"{n} 2 2"} for n in range(200)]
    job = service.run(code, interpreter="c", cases=cases)
    assert verdicts(job) == ["accepted"] * 200
    assert len({case["stderr"] for case in job["cases"]}) == 1
    assert (job["cases"][199]["name"], job["output_files"]) == ("200", {})
    assert job["stdout"].startswith("0 2 2\n1 2 2\n")


def test_case_falls_back_on_the_manifests_input_and_needs_no_expected_output(service):
    code = "import sys; print(sys.stdin.read(), *sys.argv[1:])"
    job = service.run(code, stdin="in", args=["arg"], cases=[{}, {"stdin": "", "args": ["own"]}])
    assert [(case["verdict"], case["stdout"]) for case in job["cases"]] == [
        ("accepted", "in arg\n"),
        ("accepted", " own\n"),
    ]


def test_flood_is_a_wrong_answer(service):
    job = service.run("print('x' + ' ' * 20_000_000 + 'y')", cases=[{"expected_stdout": "x"}])
    assert (verdicts(job), len(job["cases"][0]["stdout"])) == (["wrong_answer"], 2048)


SEARCH = """
import os, re, subprocess
needle = re.compile(b"answer-[0-9]{4}")
found = subprocess.getoutput("cat $(find /work /home /tmp -type f) /proc/self/environ").encode()
with open("/proc/self/mem", "rb", 0) as memory:
    for line in list(open("/proc/self/maps")):
        start, end = (int(n, 16) for n in line.split()[0].split("-"))
        if line.split()[1].startswith("rw"):
            try:
                found += os.pread(memory.fileno(), end - start, start)
            except OSError:
                pass
print(*sorted({word.decode() for word in needle.findall(found)}), *sorted(os.listdir()))
"""


@pytest.mark.parametrize("by_form", [False, True])
def test_program_never_sees_the_expected_output(service, by_form):
    manifest = {"cases": [{"stdin": "x", "expected_stdout": "answer-1234"}]}
    files = {"main.py": SEARCH, "decoy": "answer-9999", "copy.json": json.dumps(manifest)}
    if not by_form:
        files["job.json"] = json.dumps(manifest)
    job = service.upload(tar_of(files), manifest if by_form else None).json()
    assert job["stdout"] == "answer-9999 decoy main.py\n"


def test_compiler_never_sees_it_either(service):
    files = {"main.c": '#include "job.json"', "job.json": '{"cases": [{"expected_stdout": "1"}]}'}
    job = service.run(files=files)
    assert "job.json: No such file" in job["compile"]["output"]
    assert (job["termination"], verdicts(job)) == ("build_failed", [None])


def test_ceiling_and_quota_apply_to_the_sum(start_service):
    service = start_service(
        **NO_QUOTAS | {"quota_cpu_seconds_per_minute": 1}, anonymous_cpu_seconds=1
    )
    job = service.run("while True: pass", cpu_seconds=0.4, cases=[{}] * 5)
    assert verdicts(job) == ["time_limit", "time_limit", None, None, None]
    assert job["termination"] == "cpu_limit"
    assert "ceiling of 1 s, so 3 of them have no verdict" in job["error"]
    assert service.http.post("/run", json={"code": ""}).status_code == 429


def test_verdicts_appear_as_they_come_and_outlast_a_cancellation(service):
    cases = [{"stdin": "0"}, {"stdin": "300"}, {"stdin": "0"}]
    job_id = service.begin("import time; time.sleep(int(input()))", cases=cases)
    until(lambda: verdicts(service.status(job_id))[0])
    job = service.http.delete(f"/jobs/{job_id}").json()
    assert (job["termination"], verdicts(job)) == ("cancelled", ["accepted", None, None])
