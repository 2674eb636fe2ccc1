"""From an empty host to a user's job, in the browser and through a provider that others wrote."""

import re

import pytest
from playwright.sync_api import expect

from sandrun import SandrunClient, UnauthorizedError
from sandrun.accounts.scopes import PRESETS
from tests.accounts.people import SETTINGS, People, identity_provider, register
from tests.web.steps import go, press, sign_in_as_operator


@pytest.fixture(scope="module")
def issuer():
    with identity_provider() as url:
        yield url


def sign_in(page, subject):
    go(page, "Sign in", "Continue with Mock")
    page.locator("input[name=sub]").first.fill(subject)
    press(page, "Authorize")


def make_key(page, name):
    page.get_by_label("Name", exact=True).fill(name)
    press(page, "Make the key")
    return page.get_by_label("The new key").input_value()


def test_user_signs_in_mints_a_key_and_runs_a_job_with_it(page, issuer, start_service):
    service = start_service(**SETTINGS)
    page.goto(service.url)
    sign_in_as_operator(page)
    go(page, "Admin", "Identity providers")
    for name, value in register(service, issuer).items():
        page.locator(f"input[name={name}]").fill(value)
    press(page, "Add the provider")
    expect(page.get_by_label("Providers", exact=True)).to_contain_text("enabled")
    press(page, "Sign out")

    sign_in(page, "ada@example.org")
    go(page, "My keys")
    expect(page.get_by_role("link", name="Admin")).to_be_hidden()
    client = SandrunClient(service.url, token=make_key(page, "<b>laptop</b>"))
    job = client.run_and_wait("print('by key'); open('a', 'w')", memory_mb=2048)
    go(page, "My jobs", "main.py")
    expect(page.get_by_label("Result")).to_contain_text(
        re.compile("of 2 GB.*by key.*verified", re.S)
    )
    press(page, "Run")
    expect(page.get_by_role("log")).to_contain_text("Hello from the sandbox")
    go(page, "My jobs")
    expect(page.get_by_role("link", name="main.py")).to_have_count(2)

    go(page, "My keys")
    expect(page.get_by_label("Keys", exact=True)).to_contain_text("<b>laptop</b>")
    press(page, "Revoke")
    expect(page.get_by_label("Keys", exact=True)).to_contain_text("revoked")
    with pytest.raises(UnauthorizedError):
        client.get_status(job["job_id"])
    press(page, "Sign out")
    expect(page.get_by_role("link", name="Sign in")).to_be_visible()
    page.goto(f"{service.url}/#/jobs/{job['job_id']}")
    expect(page.get_by_label("Result")).to_contain_text("isn't yours to see")


def test_admin_manages_users_keys_and_providers(page, issuer, start_service):
    people = People(start_service(**SETTINGS), issuer)
    session = people.session("lin", name="Lin", groups=["lab"])
    page.goto(people.service.url)
    sign_in_as_operator(page)
    go(page, "Admin")
    row = page.get_by_role("row").filter(has_text="lab")
    press(page, "Make admin")
    expect(row).to_contain_text("Make user")
    assert people.me(session).json()["is_admin"]
    press(page, "Disable")
    expect(row).to_contain_text("disabled")
    assert people.me(session).status_code == 401

    go(page, "API keys")
    page.get_by_label("Preset").select_option("job_runner")
    page.get_by_label("users:read").check()
    key = {"Authorization": f"Bearer {make_key(page, 'robot')}"}
    assert people.me(key).json()["scopes"] == sorted([*PRESETS["job_runner"], "users:read"])

    go(page, "Identity providers")
    page.get_by_text("Change Mock").click()
    page.locator("details").get_by_label("Name").fill("Renamed")
    press(page, "Save")
    expect(page.get_by_text("Change Renamed")).to_be_visible()
    assert people.me(people.session("secret-unchanged")).status_code == 200


def test_failed_sign_in_says_why(page, issuer, start_service):
    page.goto(People(start_service(**SETTINGS), issuer).service.url)
    sign_in_as_operator(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("the password is wrong")
    go(page, "Continue with Mock")
    press(page, "Deny")
    expect(page.get_by_role("alert")).to_contain_text("access was denied")


def test_page_of_another_origin_gets_nothing_from_the_session(page, service, start_service):
    own = start_service(**SETTINGS)
    page.goto(own.url)
    sign_in_as_operator(page)
    go(page, "My keys")
    page.goto(f"{service.url}/health")  # the same site, so the browser sends the cookie along
    page.evaluate(
        """url => fetch(`${url}/api/user/tokens`,
            {method: "POST", mode: "no-cors", credentials: "include", body: '{"name": "x"}'})""",
        own.url,
    )
    assert 'code="403"} 1' in own.http.get("/metrics").text
    assert People(own).admin("GET", "/api/user/tokens") == {"tokens": []}
