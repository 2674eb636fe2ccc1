import json

import pytest

from sandrun.formats.verify import open_receipt
from tests.accounts.people import bearer
from tests.agents.brain import KEY, Hold, call, code, first, of_type, quoting
from tests.harness import ADMIN

OVERFLOW = (400, json.dumps({"error": {"code": "context_length_exceeded"}}))


def results(events):
    return of_type(events, "tool_result", "result")


def test_model_writes_code_sees_it_fail_corrects_it_and_answers(host):
    who = bearer(host.key("chat", "channels:write", "jobs:read")["key"])

    def correction(request):
        assert "NameError" in request["messages"][-1]["content"]
        return code("print(sum(n * n for n in range(1000)))")

    events = host.turn(
        ["I will try.", code("print(squares)")], correction, quoting("It is "), who=who
    )
    assert (events[-1]["type"], events[-1]["text"]) == ("response", "It is 332833500")
    assert events[-1]["tools_used"] == ["run_code"]
    assert events[-1]["usage"] == {"input_tokens": 300, "output_tokens": 30}
    assert "".join(of_type(events, "assistant_text", "text")) == "I will try.It is 332833500"
    assert of_type(events, "tool_result", "failed") == [True, False]
    assert host.brain.requests[0]["key"] == f"Bearer {KEY}"

    jobs = of_type(events, "tool_result", "job_id")
    receipts = [host.service.http.get(f"/receipt/{job}", headers=who).content for job in jobs]
    used = sum(
        open_receipt(each, host.service.worker_id).predicate["cpu_seconds"] for each in receipts
    )
    assert events[-1]["cost"] == pytest.approx(0.01 * used, abs=1e-8)
    assert host.service.http.get("/stats", headers=who).json()["your_quota"]["used"] > 0


def test_files_carry_over_between_calls_and_turns(host):
    channel = host.channel()
    files = f"/api/v1/channels/{channel}/files"
    host.service.http.put(f"{files}/given.txt", content=b"4", headers=ADMIN)
    steps = [
        call("write_file", path="lib/tool", content="#!/bin/sh\ncat given.txt"),
        call("write_file", path="main.py", content="WORD = 'own'"),
        code("lib/tool > out.html; rm given.txt; ln -s /etc/passwd link", language="bash"),
    ]
    events = host.turn(*steps, channel_id=channel)
    assert of_type(events, "tool_result", "files")[-1] == ["out.html"]
    assert "link was not kept: it is a link" in results(events)[-1]
    calls = [
        call("list_files", ""),
        call("read_file", path="out.html"),
        code("import main; print(main.WORD)"),
    ]
    assert results(host.turn(calls, channel_id=channel)) == [
        "lib/tool (23 bytes)\nmain.py (12 bytes)\nout.html (1 bytes)",
        "4",
        "own",
    ]
    page = host.service.http.get(f"{files}/out.html", headers=ADMIN)
    assert (page.text, page.headers["Content-Disposition"][:10]) == ("4", "attachment")
    assert results(host.turn(call("list_files"))) == ["None."]


@pytest.mark.parametrize(
    ("wrong", "told"),
    [
        (call("run_code", '{"code": "1'), "no JSON object"),
        (call("run_code", "[]"), "no JSON object"),
        (call("run_code", '{"code":' + "[" * 200 + "]" * 200 + "}"), "no JSON object"),
        (call("run_code", cdoe="1"), "did you mean code"),
        (call("run_code", code=1), "argument code: expected str"),
        (call("run_module", module_id="a"), "there is no tool run_module"),
        (code("", language="cobol"), "cobol is not available"),
        (call("read_file", path="/etc/passwd"), "leaves the job's folder"),
        (call("write_file", path="../a", content=""), "leaves the job's folder"),
        (call("read_file", path="absent"), "has no file absent"),
        (code("open('big', 'w').write('x' * 3_000_000)"), "over workspace_mb"),
        (code("print('x' * 900_000 + 'end')"), "characters left out"),
    ],
)
def test_faulty_call_goes_back_to_the_model(host, wrong, told):
    assert told in host.turn(wrong)[-1]["text"]
    asked, answered = host.brain.requests[-1]["messages"][-2:]
    assert asked["tool_calls"][0]["id"] == answered["tool_call_id"]
    assert isinstance(json.loads(asked["tool_calls"][0]["function"]["arguments"]), dict)


@pytest.mark.parametrize(
    ("limits", "asked"),
    [
        ({"max_steps": 3}, 3),
        ({"max_tokens": 900, "tools": ["list_files"], "system_prompt": ""}, 7),
        ({"max_cost": 0.04, "model": "priced", "tools": ["list_files"]}, 4),
        ({"max_seconds": 1}, 11),
    ],
)
def test_limits_end_a_turn(host, limits, asked):
    events = host.turn(*[call("list_files")] * 10, Hold(), bot=host.bot("bound", **limits))
    assert events[-1]["stopped"] == (name := next(iter(limits)))
    assert name in first(events, "error")["message"]
    assert 0 < len(host.brain.requests) <= asked


