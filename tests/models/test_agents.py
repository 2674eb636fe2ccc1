"""The agent loop on real llama.cpp. The model is too small to choose well, so a grammar does."""

import json

from tests.agents.brain import of_type
from tests.harness import ADMIN, refusal
from tests.models.convert import CALL_TOKEN

GREEDY = {"temperature": 0}


def turn(host, **fields):
    answer = host.service.http.post("/chat/stream", json=fields, headers=ADMIN)
    assert answer.status_code == 200, answer.text
    return [json.loads(line[6:]) for line in answer.text.splitlines() if line.startswith("data: ")]


def test_default_bot_streams_as_soon_as_there_is_a_model(start_host, gguf):
    host = start_host()
    asked = host.service.http.post("/chat", json={"message": "Hello"}, headers=ADMIN)
    assert "no model" in refusal(asked, 404)
    host.add("gpt", gguf)
    host.admin("PUT", "/api/v1/bots/default", max_reply_tokens=12, sampling=GREEDY)
    events = turn(host, message="The capital of France is")
    pieces = of_type(events, "assistant_text", "text")
    assert len(pieces) > 1, events
    assert "".join(pieces) == events[-1]["text"]
    assert host.usage(ADMIN)[1:] == tuple(events[-1]["usage"].values())
    assert "doesn't fit" in of_type(turn(host, message="word " * 2000), "error", "message")[0]


def test_grammar_forces_a_tool_call(host):
    fields = {
        "tools": ["list_files"],
        "must_use_tool": True,
        "max_reply_tokens": 20,
        "max_steps": 2,
    }
    # llama.cpp lets any text come before a call. The bias begins one, and the grammar writes it.
    sampling = GREEDY | {"logit_bias": {CALL_TOKEN: 100}}
    host.admin("POST", "/api/v1/bots", id="forced", sampling=sampling, **fields)
    channel = host.admin("POST", "/api/v1/channels", bot_id="forced")["id"]
    host.service.http.put(f"/api/v1/channels/{channel}/files/notes", content=b"abc", headers=ADMIN)
    events = turn(host, message="Which files are there?", channel_id=channel)
    assert of_type(events, "tool_result", "result")[:1] == ["notes (3 bytes)"], events
    assert events[-1].items() > {"tools_used": ["list_files"], "stopped": "max_steps"}.items()
    assert len(of_type(events, "context_budget")) == 2
