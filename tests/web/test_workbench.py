"""The web page, in Chromium."""

import base64
import json
import re
import textwrap

import pytest
from playwright.sync_api import expect

from tests.harness import NO_QUOTAS, ROOT, gate, tar_of
from tests.relay import Relay


def run(page, code):
    page.get_by_label("Code", exact=True).fill(textwrap.dedent(code).lstrip("\n"))
    page.keyboard.press("Control+Enter")


def shows(page, text):
    expect(page.get_by_label("Result")).to_contain_text(text)


def log_of(page):
    return page.get_by_role("log")


def drop(page, *paths):
    """As the browser does it when files are dragged in from the desktop."""
    expect(page.get_by_role("button", name="Add files")).to_be_visible()
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": step, "x": 300, "y": 300, "data": data})
    expect(page.get_by_role("button", name="Remove all")).to_be_visible()


def test_typed_code_prints_before_it_ends_and_shows_its_plot(page, service):
    page.goto(service.url)
    page.get_by_label("Environment").select_option("ml-basic")
    page.get_by_label("Code", exact=True).fill("")
    page.keyboard.type(f"import matplotlib.pyplot as plt\nprint('first')\n{gate('plotter')}\n")
    page.keyboard.type("if True:\nplt.plot([1, 4, 9])\nplt.savefig('plot.png')")
    page.keyboard.press("Control+Enter")
    expect(log_of(page)).to_have_text("first")
    shows(page, "running")

    service.open_gate("plotter")
    expect(page.get_by_alt_text("plot.png")).to_have_js_property("naturalWidth", 640)
    shows(page, "This browser checked the signature, the output and 1 file.")
    shows(page, re.compile(r"CPU[\d.]+ m?s of 10 sMemory[\d.]+ MB of 512 MB"))
    expect(page.get_by_label("Job", exact=True)).to_contain_text(
        re.compile(r"quota, last minute\d")
    )


def test_reloaded_job_is_whole_and_viewing_does_not_count_as_downloading(page, service):
    asked = []
    page.on("request", lambda request: "/download/" in request.url and asked.append(request.url))
    page.goto(service.url)
    run(page, "import sys; print('out'); print('err', file=sys.stderr); open('a', 'w').write('x')")
    shows(page, "verified")
    page.reload()
    shows(page, "verified")
    expect(page.locator(".stdout")).to_have_text("out")
    expect(page.locator(".stderr")).to_have_text("err")
    expect(page.get_by_label("Code", exact=True)).to_have_value(re.compile("^import sys"))
    assert asked
    assert all(url.endswith("?keep=1") for url in asked)


def test_log_goes_on_after_a_lost_connection(page, service):
    with Relay(service.url) as relay:
        page.goto(relay.url)
        run(page, f"print('one 🦀')\n{gate('relayed')}\nprint('two')")
        expect(log_of(page)).to_have_text("one 🦀")
        relay.cut()
        service.open_gate("relayed")
        shows(page, "verified")
        assert log_of(page).text_content() == "one 🦀\ntwo\n"


def test_queue_position_and_stop(page, start_service):
    service = start_service(workers=1, **NO_QUOTAS)
    first, second = (service.begin("import time; time.sleep(200)") for _ in range(2))
    page.goto(service.url)
    run(page, "import time; print('mine'); time.sleep(200)")
    shows(page, "Position 2 in the queue")
    service.http.delete(f"/jobs/{second}")
    shows(page, "Position 1 in the queue")
    service.http.delete(f"/jobs/{first}")
    shows(page, "mine")
    page.get_by_role("button", name="Stop").click()
    shows(page, "The job was cancelled.")
    shows(page, "verified")
    expect(page.get_by_role("button", name="Stop")).to_be_hidden()


def test_what_a_job_prints_or_names_stays_text(page, service):
    page.goto(service.url)
    run(
        page,
        """
        print("<script>alert(1)</script><img src=x onerror=alert(2)>")
        open("<img src=x onerror=alert(3)>#?%.html", "w").write("<script>alert(4)</script>")
        open("a.svg", "w").write('<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" '
                                 'onload="alert(5)"><script>alert(6)</script></svg>')
        """,
    )
    shows(page, "verified")
    shows(page, "<script>alert(1)</script><img src=x onerror=alert(2)>")
    expect(page.get_by_alt_text("a.svg")).to_have_js_property("naturalWidth", 9)
    assert page.locator("main img, main script").count() == 1
    for name in ("a.svg", "<img src=x onerror=alert(3)>#?%.html"):
        url = page.get_by_role("link", name=name).get_attribute("href")
        with page.expect_download() as download:
            page.evaluate("url => { location = url }", url)
        assert b"alert" in download.value.path().read_bytes()


