import json

import pytest

from sandrun import BadRequestError, SandrunClient, SandrunError
from tests.accounts.people import bearer
from tests.agents.brain import Hold, code, first, of_type, quoting
from tests.harness import ADMIN, gate, refusal, sandrun, until

PICTURE = {"attachments": [{"type": "image", "content": "aGk=", "mime_type": "image/png"}]}
SOUND = {"audio_data": "aGk=", "audio_format": "wav"}


def test_each_client_has_a_channel_whose_history_outlasts_a_restart(start_host):
    host = start_host()
    host.brain.will("Hello")
    answer = host.chat("Hi").json()
    assert answer["response"] == "Hello"
    with host.streaming("By the way", passive=True) as events:
        assert [each["type"] for each in events] == ["passive_stored", "response"]
    host.service.stop()
    host.service.start()
    assert host.chat("Again", model_override="spare").json()["channel_id"] == answer["channel_id"]
    assert [each["model"] for each in host.brain.requests] == ["scripted", "spare"]
    shown = [each["content"] for each in host.brain.requests[-1]["messages"][1:]]
    assert shown == ["Hi", "Hello", "By the way\n\nAgain"]
    other = bearer(host.key("chat")["key"])
    others = [host.chat(client_id="phone"), host.chat(who=other)]
    assert answer["channel_id"] not in [each.json()["channel_id"] for each in others]
    assert host.chat(who=other, channel_id=answer["channel_id"]).status_code == 404


def test_one_turn_at_a_time_and_it_goes_on_without_its_caller(host):
    channel = host.channel()
    host.brain.will(hold := Hold())
    with host.streaming("First", channel_id=channel) as events:
        assert first(events, "assistant_text")["text"] == "Well"
    assert "middle of a turn" in refusal(host.chat(channel_id=channel), 409)
    with host.streaming("Second", channel_id=channel) as events:
        assert next(events).items() > {"type": "queued", "session_id": channel}.items()
        hold.released.set()
        assert list(events)[-1]["text"] == "Second"
    history = host.admin("GET", f"/api/v1/channels/{channel}/messages")
    assert [each["content"] for each in history] == ["First", "Well", "Second", "Second"]


def test_cancel_stops_the_job_and_leaves_a_usable_history(host):
    channel = host.channel()
    host.brain.will(code(gate("of-a-bot")))
    with host.streaming(channel_id=channel) as events:
        until(lambda: host.service.process_named("of-a-bot"))
        assert host.admin("POST", "/chat/cancel", channel_id=channel) == {"cancelled": True}
        assert [each["type"] for each in events][-2:] == ["cancelled", "response"]
    until(lambda: not host.service.process_named("of-a-bot"))
    assert host.admin("POST", "/chat/cancel", channel_id=channel) == {"cancelled": False}
    host.turn("Fine", channel_id=channel)
    assert host.brain.requests[0]["messages"][-2]["content"] == "The call was interrupted."
    host.admin("DELETE", f"/api/v1/channels/{channel}")
    assert host.sql("SELECT * FROM messages WHERE channel = ?", channel) == []


@pytest.mark.parametrize(("media", "part"), [(PICTURE, "image_url"), (SOUND, "input_audio")])
def test_media_go_only_to_a_model_that_takes_them(host, media, part):
    channel = host.channel()
    assert "takes no" in host.chat(channel_id=channel, **media).json()["detail"][0]["msg"]
    host.turn("Seen", channel_id=channel, model_override="seeing", **media)
    assert host.brain.requests[0]["messages"][1]["content"][1]["type"] == part
    host.turn("Blind", channel_id=channel)
    assert host.brain.requests[0]["messages"][1]["content"].endswith("left out]")


