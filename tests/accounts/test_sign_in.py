"""OIDC against a provider that others wrote, the break-glass login, and the session's cookie."""

from urllib.parse import parse_qs, urlsplit

import pytest
import websocket

from tests.accounts.people import SETTINGS, People, bearer
from tests.harness import ADMIN, refusal

PASSWORD = {"username": "root", "password": "pässword"}


def test_user_arrives_with_their_groups_and_is_the_same_next_time(people):
    first = people.me(
        people.session("lin", email="lin@example.org", name="Lin", groups=["lab"])
    ).json()
    assert (first["email"], first["display_name"], first["is_admin"]) == (
        "lin@example.org",
        "Lin",
        False,
    )
    again = people.me(people.session("lin", email="new@example.org", groups=["ops"])).json()
    twin = people.me(people.session("other", email="new@example.org")).json()
    assert first["user_id"] == again["user_id"] != twin["user_id"]
    users = {user["id"]: user for user in people.admin("GET", "/api/admin/users")["users"]}
    assert users[first["user_id"]]["claims"]["groups"] == ["ops"]


def test_login_asks_with_pkce_state_and_nonce_and_cookies_are_guarded(people, http):
    begun = http.get("/auth/login", params={"idp": people.idp_id})
    asked = parse_qs(urlsplit(begun.headers["Location"]).query)
    assert (asked["code_challenge_method"], asked["response_type"]) == (["S256"], ["code"])
    assert len({asked[name][0] for name in ("state", "nonce", "code_challenge")}) == 3
    ended = http.get(people.approach(http, "lin"))
    for cookie in [*begun.headers.get_list("Set-Cookie"), *ended.headers.get_list("Set-Cookie")]:
        assert "HttpOnly" in cookie
        assert "SameSite=Lax" in cookie
    assert "Max-Age=86400" in ended.headers["Set-Cookie"]


def test_callback_works_once_and_only_in_the_browser_that_began(people, http):
    back = people.approach(http, "mallory")
    with people.service.client() as victim:
        assert "another browser" in refusal(victim.get(back))
        people.approach(victim, "victim")
        assert "another browser" in refusal(victim.get(back))
    assert "doesn't come from" in refusal(http.get(f"{back}&iss=https://other.example"), 401)
    login = {"Cookie": f"se_login={http.cookies['se_login']}"}
    assert http.get(back).status_code == 302
    assert "invalid_grant" in refusal(http.get(back, headers=login), 401)


def test_code_of_another_login_is_refused_by_its_nonce(people, http):
    with people.service.client() as victim:
        stolen = parse_qs(urlsplit(people.approach(victim, "victim")).query)["code"]
    state = parse_qs(urlsplit(people.approach(http, "mallory")).query)["state"]
    response = http.get("/auth/callback", params={"code": stolen, "state": state})
    assert "nonce" in refusal(response, 401)


def test_role_and_provider_changes_take_effect_at_once(issuer, start_service):
    people = People(start_service(**SETTINGS), issuer)
    http, idp, session = (
        people.service.http,
        f"/api/admin/idps/{people.idp_id}",
        people.session("kim"),
    )
    token, user = bearer(people.token(session)["token"]), people.me(session).json()["user_id"]
    for is_admin, status in [(True, 200), (False, 403)]:
        assert people.admin("PUT", f"/api/admin/users/{user}", is_admin=is_admin) == {
            "status": "updated"
        }
        assert http.get("/api/admin/idps", headers=session).status_code == status
        assert http.get("/api/admin/idps", headers=token).status_code == 403

    assert people.admin("DELETE", idp) == {"status": "disabled"}
    assert http.get("/auth/providers").json() == {"providers": [], "bootstrap_active": True}
    assert http.get("/auth/login", params={"idp": people.idp_id}).status_code == 404
    assert [people.me(each).status_code for each in (session, token)] == [401, 401]
    people.admin("PUT", idp, enabled=True, name="Renamed")
    assert people.me(token).status_code == people.me(people.session("kim")).status_code == 200

    people.admin("PUT", idp, client_secret="wrong")
    with people.service.client() as browser:
        assert "invalid_client" in refusal(browser.get(people.approach(browser, "kim")), 401)
    people.admin("PUT", idp, issuer=f"{people.service.url}/nowhere")
    assert people.me(token).status_code == 401
    assert "answers 404" in refusal(http.get("/auth/login", params={"idp": people.idp_id}), 502)


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"issuer": "http://idp.example"}, "https://"),
        ({"issuer": "http://localhost.example"}, "https://"),
        ({"scopes": "email"}, "openid"),
        ({"clientid": "x"}, "did you mean client_id"),
    ],
)
def test_bad_provider_is_refused(people, http, fields, told):
    assert told in refusal(http.post("/api/admin/idps", json=people.idp | fields, headers=ADMIN))


