import json
import re
import time
from datetime import UTC, datetime

import pytest

from sandrun import ForbiddenError, SandrunClient
from sandrun.accounts.scopes import PRESETS, gather, grants
from tests.accounts.people import KEYS, bearer, signed
from tests.harness import ADMIN, refusal, sandrun


def days_until(moment):
    return round((datetime.fromisoformat(moment) - datetime.now(UTC)).total_seconds() / 86_400)


def test_token_is_shown_once_acts_for_its_user_and_is_revoked(people, http):
    session = people.session("ada")
    minted = people.token(session)
    assert re.fullmatch(r"se-[0-9a-f-]{36}", minted["token"])
    assert people.me(bearer(minted["token"])).json()["owner"] == people.me(session).json()["owner"]
    listing = http.get("/api/user/tokens", headers=session)
    [token] = listing.json()["tokens"]
    assert (days_until(token["expires_at"]), days_until(token["last_used_at"])) == (90, 0)
    assert minted["token"] not in listing.text
    assert http.post(f"/api/user/tokens/{token['id']}/revoke", headers=session).json() == {
        "status": "revoked"
    }
    assert refusal(people.me(bearer(minted["token"])), 401) == "the key is revoked"


def test_no_secret_is_stored_or_logged(people):
    session = people.session("grace")
    secrets = [people.token(session)["token"], people.key("admin")["key"], session["Cookie"][11:]]
    stored = b"".join(path.read_bytes() for path in people.state.rglob("*") if path.is_file())
    assert secrets[1][:8].encode() in stored
    for secret in [*secrets, people.idp["client_secret"], "pässword"]:
        assert secret.encode() not in stored + people.service.log.encode()


def test_nobody_mints_more_than_they_have(people, http):
    session = people.session("climber")
    for wish in (["admin"], ["users:read"], ["*"]):
        for giver in (session, ADMIN):
            assert (
                http.post(
                    "/api/user/tokens", json={"name": "x", "scopes": wish}, headers=giver
                ).status_code
                == 403
            )
    assert people.me(bearer(people.token(ADMIN)["token"])).json()["is_admin"] is False

    brief = people.key("admin", expires_in_days=2)
    wish = {"name": "x", "scopes": ["admin"]}
    longer = http.post(KEYS, json=wish | {"expires_in_days": 3}, headers=bearer(brief["key"]))
    assert "can't last longer" in refusal(longer, 403)
    heir = http.post(KEYS, json=wish, headers=bearer(brief["key"])).json()
    assert heir["expires_at"] == brief["expires_at"]
    assert (
        http.post("/api/user/tokens", json={"name": "x"}, headers=bearer(brief["key"])).status_code
        == 403
    )
    assert http.post(KEYS, json=wish, headers=bearer(signed(scope="*"))).status_code == 403


def test_widget_token_lasts_15_minutes_and_never_administers(people):
    me = people.me(bearer(people.widget(["admin", "jobs:read"]))).json()
    assert (me["credential"], me["scopes"]) == ("widget", ["jobs:read"])
    assert datetime.fromisoformat(me["expires_at"]).timestamp() == pytest.approx(
        time.time() + 900, abs=60
    )


@pytest.mark.parametrize(
    ("held", "wanted", "granted"),
    [
        ("admin", "users:read", True),
        ("channels:write", "channels.config:write", True),
        ("channels:read", "channels.messages:read", True),
        ("channels:read", "channels.messages:write", False),
        ("channels.config:write", "channels:write", False),
        ("jobs:write", "jobs:read", False),
        ("*", "jobs:write", True),
        ("*", "users:read", False),
    ],
)
def test_hierarchy(held, wanted, granted):
    assert grants([held], wanted) == granted


def test_presets_and_foreign_scopes_are_accepted(people, http):
    assert all(gather([], preset) for preset in PRESETS)
    key = people.key("carapaces:write", preset="read_only_monitor")
    assert key["key"].startswith("ask_")
    assert {"carapaces:write", "logs:read"} <= set(key["scopes"])
    assert "carapaces:write" not in people.admin("GET", f"{KEYS}/scopes")["scopes"]
    assert (
        refusal(http.post("/run", headers=bearer(key["key"])), 403)
        == "this needs the scope jobs:write"
    )


