"""What all pages share, and the API's reference."""

import pytest
from playwright.sync_api import expect


def ground(page):
    return page.evaluate("getComputedStyle(document.body).backgroundColor")


def test_browsers_get_the_page_and_others_json(service):
    page = service.http.get("/", headers={"Accept": "text/html,application/xml;q=0.9,*/*;q=0.8"})
    assert page.text.startswith("<!doctype html>")
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    assert page.headers["Vary"] == "Accept"
    assert service.http.get("/").json()["service"] == "sandrun"


@pytest.mark.parametrize(
    "name", ["%2e%2e/config.py", "%2e%2e/web/main.js", "/etc/x.js", "no.js", "x" * 300 + ".js"]
)
def test_only_the_pages_own_files_are_served(service, name):
    assert service.http.get(f"/web/{name}").status_code == 404


def test_unchanged_file_is_not_sent_again(service):
    etag = service.http.get("/web/main.js").headers["ETag"]
    assert service.http.get("/web/main.js", headers={"If-None-Match": etag}).status_code == 304


def test_theme_follows_the_system_until_it_is_chosen(page, service):
    page.goto(service.url)
    light = ground(page)
    page.emulate_media(color_scheme="dark")
    assert ground(page) != light
    page.get_by_label("Switch between light and dark").click()
    page.reload()
    expect(page.get_by_label("Code", exact=True)).to_be_visible()
    assert ground(page) == light


def test_pages_fit_a_phone(page, service):
    page.set_viewport_size({"width": 360, "height": 700})
    job = service.run("print('x' * 500); open('n' * 200, 'w')")
    for address, text in [(f"jobs/{job['job_id']}", "verified"), ("host", service.worker_id)]:
        page.goto(f"{service.url}/#/{address}")
        expect(page.locator("main")).to_contain_text(text)
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_keyboard_alone_gets_through_the_editor_and_runs(page, service):
    page.goto(service.url)
    code, keys = page.get_by_label("Code", exact=True), page.keyboard
    page.get_by_label("Environment").focus()
    keys.press("Tab")
    expect(code).to_be_focused()
    keys.press("Control+a")
    keys.type("if 1:")
    keys.press("Enter")
    keys.press("Shift+Tab")
    keys.press("Tab")
    keys.type("print(42)")
    expect(code).to_have_value("if 1:\n    print(42)")
    keys.press("Escape")
    for _ in range(4):
        keys.press("Tab")
    expect(page.get_by_role("button", name="Run")).to_be_focused()
    keys.press("Enter")
    expect(page.get_by_role("log")).to_have_text("42")


def test_swagger_runs_the_example(page, service):
    page.goto(f"{service.url}/docs")
    page.get_by_text("Run a job given as JSON").click()
    page.get_by_role("button", name="Try it out").click()
    page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text(r'"stdout": "42\n"')


def test_redoc_shows_the_routes(page, service):
    page.goto(f"{service.url}/redoc")
    page.get_by_role("link", name="post /submit").last.click()
    expect(page.get_by_role("heading", name="Upload a job")).to_be_visible()
    # ReDoc asks its maker's site for a logo, which the policy refuses.
    page.violations[:] = [line for line in page.violations if "logo" not in line]
