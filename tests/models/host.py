"""A service with models, and llama.cpp by itself to compare it with."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import openai
import psutil

from sandrun.models.placement import usual_threads
from tests.accounts.people import SETTINGS, People
from tests.harness import ADMIN, PATIENCE, Service, free_port, until

LLAMA_SERVER = os.environ.get("TEST_LLAMA_SERVER")  # to try a build in place of the extra's
PROMPT = "The capital of France is"
# It forbids the end of the text, so that a generation goes on for as long as it may.
ENDLESS = {"prompt": PROMPT, "max_tokens": 1000, "temperature": 0, "logit_bias": {"50256": -100}}
DIRECT = """
import signal, sys, xllamacpp
params = xllamacpp.CommonParams()
params.model.path, params.port, params.n_ctx = sys.argv[1], int(sys.argv[2]), 1024
params.cpuparams.n_threads = params.cpuparams_batch.n_threads = int(sys.argv[3])
params.cache_ram_mib = 0
server = xllamacpp.Server(params)
signal.pause()
"""


@contextmanager
def readable_folder(*files):
    """The checkout may be closed to the service."""
    with tempfile.TemporaryDirectory(prefix="sandrun-test-") as name:
        Path(name).chmod(0o755)
        for file in files:
            Path(shutil.copy(file, name)).chmod(0o644)
        yield Path(name)


@contextmanager
def direct_llama(gguf):
    """Yields the address of llama.cpp, with no sandrun before it."""
    url = f"http://127.0.0.1:{(port := free_port())}"
    command = [sys.executable, "-c", DIRECT, gguf, str(port), str(usual_threads())]

    def is_healthy():
        assert process.poll() is None
        with suppress(httpx.TransportError):
            return httpx.get(f"{url}/health", trust_env=False).is_success

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            until(is_healthy)
            yield url
        finally:
            process.kill()


def openai_client(url, key="the-admin-token"):
    direct = openai.DefaultHttpxClient(trust_env=False)
    return openai.OpenAI(
        base_url=f"{url}/v1", api_key=key, max_retries=0, timeout=PATIENCE, http_client=direct
    )


class ModelHost(People):
    @classmethod
    @contextmanager
    def serving(cls, issuer=None, **settings):
        with Service(**SETTINGS | {"llama_server": LLAMA_SERVER} | settings) as service:
            yield cls(service, issuer)

    def add(self, name, path, **fields):
        return self.admin("POST", "/api/admin/models", name=name, path=str(path), **fields)["id"]

    def id_of(self, name):
        return self.models()[name]["id"]

    def models(self):
        return {model["name"]: model for model in self.admin("GET", "/api/admin/models")["models"]}

    def loaded(self):
        return {
            each["model"]: each for each in self.admin("GET", "/api/admin/containers")["containers"]
        }

    def start(self, name, **options):
        fields = {"model_id": self.id_of(name)} | options
        return self.service.http.post("/api/admin/containers/start", json=fields, headers=ADMIN)

    def stop(self, name):
        self.admin("POST", "/api/admin/containers/stop", model_id=self.id_of(name))

    def complete(self, model="gpt", who=ADMIN, **fields):
        fields = {"model": model, "prompt": PROMPT, "max_tokens": 4, "temperature": 0} | fields
        return self.service.http.post("/v1/completions", json=fields, headers=who)

    @contextmanager
    def generating(self, model="gpt", who=ADMIN):
        """Yields the further events of a long stream whose first has arrived."""
        fields = ENDLESS | {"model": model, "stream": True}
        with (
            self.service.client() as http,
            http.stream("POST", "/v1/completions", json=fields, headers=who) as got,
        ):
            assert got.status_code == 200, got.read()
            events = (line[6:] for line in got.iter_lines() if line)
            next(events)
            yield (text if text == "[DONE]" else json.loads(text) for text in events)

    @contextmanager
    def frozen(self, model="gpt", who=ADMIN):
        """Keeps the only loaded model busy for as long as it is needed."""
        with self.generating(model, who):
            [process] = self.processes()
            process.suspend()
            try:
                yield
            finally:
                process.resume()

    def processes(self):
        found = []
        for process in self.service.descendants():
            with suppress(psutil.NoSuchProcess):
                found += [process] * ("--ctx-size" in process.cmdline())
        return found

    def waiting(self):
        return sum(
            queue["depth"] for queue in self.admin("GET", "/api/admin/system")["queues"].values()
        )

    def usage(self, who):
        summary = self.service.http.get("/api/user/usage", headers=who).json()["summary"]
        return (
            summary["total_requests"],
            summary["total_input_tokens"],
            summary["total_output_tokens"],
        )


def problem(response, status):
    """The error of a route in OpenAI's shape."""
    assert response.status_code == status, response.text
    return response.json()["error"]