def test_budget_bounds_a_reply_and_a_job_beforehand(host):
    bot = host.bot("poor", model="priced", max_cost=0.02)
    events = host.turn(code("while True: pass"), bot=bot)
    assert host.brain.requests[0]["max_completion_tokens"] < 20
    assert "cpu_seconds limit of 0.9 s" in results(events)[0]
    assert events[-1]["stopped"] == "max_cost"


def test_history_is_trimmed_to_the_context(host):
    channel = host.channel(host.bot("forgetful", model="small"))
    for number in range(8):
        events = host.turn(
            call("list_files"), "Noted", message=f"{number} " * 300, channel_id=channel
        )
    shown = host.brain.requests[-1]["messages"]
    assert [each["role"] for each in shown[:2]] == ["system", "user"]
    numbers = [each["content"][0] for each in shown if each["role"] == "user"]
    assert 1 < len(numbers) < 8
    assert "01234567".endswith("".join(numbers))
    assert all(e["used"] < e["limit"] == 2000 for e in of_type(events, "context_budget"))
    assert len(host.admin("GET", f"/api/v1/channels/{channel}/messages")) == 32

    assert host.turn(OVERFLOW, "Fits", channel_id=channel)[-1]["text"] == "Fits"
    refused, taken = host.brain.requests
    assert len(taken["messages"]) < len(refused["messages"])
    host.turn(code("print('y' * 15_000)"), "Seen", message="Print", channel_id=channel)
    assert 400 < len(host.brain.requests[-1]["messages"][-1]["content"]) < 4500


@pytest.mark.parametrize("failure", [(500, KEY), (401, KEY), (200, "data: {"), (200, "")])
def test_fallback_takes_over(host, failure):
    bot = host.bot("backed", model="scripted", fallback_model="spare")
    events = host.turn(failure, call("list_files"), "Done", bot=bot)
    assert [each["model"] for each in host.brain.requests] == ["scripted", "spare", "spare"]
    assert (
        first(events, "fallback").items()
        > {"original_model": "scripted", "fallback_model": "spare"}.items()
    )
    assert events[-1]["text"] == "Done"
    assert KEY not in json.dumps(events)
    host.brain.will(failure)
    assert host.chat(channel_id=host.channel()).status_code == 502


def test_rate_limit_is_waited_out_and_thoughts_are_passed_on(host):
    events = host.turn((429, ""), [{"reasoning_content": "Hm"}, "Yes"])
    assert first(events, "rate_limit_wait")["wait_seconds"] == 1
    assert (of_type(events, "thinking_content", "text"), events[-1]["text"]) == (["Hm"], "Yes")


@pytest.mark.parametrize(("approved", "text"), [(True, "42"), (False, "did not approve")])
def test_call_waits_for_approval_also_when_it_is_handed_on(host, approved, text):
    bot = host.bot("careful", tools=["ask_bot"], needs_approval=["run_code"])
    host.brain.will(call("ask_bot", bot_id="default", question="Compute"), code("print(42)"))
    stranger, http = bearer(host.key("chat")["key"]), host.service.http
    with host.streaming(channel_id=host.channel(bot)) as stream:
        request = first(stream, "approval_request")
        assert (request["tool_name"], request["args"]) == ("run_code", {"code": "print(42)"})
        assert host.admin("GET", "/api/v1/approvals")[0]["request_id"] == request["request_id"]
        assert http.get("/api/v1/approvals", headers=stranger).json() == []
        path = f"/api/v1/approvals/{request['request_id']}/decide"
        assert http.post(path, json={"approved": True}, headers=stranger).status_code == 404
        host.admin("POST", path, approved=approved)
        events = list(stream)
    assert first(events, "approval_resolved")["approved"] == approved
    assert first(events, "delegation_post")["target_bot"] == "default"
    assert text in events[-1]["text"]
    assert bool(first(events, "tool_result")["job_id"]) == approved


def test_question_is_not_handed_on_for_ever(host):
    again = call("ask_bot", bot_id=host.bot("echo", tools=["ask_bot"]), question="?")
    assert "handed on too often" in host.turn(again, again, again, bot="echo")[-1]["text"]


def test_module_is_a_tool(host):
    host.install(
        "yield {'twice': 2 * inputs['n']}", "double", inputs=[{"id": "n", "type": "integer"}]
    )
    calls = [call("run_module", module_id="double", inputs={"n": n}) for n in ("x", 21)]
    wrong, right = results(host.turn(calls, bot=host.bot("modular", tools=["run_module"])))
    assert "input n" in wrong
    assert json.loads(right.splitlines()[0]) == {"twice": 42}
    assert "double" in host.brain.requests[0]["tools"][0]["function"]["description"]