def test_dropped_folder_runs_its_cases(page, service):
    page.goto(service.url)
    drop(page, ROOT / "manifests/cpp-cases")
    page.get_by_role("button", name="Run").click()
    shows(page, "3 of 3 cases accepted")
    shows(page, "verified")


def test_dropped_archive_is_unpacked(page, service, tmp_path):
    (tmp_path / "a.tgz").write_bytes(tar_of({"p/run.sh": "cat lib/x", "p/lib/x": "inside"}))
    page.goto(service.url)
    drop(page, tmp_path / "a.tgz")
    page.keyboard.press("Control+Enter")
    expect(log_of(page)).to_have_text("inside")


def test_dropped_data_lies_beside_typed_code_with_its_options(page, service, tmp_path):
    (tmp_path / "données 1.csv").write_text("a,b")
    page.goto(service.url)
    drop(page, tmp_path / "données 1.csv")
    page.get_by_label("Language").select_option("bash")
    page.get_by_text("Arguments, input and limits").click()
    page.get_by_label("Arguments").fill('"données 1.csv" -')
    page.get_by_label("Standard input").fill("!")
    run(page, 'cat "$@"')
    expect(log_of(page)).to_have_text("a,b!")


def test_picked_folder_keeps_its_manifest_beneath_the_options(page, service):
    page.goto(service.url)
    page.locator("input[webkitdirectory]").set_input_files(ROOT / "manifests/hello")
    page.get_by_text("Arguments, input and limits").click()
    page.get_by_label("Manifest fields").fill('{"timeout": 7}')
    page.keyboard.press("Control+Enter")
    shows(page, "Hello, world")
    shows(page, "of 7 s")


@pytest.mark.parametrize(
    ("language", "code", "told"),
    [
        ("python3", "x = b'x' * 2**30", "memory_mb limit of 512 MB"),
        ("c", "int main( {", "1 | int main( {"),
        ("python3", "for n in range(200_000): print(n)", "This is the end of the output."),
    ],
)
def test_ending_is_explained(page, service, language, code, told):
    page.goto(service.url)
    page.get_by_label("Language").select_option(language)
    run(page, code)
    expect(page.get_by_label("Result").get_by_text(told)).to_be_visible()


def test_refusals_are_shown(page, start_service):
    page.goto(start_service(quota_jobs_per_hour=1).url + "/#/jobs/job-0")
    shows(page, "This job has expired")
    page.get_by_text("Arguments, input and limits").click()
    for manifest, told in [("{", "not valid JSON"), ('{"timout": 1}', "did you mean timeout?")]:
        page.get_by_label("Manifest fields").fill(manifest)
        page.get_by_role("button", name="Run").click()
        expect(page.get_by_role("alert")).to_contain_text(told)
    page.get_by_label("Manifest fields").fill("")
    run(page, "")
    shows(page, "verified")
    run(page, "")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("Hourly job quota.*Try again in"))


def forge_receipt(route):
    envelope = route.fetch().json()
    statement = base64.b64decode(envelope["payload"]).replace(b'"nonce":null', b'"nonce":"ab"')
    route.fulfill(body=json.dumps(envelope | {"payload": base64.b64encode(statement).decode()}))


@pytest.mark.parametrize(
    ("path", "forge", "told"),
    [
        ("/receipt/", forge_receipt, "The signature doesn't match."),
        (
            "stream=stdout",
            lambda route: route.fulfill(body="other"),
            "stdout is not what was signed",
        ),
        ("/download/", lambda route: route.fulfill(body="other"), "a is not what was signed"),
    ],
)
def test_forgery_is_found_in_the_browser(page, service, path, forge, told):
    page.route(re.compile(path), forge)
    page.goto(service.url)
    run(page, "open('a', 'w').write('x')")
    expect(page.get_by_label("Receipt")).to_contain_text(re.compile(f"invalid.*{told}"))
