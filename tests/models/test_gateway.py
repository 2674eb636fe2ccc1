"""OpenAI's own client, through the service to the real llama.cpp."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest

from tests.accounts.people import bearer, signed
from tests.harness import ADMIN, until
from tests.models.host import ENDLESS, PROMPT, direct_llama, openai_client, problem

HELLO = [{"role": "user", "content": PROMPT}]


def caller(number):
    return signed(sub=number, scope="llm:completions usage:read")


def four_ways(client):
    """Texts and token counts of a completion and a chat, each whole and streamed."""
    greedy = {"model": "gpt", "temperature": 0, "max_tokens": 12}
    streamed = greedy | {"stream": True, "stream_options": {"include_usage": True}}
    text = client.completions.create(prompt=PROMPT, **greedy)
    chat = client.chat.completions.create(messages=HELLO, **greedy)
    texts = list(client.completions.create(prompt=PROMPT, **streamed))
    chats = list(client.chat.completions.create(messages=HELLO, **streamed))
    results = [
        (text.choices[0].text, text),
        ("".join(choice.text for chunk in texts for choice in chunk.choices), texts[-1]),
        (chat.choices[0].message.content, chat),
        ("".join(c.delta.content or "" for chunk in chats for c in chunk.choices), chats[-1]),
    ]
    return [
        (said, last.usage.prompt_tokens, last.usage.completion_tokens) for said, last in results
    ]


def test_text_and_token_counts_equal_those_of_llama_cpp_by_itself(host, gguf):
    ours = four_ways(openai_client(host.service.url, token := caller(1)))
    with direct_llama(gguf) as url:
        theirs = four_ways(openai_client(url))
    assert ours == theirs
    assert ours[0][0].startswith(" the capital of the French Republic.")
    assert host.usage(bearer(token)) == (4, *(sum(each[n] for each in theirs) for n in (1, 2)))


def test_stream_that_asks_for_no_usage_gets_none_but_is_counted(host):
    client = openai_client(host.service.url, token := caller(2))
    chunks = list(
        client.chat.completions.create(
            model="gpt", messages=HELLO, max_tokens=3, temperature=0, stream=True
        )
    )
    assert all(chunk.choices and chunk.model == "gpt" for chunk in chunks)
    assert host.usage(bearer(token))[::2] == (1, 3)
    steps = host.service.http.get(
        "/api/user/usage/timeline?period=hour", headers=bearer(token)
    ).json()
    assert [(step["model"], step["output_tokens"]) for step in steps["timeline"]] == [("gpt", 3)]


def test_schema_and_tools_reach_the_model(host):
    client = openai_client(host.service.url)
    schema = {"type": "object", "properties": {"a": {"enum": ["x", "y"]}}, "required": ["a"]}
    asked = {"model": "gpt", "messages": HELLO, "temperature": 0}
    shaped = {"type": "json_schema", "json_schema": {"name": "a", "schema": schema}}
    answer = client.chat.completions.create(**asked, max_tokens=200, response_format=shaped)
    assert json.loads(answer.choices[0].message.content)["a"] in "xy"

    tools = [{"type": "function", "function": {"name": n, "parameters": schema}} for n in "fg"]
    one = {"tools": tools, "tool_choice": {"type": "function", "function": {"name": "g"}}}
    sizes = [
        client.chat.completions.create(**asked, **more, max_tokens=1).usage.prompt_tokens
        for more in ({}, one, {"tools": tools})
    ]
    assert sizes == sorted(set(sizes))


def test_embeddings(host, gguf):
    host.add("vectors", gguf, embedding=True)
    client = openai_client(host.service.url, token := caller(3))
    found = client.embeddings.create(model="vectors", input=["a cat", "a dog", "a cat"])
    cat, dog, again = (each.embedding for each in found.data)
    assert len(cat) == 768
    assert cat == pytest.approx(again, abs=1e-3)
    assert cat != pytest.approx(dog, abs=1e-3)
    assert host.usage(bearer(token)) == (1, 6, 0)
    for model, text, told in [
        ("gpt", "a", "embeddings"),
        ("vectors", "a " * 2000, "the model.s context"),
    ]:
        with pytest.raises(openai.BadRequestError, match=told):
            client.embeddings.create(model=model, input=text)
    assert "only embeddings" in problem(host.complete("vectors"), 400)["message"]
    host.stop("vectors")


@pytest.mark.parametrize("stream", [False, True])
def test_context_overflow_is_a_400(host, stream):
    error = problem(host.complete(prompt="a " * 2000, stream=stream), 400)
    assert (error["code"], error["type"]) == ("context_length_exceeded", "invalid_request_error")
    assert "1024" in error["message"]


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"temperature": 9}, "temperature"),
        ({"max_tokens": -1}, "max_tokens"),
        ({"n": 2}, "field n"),
        ({"messages": []}, "messages"),
        ({"logit_bias": {"-1": 1}}, "logit_bias"),
        (
            {"messages": [{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}]},
            "only text",
        ),
        ({"tool_choice": {"function": {"name": "absent"}}}, "isn't among the tools"),
        ({"json_schema": json.loads('{"a":' * 99 + "1" + "}" * 99)}, "nested"),
        ({"grammar": "root ::= ("}, "grammar"),
        ({"tools": [{"type": "function"}]}, "tool"),
    ],
)
def test_bad_request_is_named(host, fields, told):
    response = host.service.http.post(
        "/v1/chat/completions", json={"messages": HELLO} | fields, headers=ADMIN
    )
    assert told in problem(response, 400)["message"]


def test_unlisted_fields_and_routes_never_reach_llama_cpp(host):
    answer = host.complete(
        n_predict=50, n_probs=5, id_slot=7, lora=[{"id": 9}], verbose=True
    ).json()
    assert (answer["usage"]["completion_tokens"], answer["choices"][0]["logprobs"]) == (4, None)
    assert problem(host.service.http.get("/v1/slots", headers=ADMIN), 404)["code"] == "not_found"
    assert problem(host.complete(who={}), 401)["type"] == "auth_error"


def test_one_caller_learns_nothing_of_anothers_prompt(host):
    def cached(number, **fields):
        usage = host.complete(who=bearer(caller(number)), **fields).json().get("usage")
        return usage and usage["prompt_tokens_details"]["cached_tokens"]

    assert [cached(4), cached(4), cached(5), cached(4)] == [0, 4, 0, 0]
    assert [cached(5, prompt="a " * 2000), cached(5)] == [None, 0]


def test_plain_route_answers_with_the_text(host):
    fields = {
        "messages": HELLO,
        "temperature": 0,
        "max_tokens": 30,
        "extra": {"grammar": 'root ::= "Paris"'},
    }
    answer = host.service.http.post("/api/v1/llm/completions", json=fields, headers=ADMIN).json()
    assert (answer["content"], answer["model"]) == ("Paris", "gpt")
    assert set(answer["usage"]) == {"prompt_tokens", "completion_tokens", "total_tokens"}
    refused = host.service.http.post(
        "/api/v1/llm/completions", json=fields | {"temperature": 3}, headers=ADMIN
    )
    assert (refused.status_code, refused.json()["detail"][0]["loc"]) == (
        422,
        ["body", "temperature"],
    )


def request_by_hand(host, token, path="/v1/completions", **fields):
    """Returns its connection, to be closed."""
    body = json.dumps(ENDLESS | {"model": "gpt"} | fields)
    line = socket.create_connection(("127.0.0.1", host.service.http.base_url.port))
    head = f"POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n"
    line.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
    return line


def test_leaving_a_stream_cancels_it_and_what_was_made_is_counted(host):
    with host.generating(who=(who := bearer(caller(6)))) as events:
        next(events)
    _, taken, made = until(lambda: host.usage(who)[0] and host.usage(who))
    assert (taken, 2 <= made < 1000) == (5, True)
    assert host.complete().status_code == 200


@pytest.mark.parametrize(("number", "path"), [(7, "/v1/completions"), (70, "/v1/chat/completions")])
def test_leaving_a_whole_answer_is_counted_too(host, number, path):
    fields = ENDLESS | {"model": "gpt", "messages": HELLO, "max_tokens": 1}
    usage = host.service.http.post(path, json=fields, headers=ADMIN).json()["usage"]
    [process], who = host.processes(), bearer(token := caller(number))
    before = process.cpu_times().user
    with request_by_hand(host, token, path, messages=HELLO):
        until(lambda: process.cpu_times().user > before + 0.5)
    _, taken, made = until(lambda: host.usage(who)[0] and host.usage(who))
    assert (taken, 1 <= made < 1000) == (usage["prompt_tokens"], True)


def test_leaving_the_queue_costs_nothing(host):
    with host.frozen():
        with request_by_hand(host, token := caller(8)):
            until(lambda: host.waiting() == 1)
        until(lambda: host.waiting() == 0)
    assert host.complete().status_code == 200
    assert host.usage(bearer(token)) == (0, 0, 0)


def test_light_user_overtakes_a_heavy_one(host):
    heavy, light = bearer(caller(9)), bearer(caller(10))
    host.admin("PUT", "/api/admin/settings", fairness_usage_scale=1, fairness_wait_weight=0.01)
    host.complete(who=heavy, max_tokens=20)
    with ThreadPoolExecutor(3) as pool, host.frozen():
        for waiting, who in enumerate([heavy, heavy, light], 1):
            pool.submit(host.complete, who=who)
            until(lambda: host.waiting() == waiting)  # noqa: B023
    order = host.sql("SELECT owner FROM model_usage ORDER BY rowid DESC LIMIT 3")[::-1]
    assert order == [("subject:10",), ("subject:9",), ("subject:9",)]


def test_queue_times_out_by_a_setting_that_can_change(host):
    changed = host.admin("PUT", "/api/admin/settings", queue_timeout_secs=1)
    assert (changed["queue_timeout_secs"], changed["fairness_base_priority"]) == (1, 100)
    with host.frozen():
        refused = host.complete()
    host.admin("PUT", "/api/admin/settings", queue_timeout_secs=100)
    assert (problem(refused, 503)["code"], refused.headers["Retry-After"]) == ("queue_timeout", "5")
    assert (
        host.service.http.put(
            "/api/admin/settings", json={"fairness_usage_scale": 0}, headers=ADMIN
        ).status_code
        == 400
    )
