"""Walks every declared route with every kind of wrong credential. New routes join by themselves."""

import re
from contextlib import closing
from datetime import date, timedelta

import pytest
import websocket

from sandrun.accounts import scopes
from sandrun.accounts.vault import digest
from sandrun.api.app import ROUTES, check_declarations, create_app
from sandrun.api.routes import ANY, PUBLIC, WEBSOCKET, Resource
from sandrun.errors import SetupError
from tests.accounts.people import KEYS, bearer, signed
from tests.modules.host import ModuleHost

# Spelled out, so that opening a further route to strangers takes a change here too.
OPEN = re.compile(
    r"/(|health|metrics|stats|environments|docs|redoc|openapi.json|submit|run|web/.*)"
    r"|/(status|receipt|logs|stream|events|outputs|download)/<job_id>.*"
    r"|/auth/(providers|login|callback|bootstrap-login)|DELETE /jobs/<job_id>"
)
VARIABLE = re.compile(r"<(?:\w+:)?(\w+)>")
CALLS = pytest.mark.parametrize(
    ("route", "path"),
    [
        pytest.param(route, path, id=f"{route.method} {path}")
        for route in ROUTES
        for path in route.paths
    ],
)


def tampered(secret):
    middle = len(secret) // 2
    return secret[:middle] + ("a" if secret[middle] != "a" else "b") + secret[middle + 1 :]


@pytest.fixture(scope="module")
def owned(people):
    """Something of one user's for each variable of a path that names what has an owner."""
    session = people.session("owner")
    http, modules = people.service.http, ModuleHost(people.service)
    modules.install("open('a', 'w')")
    job = modules.end_of(modules.start(who=session))
    upload = modules.upload("a", b"", session).json()
    callback = http.post("/callbacks", headers=bearer(signed(sub=99, scope="*"))).json()
    day = date.today() + timedelta(3)
    times = {"start_time": f"{day}T10:00:00", "end_time": f"{day}T11:00:00"}
    reservation = http.post("/api/user/reservations", json=times, headers=session).json()
    channel = http.post("/api/v1/channels", headers=session).json()
    task = http.post("/api/tasks", json={"prompt": "a"}, headers=session).json()
    return {
        "channel_id": channel["id"],
        "task_id": task["id"],
        "job_id": job["id"],
        "upload_id": upload["upload_id"],
        "stored_id": callback["id"],
        "token_id": people.token(session)["id"],
        "reservation_id": reservation["id"],
    }


@pytest.fixture(scope="module")
def values(owned):
    """A variable that is missing here fails the tests: say whether what it names has an owner."""
    of_nobody = (
        "path",
        "name",
        "key_id",
        "user_id",
        "idp_id",
        "mapping_id",
        "model_id",
        "category_id",
        "download_id",
        "module_id",
        "bot_id",
        "request_id",  # which needs a model; tests/agents/ has its owner's and a stranger's
    )
    return dict.fromkeys(of_nobody, "a") | owned


@pytest.fixture(scope="module")
def call(people, values):
    def send(route, path, headers):
        """Returns the status and the body."""
        path = VARIABLE.sub(lambda found: values[found[1]], path)
        if route.method != WEBSOCKET:
            with people.service.http.stream(route.method, path, headers=headers) as response:
                endless = response.headers.get("Content-Type", "").startswith("text/event-stream")
                return response.status_code, b"" if endless else response.read()
        if "Authorization" in headers:
            path, headers = f"{path}?token={headers['Authorization'].removeprefix('Bearer ')}", {}
        try:
            with closing(websocket.create_connection(people.service.ws_url + path, header=headers)):
                return 101, b""
        except websocket.WebSocketBadStatusException as refusal:
            return refusal.status_code, b""

    return send


