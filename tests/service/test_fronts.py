"""HTTPS, by the service itself and by nginx with the snippet of the docs."""

import json
import os
import shutil
import ssl
import subprocess
from contextlib import closing, suppress

import httpx
import pytest
import websocket

from tests.harness import PATIENCE, ROOT, SANDRUN, Service, free_port, gate, sandrun, until


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run(
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout privkey.pem -out fullchain.pem "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1",
        shell=True,
        cwd=folder,
        check=True,
        capture_output=True,
    )
    return folder / "fullchain.pem", folder / "privkey.pem"


def https_client(url, certificate, address=None):
    trust = ssl.create_default_context(cafile=certificate[0])
    transport = httpx.HTTPTransport(verify=trust, local_address=address)
    return httpx.Client(base_url=url, transport=transport, timeout=PATIENCE, trust_env=False)


@pytest.fixture(scope="module")
def behind_nginx(certificate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nginx")
    nginx = shutil.which("nginx", path=f"/usr/sbin:{ROOT}/.cache/nginx/usr/sbin")
    assert nginx, "this test needs nginx"
    port = free_port()
    with Service(trusted_proxies="127.0.0.1") as service:
        snippet = (ROOT / "docs/nginx.conf").read_text()
        snippet = snippet.replace("127.0.0.1:8443", service.url.removeprefix("http://"))
        snippet = snippet.replace("listen 443", f"listen 127.0.0.1:{port}")
        snippet = snippet.replace("/etc/ssl/sandrun", str(certificate[0].parent))
        # nginx's workers can't enter this folder, so nothing passes that it would put on a disk.
        kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
        config = f"daemon off; pid {folder}/pid; events {{}} http {{ {paths}\n{snippet} }}"
        (folder / "nginx.conf").write_text(config)
        with subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
            until(lambda: (folder / "pid").exists() or process.poll() is not None)
            yield service, f"https://127.0.0.1:{port}"
            process.terminate()


@pytest.fixture(params=["own TLS", "nginx"])
def front(request, certificate, start_service):
    if request.param == "nginx":
        return request.getfixturevalue("behind_nginx")
    flags = ["--certfile", certificate[0], "--keyfile", certificate[1]]
    service = start_service(command=[*SANDRUN, "serve", *flags])
    return service, service.url


def test_live_logs_pass(front, certificate):
    service, url = front
    http = https_client(url, certificate)
    job_id = service.begin(f"print(end='live')\n{gate('fronted')}", http)
    address, options = url.replace("http", "ws"), {"ca_certs": str(certificate[0])}
    with closing(websocket.create_connection(f"{address}/stream/{job_id}", sslopt=options)) as line:
        assert line.recv() == "live"
    with http.stream("GET", f"/logs/{job_id}?follow=1") as response:
        assert next(response.iter_text()) == "live"
    service.open_gate("fronted")
    assert http.get(f"/status/{job_id}?wait=60").json()["status"] == "completed"


def test_command_sends_and_fetches_large_files(front, certificate, tmp_path):
    (tmp_path / "run.sh").write_text("cp big copy")
    (tmp_path / "big").write_bytes(os.urandom(20_000_000))
    arguments = ["run", "--json", "--server", front[1], "."]
    assert "CERTIFICATE_VERIFY_FAILED" in sandrun(*arguments, cwd=tmp_path).stderr
    done = sandrun(*arguments, cwd=tmp_path, variables={"SSL_CERT_FILE": str(certificate[0])})
    [saved] = json.loads(done.stdout)["saved"]
    assert (tmp_path / saved).read_bytes() == (tmp_path / "big").read_bytes()


def test_plain_http_at_the_tls_port_harms_nobody(certificate, start_service):
    service = start_service(certfile=certificate[0], keyfile=certificate[1])
    with suppress(httpx.TransportError):
        httpx.get(service.url.replace("https", "http"), trust_env=False)
    assert https_client(service.url, certificate).get("/health").status_code == 200
    assert "Traceback" not in service.log


def test_nginx_passes_the_callers_address_and_no_forged_one(behind_nginx, certificate):
    service, url = behind_nginx
    one, other = (https_client(url, certificate, at) for at in ("127.0.0.2", "127.0.0.3"))
    job_id = service.begin(gate("addressed"), one)
    forged = {"X-Forwarded-For": "127.0.0.2"}
    assert one.get("/stats").json()["your_quota"]["active_jobs"] == 1
    assert other.get("/stats", headers=forged).json()["your_quota"]["active_jobs"] == 0
    assert one.get("/metrics").status_code == 403
    one.delete(f"/jobs/{job_id}")
