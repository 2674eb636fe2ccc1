import json
import signal
from contextlib import closing

import pytest
import websocket

from sandrun import SandrunClient
from tests.accounts.people import bearer, signed
from tests.harness import ADMIN, ROOT, gate, refusal, sandrun, until

EXAMPLE = ROOT / "manifests/line-stats-module"
TYPED = {
    "inputs": [
        {"id": "name", "type": "text", "required": True},
        {"id": "count", "type": "integer", "default": 3},
        {"id": "share", "type": "number"},
        {"id": "loud", "type": "boolean"},
    ],
    "settings": [{"id": "password", "type": "secret", "default": "hunter2"}],
}
COUNTER = f"""
    start = self.get_checkpoint("next", 0)
    print("from", start)
    for number in range(start, 6):
        yield {{"number": number}}
        await self.save_checkpoint(next=number + 1)
        if number == 2:
            await self.log("half")
            {gate("counter")}
"""


def test_browsers_flow_with_a_signed_token(host):
    http, token = host.service.http, signed(scope="uploads:write jobs:write jobs:read")
    assert (
        "Installed line-stats"
        in sandrun(
            "module",
            "install",
            EXAMPLE,
            "--server",
            host.service.url,
            variables=host.service.variables,
        ).stdout
    )
    upload = host.upload("my notes.txt", b"a b c\nd e\nf\n", who := bearer(token)).json()
    assert (upload["filename"], upload["size_bytes"], upload["mime_type"]) == (
        "my notes.txt",
        12,
        "text/plain",
    )
    begun = host.ask("line-stats", who, inputs={"file": upload["path"], "lines": 2}).json()
    assert begun["status"] == "pending"
    with closing(
        websocket.create_connection(
            f"{host.service.ws_url}/jobs/{begun['id']}/logs/stream?token={token}"
        )
    ) as line:
        entries = [json.loads(text) for text in iter(line.recv, "")]
    assert [(each["level"], each["message"]) for each in entries] == [
        ("INFO", "Starting at line 1"),
        ("INFO", "Read 3 lines"),
    ]
    results = http.get(f"/jobs/{begun['id']}/results", headers=who).json()
    assert ([each["data"]["words"] for each in results["results"]], results["total"]) == ([5, 1], 2)
    signed_results = SandrunClient(host.service.url, token=token).download_file(
        begun["id"], "sandrun-results.jsonl"
    )
    assert [json.loads(line) for line in signed_results.splitlines()] == [
        each["data"] for each in results["results"]
    ]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_module_resumes_from_its_checkpoint(start_host, number):
    host = start_host()
    host.install(COUNTER)
    host.wait_for_log(job_id := host.start(), "half")
    assert len(host.results(job_id)) == 3
    assert [job["id"] for job in host.admin("GET", "/status")["jobs"]] == [job_id]
    host.admin("DELETE", "/modules/test")
    host.service.stop(number)
    host.service.start()
    job = host.end_of(job_id)
    assert (job["status"], job["resumes"], job["checkpoint"]) == ("completed", 1, {"next": 6})
    assert [each["number"] for each in host.results(job_id)] == list(range(6))
    client = SandrunClient(host.service.url, token="the-admin-token")
    assert client._remote.result(job_id)[1]["stdout"] == "from 0\nfrom 3\n"
    assert client.verify(job_id)["resumes"] == 1


def test_new_version_leaves_a_running_job_alone(host):
    host.install(
        f"await self.log('up')\n{gate('old')}\nyield {{'said': open('word').read()}}",
        files={"word": "old"},
    )
    host.wait_for_log(job_id := host.start(), "up")
    host.install(
        "yield {'said': open('word').read(), 'id': self.job_id[:4]}", files={"word": "new"}
    )
    assert host.outcome() == [{"said": "new", "id": "job-"}]
    host.service.open_gate("old")
    host.end_of(job_id)
    assert host.results(job_id) == [{"said": "old"}]


def test_values_get_their_defaults_and_secrets_stay_hidden(host):
    host.install("yield inputs | {'length': len(settings['password'])}", "typed", **TYPED)
    job = host.end_of(
        host.start("typed", inputs={"name": "é", "count": 2.0, "share": 1, "loud": None})
    )
    assert host.results(job["id"]) == [{"name": "é", "count": 2, "share": 1, "length": 7}]
    assert "hunter2" not in json.dumps([job, host.admin("GET", "/modules/typed")])


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"inputs": {}}, "input name is required"),
        ({"inputs": {"name": 1}}, "input name must be text"),
        ({"inputs": {"name": "", "count": 1.5}}, "input count must be a whole number"),
        ({"inputs": {"name": "", "share": True}}, "input share must be a number"),
        ({"inputs": {"name": "", "loud": "yes"}}, "input loud must be true or false"),
        ({"inputs": {"name": "", "cuont": 1}}, "did you mean count"),
        ({"settings": {"x": 1}}, "unknown setting x"),
        ({"max_duration": "1 week"}, "such as 90s"),
        ({"max_duration": "2d"}, "module_timeout is 86400"),
        ({"module_id": "tpyed"}, "did you mean typed"),
    ],
)
def test_wrong_values_are_refused_before_anything_is_queued(host, fields, told):
    host.install("yield {}", "typed", **TYPED)
    before = host.admin("GET", "/jobs")["total"]
    assert told in refusal(host.ask("typed", **{"inputs": {"name": ""}} | fields))
    assert host.admin("GET", "/jobs")["total"] == before


