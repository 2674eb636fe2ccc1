"""Fetches reach only servers that these tests start."""

import gzip
import json
import socket

import pytest

from sandrun.accounts.tokens import open_signed
from tests.harness import ADMIN, refusal


def fetch(host, url, **fields):
    return host.admin("POST", "/proxy-fetch", url=url, **fields)


def test_request_and_answer_pass_whole(host, site):
    page = fetch(
        host,
        f"{site.url}/packed",
        method="post",
        headers={"X-Mine": "1", "Host": "other"},
        body="é",
    )
    assert (page["success"], page["status_code"], page["content"]) == (True, 200, "café")
    assert page["headers"]["content-type"].startswith("text/plain")
    [(method, _, headers, body)] = site.requests
    assert (method, headers["X-Mine"], headers["Host"], body) == (
        "POST",
        "1",
        site.url[7:],
        "é".encode(),
    )
    assert fetch(host, f"{site.url}/absent")["status_code"] == 404


def test_guard_checks_the_address_and_every_redirect(host, service, site):
    with socket.create_server(("127.0.0.2", 0)) as private:
        private.setblocking(False)
        hidden = f"http://127.0.0.2:{private.getsockname()[1]}/"
        site.pages |= {
            name: (302, {"Location": to}, b"")
            for name, to in [("/out", hidden), ("/loop", "/loop"), ("/file", "file:///etc")]
        }
        for url, told in [
            (hidden, "private"),
            (f"{site.url}/out", "private"),
            (f"{site.url}/loop", "more than 10"),
            (f"{site.url}/file", "no web address"),
        ]:
            page = fetch(host, url)
            assert (page["success"], told in page["error"]) == (False, True)
        assert "private" in fetch(host, hidden, browser_mode=True)["error"]
        site.pages["/frame"] = (
            200,
            {"Content-Type": "text/html"},
            f"<iframe src={hidden}></iframe>".encode(),
        )
        assert fetch(host, f"{site.url}/frame", browser_mode=True)["success"]
        with pytest.raises(BlockingIOError):
            private.accept()
    usual = service.http.post("/proxy-fetch", json={"url": site.url}, headers=ADMIN).json()
    assert "authenticated_network_allow" in usual["error"]


def test_credentials_do_not_follow_a_redirect_to_another_origin(host, site):
    with type(site)() as other:
        site.pages["/away"] = (307, {"Location": f"{other.url}/word"}, b"")
        assert (
            fetch(host, f"{site.url}/away", headers={"Authorization": "x", "X-Mine": "1"})[
                "status_code"
            ]
            == 200
        )
    assert [
        (each[2]["Authorization"], each[2]["X-Mine"]) for each in site.requests + other.requests
    ] == [("x", "1"), (None, "1")]


def test_size_and_time_are_bounded(host, site):
    site.pages["/bomb"] = (200, {"Content-Encoding": "gzip"}, gzip.compress(bytes(50 << 20)))
    site.pages["/large"] = (200, {}, bytes(11 << 20))
    for path in ("bomb", "large"):
        assert "10 MB" in fetch(host, f"{site.url}/{path}")["error"]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert (
            "within 0.2 s"
            in fetch(host, f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.2)["error"]
        )


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"url": "ftp://127.0.0.1"}, "http://"),
        ({"method": "CONNECT"}, "not allowed"),
        ({"headers": {"A": "b\r\nC: d"}}, "header"),
        ({"session_id": "a@b"}, "session_id"),
        ({"geo": "de"}, "upstream_proxy"),
        ({"browser_mode": True, "headers": {"Cookie": "a"}}, "browser_mode takes"),
    ],
)
def test_bad_wish_is_refused(host, site, fields, told):
    assert told in refusal(
        host.service.http.post("/proxy-fetch", json={"url": site.url} | fields, headers=ADMIN)
    )


def test_browser_mode_returns_what_javascript_wrote(host, site):
    assert "JavaScript wrote" not in fetch(host, f"{site.url}/script")["content"]
    page = fetch(host, f"{site.url}/script", browser_mode=True, headers={"User-Agent": "Mine"})
    assert (page["status_code"], page["headers"]["content-type"]) == (200, "text/html"), page
    assert '<p id="p">JavaScript wrote this</p>' in page["content"]
    assert site.requests[-1][2]["User-Agent"] == "Mine"
    assert fetch(host, f"{site.url}/absent", browser_mode=True)["status_code"] == 404
    assert host.admin("GET", "/api/user/jobs")["jobs"] == []


def test_upstream_proxy_gets_the_session_and_the_place(start_host, site):
    upstream = site.url.replace("//", "//u-{session_id}-{geo}:p%40ss@")
    host = start_host(
        upstream_proxy=upstream, upstream_geo="any", authenticated_network_allow=site.url[7:]
    )

    def logins():
        found, site.tunnels[:] = {login for _, login in site.tunnels}, []
        return found

    assert (
        fetch(host, f"{site.url}/word", session_id="s1", geo="us-ny")["content"]
        == "Script wrote this"
    )
    assert logins() == {"u-s1-us-ny:p@ss"}
    for _ in range(2):
        fetch(host, f"{site.url}/word")
    assert [login[-9:] for login in logins()] == ["-any:p@ss"] * 2
    assert (
        "JavaScript wrote"
        in fetch(host, f"{site.url}/script", browser_mode=True, session_id="s2", geo="de")[
            "content"
        ]
    )
    assert logins() == {"u-s2-de:p@ss"}

    host.install(
        f"""
        response = await proxied_request(
            "POST", "{site.url}/word", json={{"a": 1}}, session_id="s3", geo="fr")
        yield {{"text": response.raise_for_status().text}}
        for options in ({{"geo": "it"}}, {{"use_proxy": False}}):
            async with get_browser(**options) as browser:
                page = await browser.new_page()
                await page.goto("{site.url}/script")
                yield {{"text": await page.get_by_text("wrote").text_content()}}
        """,
        capabilities=["proxy", "browser"],
    )
    assert [each["text"] for each in host.outcome()] == [
        "Script wrote this",
        *["JavaScript wrote this"] * 2,
    ]
    assert sorted(login[-7:] for login in logins()) == ["fr:p@ss", "it:p@ss"]


def test_module_has_a_network_only_by_a_capability(host, site):
    body = f"""
        os.environ["no_proxy"] = ""
        sent = await self.send_signed_callback("{site.url}/word", {{"a": 1}}, "shared", user_id=7)
        yield {{"sent": sent}}
    """
    host.install(body)
    assert (host.outcome(), site.requests) == ([{"sent": False}], [])
    host.install(body, capabilities=["proxy"])
    assert host.outcome() == [{"sent": True}]
    [(_, _, headers, sent)] = site.requests
    assert (
        open_signed(headers["Authorization"].removeprefix("Bearer "), "shared").owner == "subject:7"
    )
    assert set(json.loads(sent)) == {"a", "job_id"}