def test_providers_are_listed_without_their_secrets(people):
    [idp] = people.admin("GET", "/api/admin/idps")["idps"]
    assert set(idp) == {"id", "name", "issuer", "client_id", "scopes", "enabled", "created_at"}


def test_break_glass_signs_in_is_limited_and_ends_with_a_restart(start_service):
    service = start_service(**SETTINGS)
    assert service.http.get("/auth/me", auth=tuple(PASSWORD.values())).status_code == 401
    assert service.http.post("/auth/bootstrap-login", json=PASSWORD).status_code == 204
    assert service.http.get("/auth/me").json()["is_admin"]
    session = {"Cookie": f"se_session={service.http.cookies['se_session']}"}
    tries = [
        service.http.post("/auth/bootstrap-login", json=PASSWORD | {"password": "x"})
        for _ in range(7)
    ]
    assert [each.status_code for each in tries[:4] + tries[-1:]] == [401] * 4 + [429]
    assert int(tries[-1].headers["Retry-After"]) <= 12
    assert (
        service.client("127.0.0.2").post("/auth/bootstrap-login", json=PASSWORD).status_code == 204
    )
    service.stop()
    service.settings["break_glass"] = False
    assert service.start().http.get("/auth/me", headers=session).status_code == 401
    assert service.http.post("/auth/bootstrap-login", json=PASSWORD).status_code == 404


def test_stale_cookie_is_refused_and_cleared_but_bars_no_sign_in(people, http):
    http.get(people.approach(http, "lin"))
    stale = {"Cookie": f"se_session={http.cookies['se_session']}"}
    assert http.post("/auth/logout").json() == {"status": "logged_out"}
    refused = http.post("/run", json={"code": ""}, headers=stale)
    assert refused.status_code == 401
    assert "se_session=;" in refused.headers["Set-Cookie"]
    assert http.get("/auth/login", params={"idp": people.idp_id}, headers=stale).status_code == 302


@pytest.mark.parametrize(
    "foreign",
    [
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_another_origin_cannot_write_with_the_cookie(people, http, foreign):
    session = people.session("lin")
    for path in ("/run", "/api/user/tokens", "/auth/logout", "/auth/bootstrap-login"):
        assert "another origin" in refusal(http.post(path, headers=session | foreign), 403)
    own = {"Origin": people.service.url}
    job = http.post("/run", json={"code": ""}, headers=session | own).json()["job_id"]
    with pytest.raises(websocket.WebSocketBadStatusException, match="403"):
        websocket.create_connection(
            f"{people.service.ws_url}/stream/{job}", header=session | foreign, suppress_origin=True
        )
    assert http.post("/run", json={"code": ""}, headers=ADMIN | foreign).status_code == 200


def test_address_and_secure_flag_come_from_a_trusted_proxy_or_the_setting(start_service):
    def cookie_and_address(client):
        forwarded = {"X-Forwarded-Proto": "https", "Host": "front.example"}
        cookie = client.post("/auth/bootstrap-login", json=PASSWORD, headers=forwarded).headers[
            "Set-Cookie"
        ]
        return "Secure" in cookie, client.get("/api/admin/idps", headers=forwarded | ADMIN).json()[
            "redirect_uri"
        ]

    service = start_service(trusted_proxies="127.0.0.2", **SETTINGS)
    assert cookie_and_address(service.client("127.0.0.2")) == (
        True,
        "https://front.example/auth/callback",
    )
    assert cookie_and_address(service.client()) == (False, "http://front.example/auth/callback")
    service = start_service(public_url="https://set.example/run/", **SETTINGS)
    assert cookie_and_address(service.client()) == (True, "https://set.example/run/auth/callback")
