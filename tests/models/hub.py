"""A server that answers as Hugging Face's hub does, for the routes that downloads use."""

import hashlib
import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

COMMIT = "c" * 40


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.sizes, self.forged = {}, {}, {}
        self.requests = []
        self.pause_at, self.go_on = None, threading.Event()
        self.break_at = None

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02]).start()
        return self

    def __exit__(self, *_):
        self.go_on.set()
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        hub, url = self.server, urlsplit(self.path)
        path, query = unquote(url.path), parse_qs(url.query)
        hub.requests.append((path, query, self.headers))
        if path == "/api/models":
            names = [name for name in hub.repositories if query.get("search", [""])[0] in name]
            self.answer(
                200, [{"id": n, "downloads": 7, "likes": 1, "tags": ["gguf"]} for n in names]
            )
        elif path.startswith("/api/models/"):
            self.describe(path.removeprefix("/api/models/"))
        elif path.startswith("/cdn/"):
            self.send_file(*path.removeprefix("/cdn/").split(f"/resolve/{COMMIT}/"))
        else:  # to another origin, as the hub leads to its CDN
            self.answer(302, "", Location=f"http://localhost:{hub.server_port}/cdn{url.path}")

    def describe(self, repository):
        if repository not in self.server.repositories:
            return self.answer(
                404, {"error": "Repository not found"}, **{"X-Error-Code": "RepoNotFound"}
            )
        siblings = []
        for name, content in self.server.repositories[repository].items():
            size = self.server.sizes.get(name, len(content))
            lfs = {"size": size, "sha256": hashlib.sha256(content).hexdigest(), "pointerSize": 130}
            siblings.append({"rfilename": name, "size": size, "blobId": "b" * 40, "lfs": lfs})
        return self.answer(200, {"id": repository, "sha": COMMIT, "siblings": siblings})

    def send_file(self, repository, name):
        hub = self.server
        content = hub.forged.get(name) or hub.repositories[repository][name]
        start = int(self.headers["Range"].removeprefix("bytes=").removesuffix("-"))
        stop, hub.break_at = hub.break_at or hub.pause_at or len(content), None
        self.send_response(206)
        self.send_header("Content-Length", str(len(content) - start))
        self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.end_headers()
        with suppress(ConnectionError):
            self.wfile.write(content[start:stop])
            if hub.pause_at:
                hub.go_on.wait()
                self.wfile.write(content[stop:])

    def answer(self, status, document, **headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(json.dumps(document).encode())

    def log_message(self, *_):
        pass
