import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.harness import PATIENCE

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
]


@pytest.fixture(scope="package")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "the browser tests need Chromium"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def page(browser):
    """Fails the test for an uncaught error, an alert, or a request to another host."""
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        page = context.new_page()
        page.violations = []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda box: (box.type == "confirm" or faults.append(box), box.accept()))
        page.on(
            "console",
            lambda line: "Security Policy" in line.text and page.violations.append(line.text),
        )
        page.on(
            "response",
            lambda got: (
                "//127.0.0.1" in got.url
                or got.url.startswith(("blob:", "data:"))
                or faults.append(got.url)
            ),
        )
        yield page
    assert faults + page.violations == []
