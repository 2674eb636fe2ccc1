"""Starts the real service, and talks to it as a caller would."""

import base64
import io
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue

ROOT = Path(__file__).parent.parent
SANDRUN = [sys.executable, "-m", "sandrun"]
ADMIN = {"Authorization": "Bearer the-admin-token"}
NO_QUOTAS = {
    "quota_cpu_seconds_per_minute": 100_000,
    "quota_concurrent_jobs": 1000,
    "quota_jobs_per_hour": 10_000_000,
    "quota_builds_per_hour": 1000,
}
PATIENCE = 150
JOB_PYTHON = os.environ.get("TEST_JOB_PYTHON")  # to try jobs on another interpreter


def default_runtime():
    return Catalogue(Settings(python=JOB_PYTHON)).environments["default"].runtime


def clean_variables():
    return {name: value for name, value in os.environ.items() if not name.startswith("SANDRUN_")}


def sandrun(*arguments, variables=None, **options):
    options = {"text": True, "input": ""} | options
    return subprocess.run(
        [*SANDRUN, *map(str, arguments)],
        capture_output=True,
        env=clean_variables() | (variables or {}),
        timeout=PATIENCE,
        **options,
    )


def until(condition):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def gate(name):
    """A line of Python at which a job waits for `Service.open_gate`."""
    return (
        "import signal; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1]); "
        f"open('/proc/self/comm', 'w').write({name!r}); signal.sigwait([signal.SIGUSR1])"
    )


def tar_of(files, mode="w:gz", **options):
    """`files` maps each name to its content, or to the attributes of a member without any."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode=mode, **options) as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, dict):
                for attribute, value in content.items():
                    setattr(member, attribute, value)
                tar.addfile(member)
            else:
                data = content.encode() if isinstance(content, str) else content
                member.size, member.mode = len(data), 0o755 if data[:2] == b"#!" else 0o644
                tar.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def link_to(target):
    return {"type": tarfile.SYMTYPE, "linkname": target}


class Service:
    def __init__(self, command=(*SANDRUN, "serve"), variables=None, **settings):
        self.home = Path(tempfile.mkdtemp(prefix="sandrun-test-"))
        self.runtime = Path(tempfile.mkdtemp(prefix="sandrun-test-", dir="/dev/shm"))
        self.command = list(command)
        self.extra_variables = variables or {}
        self.settings = {
            "port": 0,
            "state_dir": self.home / "state",
            "runtime_dir": self.runtime,
            "admin_token": ADMIN["Authorization"].removeprefix("Bearer "),
            "drain_seconds": 0.1,
            "python": JOB_PYTHON,
        } | settings
        self.process = self.http = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.home)
        shutil.rmtree(self.runtime)

    @property
    def variables(self):
        settings = {
            f"SANDRUN_{k.upper()}": str(v) for k, v in self.settings.items() if v is not None
        }
        return clean_variables() | settings | self.extra_variables

    @property
    def log(self):
        return (self.home / "log").read_text()

    def start(self):
        with open(self.home / "log", "w") as log:
            self.process = subprocess.Popen(
                self.command, env=self.variables, cwd=self.home, stdout=log, stderr=log
            )
        serving = re.compile(r"serves on (\S+) as (?:worker|gateway) (\S+)\n")
        until(lambda: serving.search(self.log) or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.url, self.worker_id = serving.search(self.log).groups()
        self.ws_url = self.url.replace("http", "ws")
        self.http = self.client()
        return self

    def client(self, address=None):
        """A client, which may come from another loopback address."""
        transport = httpx.HTTPTransport(local_address=address)
        return httpx.Client(
            base_url=self.url, transport=transport, timeout=PATIENCE, trust_env=False
        )

    def stop(self, number=signal.SIGTERM):
        if self.process is None or self.process.poll() is not None:
            return None
        self.process.send_signal(number)
        code = self.process.wait(PATIENCE)
        if self.http:
            self.http.close()
        return code

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def api_process(self):
        root = psutil.Process(self.process.pid)
        return next(child for child in root.children() if child.cmdline() == root.cmdline())

    def fork_servers(self):
        servers = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.NoSuchProcess):
                servers += [child] * (child.cmdline()[-1:] == ["guest"])
        return servers

    def fork_server(self):
        return self.fork_servers()[0]

    def process_named(self, name):
        """A job's process that has given itself this name, if there is one."""
        for process in self.descendants():
            with suppress(psutil.NoSuchProcess):
                if process.name() == name:
                    return process
        return None

    def open_gate(self, name):
        until(lambda: self.process_named(name)).send_signal(signal.SIGUSR1)

    def run(self, code=None, **fields):
        """Runs a job to its end, and returns its status with its logs."""
        if code is not None:
            fields["code"] = textwrap.dedent(code).lstrip("\n")
        response = self.http.post("/run", json=fields)
        assert response.status_code == 200, response.text
        return response.json()

    def output_of(self, code=None, **fields):
        job = self.run(code, **fields)
        assert job["status"] == "completed", (job["error"], job["stderr"])
        return job["stdout"]

    def begin(self, code, client=None, headers=None, **fields):
        """Returns the id of a job that goes on by itself."""
        fields["code"] = textwrap.dedent(code).lstrip("\n")
        response = (client or self.http).post("/run?wait=0", json=fields, headers=headers)
        assert response.status_code == 200, response.text
        return response.json()["job_id"]

    def upload(self, content, manifest=None, name="job.bin", wait=PATIENCE, **options):
        data = {} if manifest is None else {"manifest": json.dumps(manifest)}
        path = "/submit" if wait is None else f"/submit?wait={wait}"
        return self.http.post(path, files={"files": (name, content)}, data=data, **options)

    def status(self, job_id, wait=0):
        return self.http.get(f"/status/{job_id}", params={"wait": wait}).json()

    def end_of(self, job_id):
        return self.status(job_id, PATIENCE)

    def predicate_of(self, job):
        """What the job's receipt says."""
        receipt = self.http.get(f"/receipt/{job['job_id']}").json()
        return json.loads(base64.b64decode(receipt["payload"]))["predicate"]

    def images(self):
        return sorted(Path(self.settings["state_dir"], "images").iterdir())

    def wait_for_text(self, job_id, text):
        until(lambda: text in self.http.get(f"/logs/{job_id}?stream=stdout").text)

    def assert_healthy(self):
        assert self.http.get("/health").json()["status"] == "healthy"
        assert self.output_of("print('well')") == "well\n"


def refusal(response, status=400):
    """Returns the error's message, having checked the status."""
    assert response.status_code == status, response.text
    return response.json()["error"]


def needing(requirements, name="requirements.txt"):
    """The fields of a job that has this file of requirements."""
    return {"files": {name: requirements}, "requirements": name}