@pytest.mark.parametrize(
    ("fields", "told", "place"),
    [
        ({"scopes": ["jobs:raed"]}, "did you mean jobs:read", ["body"]),
        ({"scopes": "admin"}, "expected array", ["body", "scopes"]),
        ({"preset": "all"}, "job_runner", ["body"]),
        ({}, "needs a preset", ["body"]),
        ({"scopes": ["admin"], "expires_at": "2001-01-01T00:00:00"}, "in the past", ["body"]),
    ],
)
def test_bad_wish_is_a_422_with_detail(http, fields, told, place):
    response = http.post(KEYS, json={"name": "x"} | fields, headers=ADMIN)
    assert told in refusal(response, 422)
    assert response.json()["detail"][0]["loc"] == place


def test_dead_tokens_make_room_and_live_ones_are_bounded(people, http):
    session = people.session("collector")
    first, *_ = [people.token(session) for _ in range(100)]
    assert "revoke one" in refusal(
        http.post("/api/user/tokens", json={"name": "x"}, headers=session), 409
    )
    http.post(f"/api/user/tokens/{first['id']}/revoke", headers=session)
    people.token(session)
    assert len(http.get("/api/user/tokens", headers=session).json()["tokens"]) == 100


@pytest.mark.parametrize(
    "claims", [{"sub": 0}, {"sub": "5"}, {"scope": None}, {"exp": None}, {"exp": 1e13}]
)
def test_malformed_signed_token_is_refused(people, claims):
    assert "malformed" in refusal(people.me(bearer(signed(**claims))), 401)


@pytest.mark.parametrize(
    "header",
    [
        "Bearer",
        "Bearer None",
        "the-admin-token",
        "Token x",
        "Bearer a.b.c",
        b"Bearer \xff.\xff",
        f"Bearer {signed('')}",
        f"Bearer {signed('None')}",
    ],
)
def test_there_is_no_default_secret_and_no_fall_back(service, header):
    assert service.http.get("/stats", headers={"Authorization": header}).status_code == 401


def test_discovery_lists_what_the_key_can_call(people, http):
    key = bearer(people.key("jobs:read")["key"])
    found = {
        (e["method"], e["path"]): e["scope"]
        for e in http.get("/api/v1/discover", headers=key).json()["endpoints"]
    }
    assert (found["GET", "/status/{job_id}"], found["GET", "/health"]) == ("jobs:read", None)
    assert not {("POST", "/run"), ("GET", "/api/admin/users")} & found.keys()
    text = http.get("/api/v1/discover?detail=true", headers=key).text
    assert "## GET /status/{job_id}" in text
    assert "### JobStatus" in text
    assert "POST /run" not in text
    assert http.get("/api/v1/discover").json()["detail"].startswith("this needs a credential")
    described = http.get("/openapi.json").json()["paths"]["/api/admin/users"]["get"]
    assert {"bearer": ["users:read"]} in described["security"]


def test_operator_makes_lists_and_revokes_keys_beside_the_service(people, tmp_path):
    def keys(*arguments):
        return sandrun("keys", *arguments, variables=people.service.variables)

    secret = keys("create", "nightly").stdout.strip()
    reader = json.loads(
        keys("create", "reader", "-s", "jobs:read,users:read", "--days", "3", "--json").stdout
    )
    assert days_until(reader["expires_at"]) == 3
    with pytest.raises(ForbiddenError):
        SandrunClient(people.service.url, token=reader["key"]).submit_code("")

    (tmp_path / "main.py").write_text("print(1)")
    variables = {"SANDRUN_SERVER": people.service.url, "SANDRUN_TOKEN": secret}
    assert sandrun("run", tmp_path, variables=variables).stdout == "1\n"
    assert re.search(rf"{secret[:8]}… +active +never +'nightly'", keys("list").stdout)
    assert keys("revoke", "nightly").returncode == 0
    assert "the key is revoked" in sandrun("run", tmp_path, variables=variables).stderr
    assert "there is no key" in keys("revoke", "nightly").stderr
    assert "did you mean" in keys("create", "x", "-s", "job:read").stderr
