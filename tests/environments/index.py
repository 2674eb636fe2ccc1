"""A small package index for pip, npm and gem, on loopback and behind a password."""

import base64
import hashlib
import io
import json
import subprocess
import tempfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

from tests.harness import tar_of

PASSWORD = "index-password-canary"
LOGIN = "Basic " + base64.b64encode(f"user:{PASSWORD}".encode()).decode()

# A source package whose build runs hook.py, and then hands over a wheel that it brought along.
BACKEND = """
import glob, runpy, shutil
def build_wheel(folder, *_):
    runpy.run_path("hook.py")
    [wheel] = glob.glob("*.whl")
    shutil.copy(wheel, folder)
    return wheel
"""
PYPROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'


def wheel_of(name, version, code="", requires=()):
    info = f"{name}-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    files = {
        f"{name}.py": f"version = {version!r}\n{code}",
        f"{info}/METADATA": metadata + "".join(f"Requires-Dist: {each}\n" for each in requires),
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)
    return f"{name}-{version}-py3-none-any.whl", packed.getvalue()


class Index:
    def __init__(self):
        self.pages = {"/gems/versions": b"---\n", "/private": b"not for builds"}
        self.requests = []
        self.gates = {}
        """By path: an event that its answer waits for."""

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), self._handler())
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        self._home = tempfile.TemporaryDirectory()
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        for gate in self.gates.values():
            gate.set()
        self._server.shutdown()
        self._server.server_close()
        self._home.cleanup()

    def _handler(self):
        index = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                path = unquote(self.path)
                index.requests.append(path)
                if path in index.gates:
                    index.gates[path].wait()
                allowed = self.headers["Authorization"] in (LOGIN, f"Bearer {PASSWORD}")
                body = index.pages.get(path) if allowed else None
                self.send_response(401 if not allowed else 404 if body is None else 200)
                self.send_header("Content-Length", str(len(body or b"")))
                self.send_header("ETag", f'"{hashlib.md5(body or b"").hexdigest()}"')
                self.end_headers()
                if self.command == "GET":
                    self.wfile.write(body or b"")

            do_HEAD = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        return Handler

    def variables(self, password=PASSWORD):
        """For a service whose pip, npm and gem are configured for this index alone."""
        home, url = Path(self._home.name), self.url.replace("//", f"//user:{password}@")
        (home / ".npmrc").write_text(
            f"registry={self.url}/npm/\n{self.url[5:]}/npm/:_authToken={password}\n"
        )
        (home / ".gemrc").write_text(f"---\n:sources:\n- {url}/gems/\n")
        return {
            "HOME": str(home),
            "PIP_CONFIG_FILE": "/dev/null",
            "PIP_INDEX_URL": f"{url}/simple",
            "no_proxy": "127.0.0.1",
        } | dict.fromkeys(["PIP_FIND_LINKS", "PIP_EXTRA_INDEX_URL", "npm_config_registry"], "")

    def hold(self, path):
        gate = self.gates[path] = threading.Event()
        return gate

    def _add_python_file(self, name, filename, content):
        digest = hashlib.sha256(content).hexdigest()
        self.pages[f"/files/{filename}"] = content
        link = f'<a href="../../files/{filename}#sha256={digest}">{filename}</a>\n'
        page = f"/simple/{name}/"
        self.pages[page] = self.pages.get(page, b"") + link.encode()
        return digest

    def add_wheel(self, name, version="1.0", code="", requires=()):
        return self._add_python_file(name, *wheel_of(name, version, code, requires))

    def add_source(self, name, hook):
        """`hook` is Python code that runs when the package is installed."""
        filename, wheel = wheel_of(name, "1.0")
        files = {"pyproject.toml": PYPROJECT, "backend.py": BACKEND, "hook.py": hook}
        files |= {
            filename: wheel,
            "PKG-INFO": f"Metadata-Version: 2.2\nName: {name}\nVersion: 1.0\n",
        }
        packed = tar_of({f"{name}-1.0/{path}": content for path, content in files.items()})
        self._add_python_file(name, f"{name}-1.0.tar.gz", packed)

    def add_npm(self, name, version="1.0.0", **fields):
        package = {"name": name, "version": version} | fields
        code = f"module.exports = '{name} {version}'"
        packed = tar_of({"package/package.json": json.dumps(package), "package/index.js": code})
        path = f"/npm/{name}/-/{name.rpartition('/')[2]}-{version}.tgz"
        integrity = "sha512-" + base64.b64encode(hashlib.sha512(packed).digest()).decode()
        page = json.loads(self.pages.get(f"/npm/{name}", '{"versions": {}}'))
        dist = {"tarball": self.url + path, "integrity": integrity}
        page["versions"][version] = package | {"dist": dist}
        page |= {"name": name, "dist-tags": {"latest": version}}
        self.pages |= {path: packed, f"/npm/{name}": json.dumps(page).encode()}
        return integrity

    def add_gem(self, name, code):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "lib").mkdir()
            Path(folder, f"lib/{name}.rb").write_text(code)
            Path(folder, "a.gemspec").write_text(
                f"Gem::Specification.new('{name}', '1.0') {{ |s| s.summary = 'A test'; "
                f"s.authors = ['sandrun']; s.files = ['lib/{name}.rb'] }}"
            )
            subprocess.run(
                ["gem", "build", "a.gemspec"], cwd=folder, check=True, capture_output=True
            )
            gem = Path(folder, f"{name}-1.0.gem").read_bytes()
        info = f"---\n1.0 |checksum:{hashlib.sha256(gem).hexdigest()}\n".encode()
        self.pages |= {f"/gems/gems/{name}-1.0.gem": gem, f"/gems/info/{name}": info}
        self.pages["/gems/versions"] += f"{name} 1.0 {hashlib.md5(info).hexdigest()}\n".encode()
