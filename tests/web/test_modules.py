"""The pages of modules."""

from playwright.sync_api import expect

from tests.harness import gate
from tests.modules.host import ModuleHost
from tests.web.steps import go, press, sign_in_as_operator

BODY = f"""
    await self.log("<b>began</b>")
    yield inputs | {{"file": open(inputs["file"]).read()}}
    {gate("shown")}
    await self.log("going on", "WARNING")
    while not self.is_cancelled:
        await asyncio.sleep(0.01)
"""
INPUTS = [
    {"id": "file", "required": True, "description": "What to read"},
    {"id": "count", "type": "integer", "default": 3},
    {"id": "share", "type": "number"},
    {"id": "loud", "type": "boolean"},
]


def test_form_comes_from_the_inputs_and_the_job_is_shown_live(page, tmp_path):
    (tmp_path / "a.txt").write_text("hello")
    with ModuleHost.serving() as host:
        host.install(BODY, "reader", inputs=INPUTS)
        page.goto(host.service.url)
        sign_in_as_operator(page)
        go(page, "Modules", "reader")
        page.locator("input[type=file]").set_input_files(tmp_path / "a.txt")
        expect(page.locator("input[name=file]")).not_to_have_value("")
        page.get_by_label("share").fill(".5")
        page.get_by_label("loud").check()
        press(page, "Start")
        expect(page.get_by_label("Log entries")).to_have_text("INFO <b>began</b>")
        expect(page.get_by_label("Result entries")).to_have_text(
            '{"count":3,"file":"hello","loud":true,"share":0.5}'
        )
        host.service.open_gate("shown")
        expect(page.locator(".log .bad")).to_have_text("WARNING going on")
        press(page, "Stop")
        expect(page.get_by_role("status")).to_contain_text("stopped")
        go(page, "Files and receipt")
        expect(page.get_by_label("Receipt")).to_contain_text("verified")
        go(page, "Modules")
        expect(page.get_by_label("Recent jobs")).to_contain_text("stopped")