def test_stop_is_cooperative_and_then_a_kill(host):
    host.install(
        "await self.log('up')\nwhile not self.is_cancelled: time.sleep(0.01)\n"
        "yield {'tidied': True}",
        "polite",
    )
    host.install("await self.log('up')\ntime.sleep(200)", "deaf")
    for name, results, signalled in [("polite", [{"tidied": True}], None), ("deaf", [], "SIGKILL")]:
        host.wait_for_log(job_id := host.start(name), "up")
        assert host.admin("POST", f"/jobs/{job_id}/stop") == {"job_id": job_id, "status": "stopped"}
        status = host.admin("GET", f"/status/{job_id}")
        assert (
            host.results(job_id),
            status["termination"],
            status["execution_metadata"]["signal"],
        ) == (results, "cancelled", signalled)
        assert "ended already" in refusal(
            host.service.http.post(f"/jobs/{job_id}/stop", headers=ADMIN), 409
        )
    job = host.end_of(host.start("polite", max_duration="1s"))
    assert (job["status"], job["error"]) == ("stopped", "It reached its max_duration of 1 s.")
    assert host.results(job["id"]) == [{"tidied": True}]


def test_jobs_are_filtered_and_paged(host):
    who = bearer(signed(sub=42))
    host.install("yield {}", "fine")
    host.install("raise KeyError('oh')", "broken")
    jobs = [host.end_of(host.start(name, who)) for name in ("fine", "broken", "fine")]
    assert jobs[1]["error"] == "KeyError: 'oh'"
    assert "main.py" in host.log(jobs[1]["id"])[0]

    def listed(query):
        page = host.service.http.get(f"/jobs?{query}", headers=who).json()
        return [[job["id"] for job in jobs].index(each["id"]) for each in page["jobs"]], page[
            "total"
        ]

    assert listed("limit=2&offset=1") == ([1, 0], 3)
    assert listed("status=failed") == listed("module_id=broken") == ([1], 1)
    assert listed("status=completed") == ([2, 0], 2)
    assert listed("status=pending") == ([], 0)


@pytest.mark.parametrize(
    ("body", "told"),
    [
        ("yield 5", "must yield dicts"),
        ("yield {'a': 'x' * 2**20}", "1,048,576 bytes"),
        ("yield {'a': float('nan')}", "JSON"),
        ("yield {'a': eval('[' * 60 + ']' * 60)}", "nested deeper"),
        ("os.write(3, b'x' * 2**21); time.sleep(200)", "sent a message of over"),
        ("os._exit(3)", "exited with code 3"),
        ("await proxied_request('GET', 'http://127.0.0.1')", 'needs "proxy"'),
        ("1 +", "SyntaxError"),
    ],
)
def test_misbehaviour_fails_that_job_alone(host, body, told):
    host.install(body)
    job = host.end_of(host.start())
    assert (job["status"], told in job["error"]) == ("failed", True), job["error"]


def test_forged_messages_are_refused(host):
    forged = [
        b"\xff",
        b"[]",
        b'{"type": "result", "data": 1}',
        b'{"type": "log", "level": "", "message": "\\ud800"}',
        b"[" * 100_000,
    ]
    host.install(f"os.write(3, {b''.join(line + bytes([10]) for line in forged)!r}); time.sleep(1)")
    job = host.end_of(host.start())
    assert (job["result_count"], host.log(job["id"])) == (0, [])


def test_log_keeps_its_last_entries_and_results_come_in_pages(host):
    host.install(
        "await asyncio.gather(*(self.log(n) for n in range(5100)))\n"
        "for n in range(30): yield {'n': n}"
    )
    job_id = host.end_of(host.start())["id"]
    assert host.log(job_id)[-1] == "5099"
    assert host.admin("GET", f"/jobs/{job_id}/logs?after=0&limit=1")["logs"][0]["message"] == "100"
    page = host.admin("GET", f"/jobs/{job_id}/results?offset=20&limit=3")
    assert ([each["data"]["n"] for each in page["results"]], page["total"]) == ([20, 21, 22], 30)
    host.admin("DELETE", f"/jobs/{job_id}")
    assert host.sql("SELECT * FROM module_logs WHERE job = ?", job_id) == []


def test_silent_job_is_pinged_for(host):
    host.install("time.sleep(200)")
    job_id = host.start()
    with closing(
        websocket.create_connection(
            f"{host.service.ws_url}/jobs/{job_id}/logs/stream", header=ADMIN
        )
    ) as line:
        assert json.loads(line.recv()) == {"type": "ping"}
        host.admin("DELETE", f"/jobs/{job_id}")
        assert line.recv() == ""


def test_command_runs_a_module_on_a_file(host, tmp_path):
    def module(*arguments):
        return sandrun(
            "module",
            *arguments,
            variables={"SANDRUN_SERVER": host.service.url, "SANDRUN_TOKEN": "the-admin-token"},
        )

    (tmp_path / "text").write_text("a b\nc\n")
    module("install", EXAMPLE.parent, EXAMPLE.name)
    assert "Line statistics" in module("list").stdout
    done = module("run", "line-stats", "-u", f"file={tmp_path}/text", "-i", "lines=1")
    assert [json.loads(line)["words"] for line in done.stdout.splitlines()] == [2, 1]
    assert (done.returncode, "INFO    Read 2 lines" in done.stderr) == (0, True)
    assert (
        "lines must be a whole number"
        in module("run", "line-stats", "-i", "file=x", "-i", "lines=many").stderr
    )
    failed = module("run", "line-stats", "-i", "file=5")
    assert (failed.returncode, "FileNotFoundError" in failed.stderr) == (1, True)
    module("remove", "line-stats")
    until(lambda: "line-stats" not in module("list").stdout)