@pytest.fixture(scope="module")
def bad(people):
    http, session, everything = people.service.http, people.session("holder"), ["admin"]
    keys = {state: people.key(*everything) for state in ("expired", "revoked", "good")}
    tokens = {state: people.token(session) for state in keys}
    ended, old = people.session("holder"), people.session("holder")
    http.post("/auth/logout", headers=ended)
    people.sql("UPDATE sessions SET expires_at = 1 WHERE digest = ?", digest(old["Cookie"][11:]))
    people.sql(
        "UPDATE keys SET expires_at = 1 WHERE id IN (?, ?)",
        keys["expired"]["id"],
        tokens["expired"]["id"],
    )
    people.admin("DELETE", f"{KEYS}/{keys['revoked']['id']}")
    http.post(f"/api/user/tokens/{tokens['revoked']['id']}/revoke", headers=session)
    shut_out = people.session("shut-out")
    of_shut_out = people.token(shut_out)["token"]
    people.admin("PUT", f"/api/admin/users/{people.me(shut_out).json()['user_id']}", enabled=False)

    good = [keys["good"]["key"], tokens["good"]["token"], signed(), people.widget(["jobs:read"])]
    assert all(people.me(each).status_code == 200 for each in [session, *map(bearer, good)])
    secrets = [
        *(keys[state]["key"] for state in ("expired", "revoked")),
        *(tokens[state]["token"] for state in ("expired", "revoked")),
        *(signed(exp=1), signed("another secret"), people.widget(["jobs:read"], age=901)),
        *map(tampered, [*good, "the-admin-token"]),
        of_shut_out,
    ]
    return [*map(bearer, secrets), ended, old, shut_out, {"Cookie": tampered(session["Cookie"])}]


@pytest.fixture(scope="module")
def stranger(people):
    session = people.session("stranger")
    of_users = sorted(scopes.OF_USERS)
    secrets = [people.token(session)["token"], people.key(*of_users)["key"], signed(scope="*")]
    return [session, *map(bearer, [*secrets, people.widget(of_users)])]


@CALLS
def test_without_a_credential(call, route, path):
    is_open = OPEN.fullmatch(path) or OPEN.fullmatch(f"{route.method} {path}")
    assert (call(route, path, {})[0] != 401) == bool(is_open)


@CALLS
def test_expired_revoked_and_tampered_credentials(call, bad, route, path):
    for credential in bad:
        if route.scope != PUBLIC or "Cookie" not in credential:
            assert call(route, path, credential)[0] == 401, credential


@CALLS
def test_credential_with_every_scope_but_the_needed_one(people, call, route, path):
    others = [scope for scope in scopes.OFFERED if not scopes.grants([scope], route.scope)]
    needs_none = route.scope in (PUBLIC, ANY)
    for secret in (
        people.key(*others)["key"],
        signed(scope=" ".join(others)),
        people.widget(others),
    ):
        assert (call(route, path, bearer(secret))[0] == 403) != needs_none


@CALLS
def test_another_owner_neither_reaches_nor_hears_of_anything(call, stranger, owned, route, path):
    for credential in stranger[route.endpoint == "logout" :]:
        status, body = call(route, path, credential)
        if owned.keys() & set(VARIABLE.findall(path)):
            assert status in (403, 404)
        if not path.endswith("/calendar"):  # which is for all to see
            assert not any(value.encode() in body for value in owned.values())


def test_owner_and_admin_do_reach_it(people, call, owned):
    reading = [r for r in ROUTES if r.method in ("GET", WEBSOCKET) and "<job_id>" in r.paths[0]]
    for credential in (people.session("owner"), bearer("the-admin-token")):
        assert {call(route, route.paths[0], credential)[0] for route in reading} == {101, 200}
    assert {call(route, route.paths[0], {})[0] for route in reading} <= {401, 404}


def test_every_offered_scope_guards_a_route():
    assert set(scopes.OFFERED) <= {route.scope for route in ROUTES}


def test_route_that_declares_nothing_stops_start_up():
    async def forgotten():
        return ""

    with pytest.raises(TypeError, match="scope"):
        Resource("Test").route("GET", "/forgotten")
    with pytest.raises(SetupError, match="no known scope"):
        Resource("Test").route("GET", "/forgotten", scope="jobs:raed")(forgotten)
    app = create_app(None)
    app.add_url_rule("/forgotten", view_func=forgotten)
    with pytest.raises(SetupError, match="/forgotten declares no scope"):
        check_declarations(app)
