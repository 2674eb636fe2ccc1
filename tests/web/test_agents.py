"""The chat, and the task board."""

import pytest
from playwright.sync_api import expect

from tests.agents.brain import AgentHost, Hold, code, quoting
from tests.web.steps import go, press, sign_in_as_operator

PLOT = """bars = [int(n) for n in open("sales.csv").read().split(",")]
svg = '<svg xmlns="http://www.w3.org/2000/svg" width="240" height="90"><script>alert(1)</script>'
svg += "".join(f'<rect x="{20 + 70 * i}" y="{90 - n}" width="60" height="{n}"/>'
               for i, n in enumerate(bars))
open("plot.svg", "w").write(svg + "</svg>")
print(sum(bars))"""


@pytest.fixture
def host(page):
    with AgentHost.serving(task_workers=1) as started:
        page.goto(started.service.url)
        sign_in_as_operator(page)
        yield started


def test_chat_streams_asks_for_approval_and_shows_a_plot(page, host, tmp_path):
    (tmp_path / "sales.csv").write_text("20,50,70")
    host.bot("careful", needs_approval=["run_code"])
    host.brain.will(["<b>Let me see.</b>", code(PLOT)], quoting("The sum is "), Hold())
    go(page, "Chat")
    page.get_by_label("Bot").select_option("careful")
    page.get_by_label("Files for the workspace").set_input_files(tmp_path / "sales.csv")
    page.get_by_label("Message").fill("Plot the sales")
    page.keyboard.press("Enter")
    talk = page.get_by_label("Conversation")
    expect(talk).to_contain_text("<b>Let me see.</b>")
    expect(page.get_by_label("Approval")).to_be_visible()
    page.reload()
    press(page, "Allow")
    expect(talk).to_contain_text("The sum is 140")
    expect(page.get_by_alt_text("plot.svg")).to_have_js_property("naturalWidth", 240)

    expect(page.get_by_role("button", name="Send")).to_be_visible()
    page.get_by_label("Message").fill("And now?")
    press(page, "Send")
    expect(talk).to_contain_text("Well")  # while the reply is still held
    press(page, "Stop")
    expect(talk).to_contain_text("Stopped.")
    press(page, "Delete this chat")
    expect(page.get_by_label("Channels")).not_to_contain_text("Plot the sales")


def test_board_follows_tasks_from_column_to_column(page, host):
    host.brain.will(hold := Hold(), code("print(42)"))
    go(page, "Tasks")
    page.get_by_label("Prompt").fill("Think it over")
    press(page, "Queue")
    expect(page.get_by_label("Running")).to_contain_text("Think it over")
    host.submit("Never mind", priority="high", tags=["chores"])
    expect(page.get_by_label("Pending")).to_contain_text("number 1")
    press(page, "Cancel")
    expect(page.get_by_label("Ended")).to_contain_text("cancelled")
    host.submit("Compute")
    expect(page.get_by_label("Pending")).to_contain_text("Compute")
    go(page, "Compute")
    hold.released.set()
    expect(page.get_by_label("Output")).to_contain_text("42")
    go(page, "Job and receipt")
    expect(page.get_by_label("Receipt")).to_contain_text("verified")
