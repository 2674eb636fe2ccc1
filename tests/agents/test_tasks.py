import base64
import json
import signal

import pytest
import trio
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from sandrun.agents.scheduler import urgency
from sandrun.queue import FairQueue
from tests.accounts.people import KEYS, bearer, identity_provider
from tests.agents.brain import Hold, call, code, of_type, quoting
from tests.harness import ADMIN, refusal, until

BOTH = ("tasks:read", "tasks:write")


def test_task_runs_and_its_owner_hears_of_it(host):
    who, http = bearer(host.key(*BOTH)["key"]), host.service.http
    with host.service.client() as own, own.stream("GET", "/api/events", headers=who) as stream:
        host.ended(host.submit("true", agent="shell"))  # which is someone else's
        host.brain.will(code("print(6 * 7); open('made', 'w').write('x')"), quoting("Answer: "))
        task_id, events = host.submit("Multiply " + "x" * 300, who, tags=["sums"]), []
        for line in filter(lambda line: line.startswith("data: {"), stream.iter_lines()):
            events.append(json.loads(line[6:]))
            if events[-1]["type"] == "task_final":
                break
    assert {each["taskId"] for each in events} == {task_id}
    assert list(dict.fromkeys(e["type"] for e in events)) == [
        "task_queued",
        "task_progress",
        "task_final",
    ]
    task = host.task(task_id)
    expected = {"status": "success", "tokenInput": 200, "tokenOutput": 20, "worktree": "worker-1"}
    assert (
        task.items() > (expected | {"queuePosition": None, "maxBudget": 5, "timeout": 300}).items()
    )
    assert task["output"].startswith("Answer: 42")
    assert [each["type"] for each in task["events"]] == ["start", "tool_result", "complete"]
    assert http.get(f"/api/tasks/{task_id}/files/made", headers=who).text == "x"

    [summary] = http.get("/api/tasks", headers=who).json()
    assert (len(summary["prompt"]), "output" in summary) == (200, False)
    health, stats = (http.get(f"/api/{name}", headers=who).json() for name in ("health", "stats"))
    assert health["tasks"] == {"total": 1, "running": 0, "queued": 0, "success": 1, "failed": 0}
    assert health["totalCost"] == stats["totalCost"] == task["costUsd"] > 0
    assert stats["avgDurationMs"] == task["durationMs"]


def test_filters_search_and_rounds(host):
    who, http = bearer(host.key(*BOTH)["key"]), host.service.http
    prompts = ["echo Größe | rev # Refactor", "sleep 9 # C++", "sleep 8 # refactoring"]
    fields = {"prompts": prompts, "agent": "shell", "timeout": 2, "tags": ["batch"]}
    ids = [each["id"] for each in http.post("/api/tasks/batch", json=fields, headers=who).json()]
    assert [host.ended(each)["status"] for each in ids] == ["success", "timeout", "timeout"]

    def found(path="", **query):
        return [
            ids.index(t["id"])
            for t in http.get(f"/api/tasks{path}", params=query, headers=who).json()
        ]

    assert found(tag="batch") == found("/search", q="") == [2, 1, 0]
    assert (found(q="REFACTOR"), found(status="timeout", limit=1), found(tag="bat")) == (
        [2, 0],
        [2],
        [],
    )
    assert (found("/search", q="eßörg"), found(q="eßörg")) == ([0], [])
    assert (found("/search", q="c++ 9"), found("/search", q='"a OR* (')) == ([1], [])

    [entry] = http.get("/api/evolution/log", headers=who).json()
    assert (entry["taskIds"], entry["analysis"]["successRate"]) == (ids, 0.3333)
    assert entry["analysis"]["patternsDetected"] == ["2 tasks: it reached its timeout of N s"]


