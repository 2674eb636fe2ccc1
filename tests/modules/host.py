"""A service with modules, and local servers for them to reach."""

import base64
import gzip
import json
import select
import socket
import textwrap
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.accounts.people import SETTINGS, People
from tests.harness import ADMIN, PATIENCE, Service, tar_of, until

LOCAL = {"network_private_allow": "127.0.0.1", "authenticated_network_allow": "*:*"}


def module_files(body, name="test", **definition):
    """`body` is that of `run`."""
    code = "import asyncio, os, time\nfrom sweatpants import Module, get_browser, proxied_request\n"
    code += "class Test(Module):\n    async def run(self, inputs, settings):\n"
    code += textwrap.indent(textwrap.dedent(body), " " * 8)
    return {
        "module.json": json.dumps({"id": name, "name": name, "version": "1"} | definition),
        "main.py": code,
    }


class ModuleHost(People):
    @classmethod
    @contextmanager
    def serving(cls, **settings):
        with Service(**SETTINGS | settings) as service:
            yield cls(service)

    def send(self, files):
        headers = ADMIN | {"Content-Type": "application/gzip"}
        return self.service.http.post("/modules/install", content=tar_of(files), headers=headers)

    def install(self, body, name="test", files=None, **definition):
        response = self.send(module_files(body, name, **definition) | (files or {}))
        assert response.status_code == 200, response.text

    def ask(self, name="test", who=ADMIN, **fields):
        return self.service.http.post("/jobs", json={"module_id": name} | fields, headers=who)

    def start(self, name="test", who=ADMIN, **fields):
        response = self.ask(name, who, **fields)
        assert response.status_code == 200, response.text
        return response.json()["id"]

    def job(self, job_id):
        return self.admin("GET", f"/jobs/{job_id}")

    def end_of(self, job_id):
        self.admin("GET", f"/status/{job_id}?wait={PATIENCE}")
        return self.job(job_id)

    def results(self, job_id):
        return [each["data"] for each in self.admin("GET", f"/jobs/{job_id}/results")["results"]]

    def log(self, job_id):
        return [each["message"] for each in self.admin("GET", f"/jobs/{job_id}/logs")["logs"]]

    def wait_for_log(self, job_id, text):
        until(lambda: text in self.log(job_id))

    def outcome(self, *arguments, **fields):
        """The results of a job that completes."""
        job = self.end_of(self.start(*arguments, **fields))
        assert job["status"] == "completed", (job["error"], self.log(job["id"]))
        return self.results(job["id"])

    def upload(self, name, content, who=ADMIN):
        return self.service.http.post("/uploads", files={"file": (name, content)}, headers=who)


class Site(ThreadingHTTPServer):
    """A web server, which is an upstream proxy too."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.pages = {
            "/script": (
                200,
                {"Content-Type": "text/html"},
                b"<p id=p></p><script>"
                b"fetch('/word').then(r => r.text()).then(t => p.append('Java' + t))</script>",
            ),
            "/word": (200, {}, b"Script wrote this"),
            "/packed": (
                200,
                {"Content-Encoding": "gzip", "Content-Type": "text/plain; charset=latin-1"},
                gzip.compress(b"caf\xe9"),
            ),
        }
        self.requests, self.tunnels = [], []
        self.folder = None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.server.requests.append((self.command, self.path, self.headers, body))
        status, headers, content = self.server.pages.get(self.path, (404, {}, b"absent"))
        if (
            self.server.folder
            and (file := self.server.folder / self.path[1:].partition("?")[0]).is_file()
        ):
            status, content = 200, file.read_bytes()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content)

    do_POST = do_GET  # noqa: N815

    def do_CONNECT(self):
        login = base64.b64decode(self.headers["Proxy-Authorization"].split()[1]).decode()
        self.server.tunnels.append((self.path, login))
        if self.path != self.server.url.removeprefix("http://"):  # it leads nowhere else
            return self.send_error(403)
        with socket.create_connection(self.server.server_address) as far, suppress(OSError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while data := (source := select.select(other, [], [])[0][0]).recv(65536):
                other[source].sendall(data)
        return None

    def log_message(self, *_):
        pass
