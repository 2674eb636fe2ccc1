"""Jobs with a network, against listeners of the test's own on loopback addresses."""

import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.harness import ADMIN, NO_QUOTAS, Service, refusal

LISTED, UNLISTED = "127.0.0.2", "127.0.0.3"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.server.requests.append(self)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))) or b"hello"
        body = bytes(8 << 20) if self.path == "/large" else body
        self.send_response(302 if self.path.startswith("/to/") else 200)
        self.send_header("Location", self.path.removeprefix("/to/"))
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(body)

    do_POST = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def listener(address, tls=None):
    with ThreadingHTTPServer((address, 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.requests, server.host = [], f"{address}:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def site():
    with listener(LISTED) as server:
        yield server


@pytest.fixture(scope="module")
def online():
    permitted = f"{LISTED}:*,{UNLISTED}:*,localhost:*"
    settings = {"anonymous_network_allow": permitted, "network_private_allow": LISTED}
    with Service(network_mb=2, **settings, **NO_QUOTAS) as service:
        yield service
        assert "Traceback" not in service.log


def shell(service, script, *allow, **fields):
    return service.run(script, interpreter="sh", network={"allow": allow}, **fields)


def test_granted_host_is_reached_and_is_in_the_receipt(online, site):
    code = f"""
        from urllib.request import urlopen
        print(urlopen("http://{site.host}/a?b=c").read(), end=" ")
        print(len(urlopen("http://{site.host}/", b"x" * 300_000).read()))
    """
    job = online.run(code, network={"allow": [site.host]})
    assert (job["stdout"], job["stderr"]) == ("b'hello' 300000\n", "")
    assert (site.requests[0].path, site.requests[0].headers["Host"]) == ("/a?b=c", site.host)
    signed = online.predicate_of(job)
    assert signed["network"] == job["network"]
    assert (signed["network"]["allow"], signed["isolation"]["network"]) == ([site.host], "proxy")
    assert 600_000 < signed["network"]["bytes"] < 620_000


def test_tls_goes_through_a_tunnel(online, tmp_path):
    make = "openssl req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=test -addext"
    subprocess.run([*make.split(), f"subjectAltName=IP:{LISTED}"], cwd=tmp_path, check=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with listener(LISTED, tls) as site:
        script, files = f"curl -sS --cacert cert https://{site.host}/", ["cert"]
        files = {name: (tmp_path / name).read_text() for name in files}
        assert shell(online, script, site.host, files=files)["stdout"] == "hello"


@pytest.mark.parametrize("tunnel", ["", "--proxytunnel"])
def test_refused_host_is_named_once_even_after_a_redirect(online, site, tunnel):
    with listener(LISTED) as other:
        script = f"for n in 1 2; do curl -sfL {tunnel} {site.host}/to/http://{other.host}/; done"
        job = shell(online, script, site.host)
    assert (job["status"], len(site.requests), other.requests) == ("failed", 2, [])
    assert job["stderr"] == (
        f"sandrun: no connection to {other.host}: it is not in the manifest's network.allow\n"
    )


@pytest.mark.parametrize(("address", "name"), [(UNLISTED, UNLISTED), ("127.0.0.1", "localhost")])
def test_granted_name_with_a_private_address_is_refused(online, address, name):
    with listener(address) as private:
        host = f"{name}:{private.server_port}"
        job = shell(online, f"curl -sf --noproxy '' {host}", host)
    assert f"no connection to {host}: its address is private" in job["stderr"]
    assert private.requests == []


def test_there_is_no_way_around_the_proxy(online, site):
    job = shell(online, f"curl -s --noproxy '*' {site.host}; echo $?; cat /proc/net/dev", site.host)
    assert (job["stdout"][:2], job["stdout"].count(":"), site.requests) == ("7\n", 1, [])


def test_job_without_a_grant_has_no_proxy(online, site):
    job = shell(online, f"env | grep -ci proxy; curl -s -x 127.0.0.1:3128 {site.host}; echo $?")
    assert (job["stdout"], online.predicate_of(job)["isolation"]["network"]) == ("0\n7\n", "none")


def test_bytes_are_capped_over_all_cases(online, site):
    script = f"curl -s {site.host}/large | wc -c"
    job = shell(online, script, site.host, cases=[{}, {}])
    first, second = (int(case["stdout"]) for case in job["cases"])
    assert (1 << 20 < first <= 2 << 20, second) == (True, 0)
    assert "has used its 2 MB of network traffic" in job["stderr"]


def test_nonsense_and_idle_connections_harm_nothing(online, site):
    code = f"""
        import socket, urllib.request
        idle = [socket.create_connection(("127.0.0.1", 3128)) for _ in range(20)]
        heads = ["\\0\\xff", "GET / HTTP/1.0", "CONNECT [ HTTP/1.0", "CONNECT a:99999 HTTP/1.0"]
        for head in [*heads, "GET ftp://a/ HTTP/1.0", "GET /" + "x" * 50_000]:
            with socket.create_connection(("127.0.0.1", 3128)) as gate:
                gate.sendall(head.encode() + b"\\r\\n\\r\\n")
                gate.recv(100)
        print(urllib.request.urlopen("http://{site.host}/").status)
    """
    assert online.output_of(code, network={"allow": [site.host]}) == "200\n"
    online.assert_healthy()


def test_job_may_ask_only_for_what_the_operator_permits(online):
    job = {"code": "", "network": {"allow": ["a.example"]}}
    assert f"anonymous jobs may ask for only {LISTED}:*" in refusal(
        online.http.post("/run", json=job)
    )
    assert online.http.post("/run", json=job, headers=ADMIN).json()["status"] == "completed"