@pytest.mark.parametrize(
    "fields",
    [
        {"prompt": " "},
        {"prompt": "x" * 5001},
        {"priority": "soon"},
        {"timeout": 0},
        {"maxBudget": 101},
        {"tags": ["a"] * 11},
        {"webhookUrl": "file:///etc/passwd"},
        {"agent": "touch /tmp/owned"},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_bad_field_is_named(host, fields):
    made = host.service.http.post("/api/tasks", json={"prompt": "Go"} | fields, headers=ADMIN)
    assert next(iter(fields)) in refusal(made)


def test_priorities_positions_and_cancelling(start_host):
    host = start_host(task_workers=1)
    host.brain.will(hold := Hold())
    running = host.submit("first")
    hold.wait()
    ids = {name: host.submit(name, priority=name) for name in ("low", "normal", "urgent", "high")}
    assert [host.task(each)["queuePosition"] for each in ids.values()] == [4, 3, 1, 2]
    assert host.admin("GET", "/api/workers")[0]["currentTask"] == running

    def cancel(task_id):
        return host.service.http.delete(f"/api/tasks/{task_id}", headers=ADMIN).status_code

    assert list(map(cancel, [running, ids["high"], ids["high"], "absent"])) == [409, 200, 400, 404]
    hold.released.set()
    host.ended(ids["low"])
    asked = [request["messages"][-1]["content"] for request in host.brain.requests]
    assert asked == ["first", "urgent", "normal", "low"]
    assert (
        host.admin("GET", "/api/stats")["byStatus"].items() > {"success": 4, "cancelled": 1}.items()
    )


async def test_low_priority_does_not_starve(autojump_clock):
    queue = FairQueue(1, 0, urgency)
    served, low = queue.join("urgent", 0), queue.join("low", 0)
    while not low.granted.is_set():
        assert trio.current_time() < 1000
        following = queue.join("urgent", 0)
        await trio.sleep(10)
        queue.leave(served)
        served = following
    assert trio.current_time() >= 900


def test_failures_are_retried_twice(host):
    host.brain.will((500, "busy"), "Done")
    assert (
        host.ended(host.submit()).items()
        > {"status": "success", "retryCount": 1, "error": ""}.items()
    )
    task = host.ended(host.submit("ls; touch left; echo why >&2; exit 3", agent="shell"))
    assert (task["status"], task["retryCount"], task["output"]) == ("failed", 2, "")
    assert task["error"] == "The job exited with code 3. why"


def test_budgets_stop_the_work_also_after_a_restart(start_host):
    host = start_host(task_total_budget=0.06)
    bot = host.bot("dear", model="priced", tools=["list_files"])
    host.brain.will(*[call("list_files")] * 20)
    own, total = (host.ended(host.submit(agent=bot, maxBudget=most)) for most in (0.025, 5))
    assert "maxBudget" in own["error"]
    assert "task_total_budget" in total["error"]
    assert (own["retryCount"], len(host.brain.requests)) == (0, 6)
    host.sql("DELETE FROM tasks")  # as when they expire
    host.service.stop()
    host.service.start()
    made = host.service.http.post("/api/tasks", json={"prompt": "Go"}, headers=ADMIN)
    assert "task_total_budget" in refusal(made, 409)


@pytest.mark.parametrize(("number", "retries"), [(signal.SIGKILL, 1), (signal.SIGTERM, 0)])
def test_tasks_outlast_a_restart(start_host, number, retries):
    host = start_host(task_workers=1)
    host.brain.will(hold := Hold())
    key = host.key(*BOTH)
    ids = [host.submit("first"), host.submit("second"), host.submit(who=bearer(key["key"]))]
    hold.wait()
    host.admin("DELETE", f"{KEYS}/{key['id']}")
    host.service.stop(number)
    host.service.start()
    ends = [(t["status"], t["output"] or t["error"], t["retryCount"]) for t in map(host.ended, ids)]
    assert ends == [
        ("success", "first", retries),
        ("success", "second", 0),
        ("failed", "the key that submitted it is revoked", 0),
    ]


def test_command_runs_in_a_sandbox_with_its_own_hosts(host, site):
    assert (
        host.ended(host.submit("echo $WORD $(hostname)", agent="shell"))["output"]
        == "lent sandbox\n"
    )
    probe = f"""
import os, urllib.request
os.environ["no_proxy"] = os.environ["NO_PROXY"] = ""
for url in {[host.brain.url, site.url]}:
    try: urllib.request.urlopen(url)
    except urllib.error.HTTPError as error: print(error.code)
"""
    assert host.ended(host.submit(probe, agent="piped"))["output"] == "501\n403\n"
    assert site.requests == []


def test_plain_users_get_no_commands_and_addresses_a_rate(start_host):
    with identity_provider() as issuer:
        host = start_host(issuer=issuer, rate_limit_tasks="2/hour")
        session = host.session("someone")
    host.submit(who=session)
    fields = {"prompt": "env", "agent": "shell"}
    answers = [host.service.http.post("/api/tasks", json=fields, headers=session) for _ in range(2)]
    assert [each.status_code for each in answers] == [403, 429]


def test_webhook_is_signed_and_repeated_across_a_restart(start_host, site):
    host = start_host()
    site.pages["/hook"] = (503, {}, b"")
    task_id = host.submit("Hello", webhookUrl=f"{site.url}/hook")
    until(lambda: len(site.requests) > 1)
    host.service.stop(signal.SIGKILL)
    assert site.url not in str(host.sql("SELECT * FROM tasks, deliveries"))
    site.pages["/hook"] = (204, {}, b"")
    host.service.start()
    assert until(lambda: of_type(host.task(task_id)["events"], "webhook"))[0]["data"]["delivered"]
    assert len({headers["webhook-id"] for _, _, headers, _ in site.requests}) == 1
    _, _, headers, body = site.requests[-1]
    assert (
        json.loads(body).items()
        > {"taskId": task_id, "status": "success", "output": "Hello"}.items()
    )
    Ed25519PublicKey.from_public_bytes(base64.b64decode(host.service.worker_id)).verify(
        base64.b64decode(headers["webhook-signature"].removeprefix("v1a,")),
        f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body,
    )


def test_webhook_passes_the_guard(start_host, site):
    host = start_host(network_private_allow="")
    task_id = host.submit(webhookUrl=f"{site.url}/hook")
    [event] = until(lambda: of_type(host.task(task_id)["events"], "webhook"))
    assert (event["data"]["delivered"], site.requests) == (False, [])


def test_tasks_and_channels_expire_but_the_totals_stay(start_host):
    host = start_host(retention_days=3 / 86_400)
    host.turn(call("write_file", path="a", content="a"))
    host.submit("Soon forgotten")
    tables = ("workspaces", "workspace_files", "channels", "messages", "tasks", "rounds")
    until(lambda: not any(host.sql(f"SELECT 1 FROM {table}") for table in tables))
    assert host.admin("GET", "/api/tasks/search?q=forgotten") == []
    assert host.admin("GET", "/api/health")["tasks"]["success"] == 1
