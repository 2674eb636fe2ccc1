"""Request rates, and which origins may call."""

import pytest
import trio

from sandrun.accounts.limiter import Limiter
from sandrun.errors import RateLimitError
from sandrun.rates import Rate
from tests.accounts.people import SETTINGS, People, bearer

FRIEND = "https://friend.example"


async def test_bucket_allows_a_burst_and_then_its_rate(autojump_clock):
    limiter = Limiter(Rate.parse("6/minute"), "requests")
    for _ in range(6):
        limiter.take("a")
    for _ in range(3):
        with pytest.raises(RateLimitError) as refused:
            limiter.take("a")
        assert refused.value.retry_after == 10
        limiter.take("b")
        await trio.sleep(10)
        limiter.take("a")
    await trio.sleep(60)
    limiter.take("c")
    assert list(limiter._full_at) == ["c"]


def test_requests_are_limited_by_key_or_else_by_address(start_service):
    service = start_service(**SETTINGS, rate_limit_enabled=True, rate_limit_default="3/hour")
    one, other = (bearer(People(service).key("jobs:read")["key"]) for _ in range(2))

    def statuses(headers, address=None):
        return [
            service.client(address).get("/stats", headers=headers).status_code for _ in range(4)
        ]

    assert statuses(one) == statuses(other) == statuses(None) == [200, 200, 200, 429]
    assert statuses(one, "127.0.0.2") == [429] * 4
    assert statuses(bearer("guess"), "127.0.0.3") == [401, 401, 401, 429]
    assert 1000 < int(service.http.get("/stats").headers["Retry-After"]) <= 1200
    assert {service.http.get(path).status_code for path in ("/health", "/", "/web/main.js")} == {
        200
    }


def preflight(service, path, origin=FRIEND, method="POST"):
    return service.http.options(
        path, headers={"Origin": origin, "Access-Control-Request-Method": method}
    )


def test_without_a_list_only_the_job_routes_are_open(service):
    assert preflight(service, "/run").headers["Access-Control-Allow-Origin"] == "*"
    assert preflight(service, "/api/user/tokens").status_code == 405
    assert (
        "Access-Control-Allow-Origin"
        not in service.http.get("/auth/providers", headers={"Origin": FRIEND}).headers
    )


def test_listed_origin_may_call_with_a_token_but_never_with_the_cookie(start_service):
    service = start_service(cors_allow_origins=f"{FRIEND}/,https://second.example")
    allowed = preflight(service, "/api/user/tokens")
    assert (allowed.status_code, allowed.headers["Access-Control-Allow-Origin"]) == (200, FRIEND)
    assert "Authorization" in allowed.headers["Access-Control-Allow-Headers"]
    assert "Access-Control-Allow-Credentials" not in allowed.headers
    refused = service.http.get("/auth/me", headers={"Origin": FRIEND})
    assert (refused.status_code, refused.headers["Access-Control-Allow-Origin"]) == (401, FRIEND)
    assert (
        "Access-Control-Allow-Origin"
        not in preflight(service, "/api/user/tokens", f"{FRIEND}.evil.example").headers
    )
