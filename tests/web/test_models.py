"""The pages of models."""

import re
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from tests.models.convert import distilgpt2
from tests.models.host import ModelHost
from tests.models.hub import Hub
from tests.web.steps import go, press, sign_in_as_operator


@pytest.fixture
def host(page):
    with (
        Hub() as hub,
        ModelHost.serving(
            hf_endpoint=hub.url, variables={"no_proxy": "127.0.0.1,localhost"}
        ) as host,
    ):
        hub.repositories["org/small-GGUF"] = {"small-F16.gguf": distilgpt2().read_bytes()}
        page.goto(host.service.url)
        sign_in_as_operator(page)
        yield host


def test_model_is_found_downloaded_started_watched_and_accounted_for(page, host):
    go(page, "Admin", "Catalogue")
    page.get_by_label("Words").fill("small")
    press(page, "Search")
    page.get_by_text("org/small-GGUF · 7 downloads").click()
    press(page, "Download")
    expect(page.get_by_label("Registered")).to_contain_text("loads on demand")
    page.get_by_text("Keep a model loaded").click()
    page.get_by_label("Context").fill("256")
    press(page, "Start")
    expect(page.get_by_label("Registered")).to_contain_text("started")

    go(page, "System")
    expect(page.get_by_label("Loaded models")).to_contain_text(re.compile("Up.*256.*running"))
    host.complete("org/small-GGUF")
    host.stop("org/small-GGUF")
    expect(page.get_by_label("Loaded models")).to_contain_text("None is loaded")
    page.get_by_label("Timeout, in seconds").fill("45")
    with page.expect_response(lambda got: got.request.method == "PUT"):
        press(page, "Save")
    assert host.admin("GET", "/api/admin/settings")["queue_timeout_secs"] == 45

    go(page, "Models")
    expect(page.get_by_label("Calling one")).to_contain_text('model="org/small-GGUF"')
    go(page, "Usage")
    expect(page.get_by_label("In all")).to_contain_text("Requests1Tokens in5Tokens out4")
    expect(page.get_by_title("org/small-GGUF, 9 tokens")).to_be_visible()


def test_reservation_is_asked_for_shown_and_approved(page, host):
    go(page, "Models", "Reservations")
    tomorrow = datetime.fromtimestamp(time.time() + 86_400).date()
    for end, told in [("12:10", "half hour"), ("12:00", "pending")]:
        page.get_by_label("From").fill(f"{tomorrow}T06:00")
        page.get_by_label("Until").fill(f"{tomorrow}T{end}")
        press(page, "Ask for it")
        expect(page.locator(".notice, .badge").filter(has_text=told)).to_be_visible()
    assert page.locator(".block.pending").evaluate(
        "block => parseFloat(block.style.width)"
    ) == pytest.approx(25, abs=2)
    press(page, "Approve")
    expect(page.locator(".block.approved")).to_be_visible()
    [reservation] = host.admin("GET", "/api/admin/reservations")["reservations"]
    host.admin("POST", f"/api/admin/reservations/{reservation['id']}/activate")
    expect(page.locator(".block.active")).to_be_visible()