@pytest.mark.parametrize(
    ("fields", "status", "named"),
    [
        ({"message": " "}, 422, "empty"),
        ({"bot_id": "defualt"}, 404, "did you mean default"),
        ({"model_override": "absent"}, 404, "no model absent"),
        ({"audio_data": "ü"}, 422, "base64"),
        ({"dispatch_type": "webhook"}, 422, "dispatch_config.url"),
    ],
)
def test_bad_request_is_named(host, fields, status, named):
    assert named in refusal(host.chat(**fields), status)


def test_secret_gets_a_warning(host):
    events = host.turn("Careful", message="My key is sk-" + "a" * 30)
    assert of_type(events, "secret_warning", "patterns") == [["API key"]]


def test_answer_is_dispatched(host, site):
    for kind, key in [("webhook", "url"), ("slack", "webhook_url")]:
        site.requests.clear()
        host.turn("<!channel> 42", dispatch_type=kind, dispatch_config={key: f"{site.url}/hook"})
        text = json.loads(until(lambda: site.requests)[0][3])["text"]
        assert text == ("<!channel> 42" if kind == "webhook" else "&lt;!channel&gt; 42")


def test_widget_token_has_what_both_the_bot_and_its_caller_have(host):
    host.bot("painter", widget_scopes=["chat", "tasks:read", "channels:read", "admin"])
    path, wish, http = "/api/v1/widget-auth/mint", {"source_bot_id": "painter"}, host.service.http
    key = bearer(host.key("chat", "channels:read", "jobs:read")["key"])
    minted = http.post(path, json=wish, headers=key).json()
    assert (minted["scopes"], minted["expires_in"]) == (["channels:read", "chat"], 900)
    widget = bearer(minted["token"])
    assert http.get("/api/v1/channels", headers=widget).json() == []
    assert http.post(path, json=wish, headers=widget).status_code == 403


def test_bots_are_checked_and_the_default_comes_back(host):
    for fields, named in [
        ({"manifest": {"entrypoint": "a"}}, "takes only"),
        ({"sampling": {"temperature": 9}}, "temperature"),
        ({"tools": ["shell"]}, "tools"),
    ]:
        made = host.service.http.post("/api/v1/bots", json={"id": "a"} | fields, headers=ADMIN)
        assert named in refusal(made, 422)
    assert host.admin("PUT", "/api/v1/bots/default", max_steps=2)["name"] == "Assistant"
    host.admin("DELETE", "/api/v1/bots/default")
    assert host.admin("GET", "/api/v1/bots/default")["max_steps"] == 20


def test_chat_has_a_rate_limit_of_its_own(start_host):
    host = start_host(rate_limit_enabled=True, rate_limit_chat="2/hour")
    assert [host.chat().status_code for _ in range(3)] == [200, 200, 429]


def test_python_client(host):
    bot, seen = host.bot("asking", needs_approval=["run_code"]), []
    with SandrunClient(host.service.url, token="the-admin-token") as client:
        host.brain.will(code("print(42)"))
        reply = client.chat("Go", bot, on_event=seen.append, approve=lambda _: True)
        assert (reply.text, reply.tools_used, seen[-1]["type"]) == ("42", ["run_code"], "response")
        host.brain.will(code("print(42)"))
        assert "did not approve" in client.chat("Go", channel_id=reply.channel_id).text
        host.brain.will((500, "broken"))
        with pytest.raises(SandrunError, match="broken"):
            client.chat("Go")
        with pytest.raises(BadRequestError, match="empty"):
            client.chat("")


def test_command(host, tmp_path):
    (tmp_path / "my data").write_text("7")
    host.brain.will(code("print(6 * int(open('my data').read()))"), quoting("\x1b[2J"))
    variables = {"SANDRUN_SERVER": host.service.url, "SANDRUN_TOKEN": "the-admin-token"}
    done = sandrun("chat", "-f", tmp_path / "my data", input="Compute", variables=variables)
    assert (done.returncode, done.stdout) == (0, "\ufffd[2J42\n"), done.stderr
    assert "print(6 *" in done.stderr
    assert host.brain.requests[0]["messages"][1]["content"].endswith("workspace: my data")
