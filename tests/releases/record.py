"""Stores what this version leaves users with: `python -m tests.releases.record FOLDER`, as root.

Do it once for each release that changes a format. An earlier folder never changes.
"""

import json
import sys
import tarfile
from pathlib import Path

from tests.accounts.people import bearer
from tests.agents.brain import AgentHost, code
from tests.harness import ADMIN, sandrun, until
from tests.modules.host import Site

FOR_EVER = {"retention_days": 36_500, "public_url": "https://sandrun.example"}


def use(host):
    """Returns a key, and the routes at which all that was made can be read."""
    key = host.key("admin")["key"]
    who, http = bearer(key), host.service.http
    fields = {"code": "print('out'); open('made.txt', 'w').write('é')", "nonce": "n"}
    job = http.post("/run", json=fields, headers=who).json()["job_id"]
    judged = http.post("/run", json={"code": "1", "cases": [{}]}, headers=who).json()["job_id"]
    host.install("await self.log('said')\nawait self.save_checkpoint(at=1)\nyield {'n': 1}", "kept")
    run = host.end_of(host.start("kept", who))["id"]
    http.post("/callbacks", json={"source": "s", "payload": {"a": 1}}, headers=who)
    provider = {
        "name": "P",
        "issuer": "https://example.org",
        "client_id": "c",
        "client_secret": "s",
    }
    host.admin("POST", "/api/admin/idps", **provider)
    host.admin("POST", "/api/admin/categories", name="small")
    host.admin("POST", "/api/admin/models", name="m", hf_repo="someone/model")
    host.admin("PUT", "/api/admin/settings", queue_timeout_secs=77)
    channel = host.channel(host.bot("helper", max_steps=7), who)
    host.turn(code("open('notes', 'w').write('n')"), "Done", channel_id=channel, who=who)
    with Site() as site:
        site.pages["/"] = (200, {}, b"")
        task = host.submit("Remember the fixture", who, tags=["old"], webhookUrl=site.url)
        until(
            lambda: (
                host.task(task)["events"][-1:]
                and host.task(task)["events"][-1]["type"] == "webhook"
            )
        )
    return (
        key,
        job,
        [
            *(f"/{route}/{job}" for route in ("status", "logs", "outputs", "receipt")),
            *(f"/download/{job}/made.txt", f"/status/{judged}", "/modules/kept", "/callbacks"),
            *(f"/jobs/{run}{part}" for part in ("", "/logs", "/results")),
            *(f"/api/admin/{name}" for name in ("idps", "categories", "models", "settings")),
            *(f"/api/v1/channels/{channel}{part}" for part in ("", "/messages", "/files/notes")),
            *(
                "/api/v1/bots/helper",
                f"/api/tasks/{task}",
                "/api/tasks/search?q=fixture",
                "/api/evolution/log",
            ),
        ],
    )


def answer(response):
    assert response.status_code == 200, response.text
    return response.json() if "json" in response.headers["Content-Type"] else response.text


def record(folder):
    folder.mkdir()
    with AgentHost.serving(**FOR_EVER) as host:
        key, job, paths = use(host)
        answers = {path: answer(host.service.http.get(path, headers=ADMIN)) for path in paths}
        told = {"key": key, "worker_id": host.service.worker_id, "answers": answers}
        (folder / "expected.json").write_text(json.dumps(told).replace(' "/', '\n"/') + "\n")
        (folder / "receipt.json").write_text(json.dumps(answers[f"/receipt/{job}"]) + "\n")
        host.service.stop()
        with tarfile.open(folder / "state.tar.xz", "w:xz") as tar:
            tar.add(host.state, ".")
    assert sandrun("verify", folder / "receipt.json").returncode == 0


if __name__ == "__main__":
    record(Path(sys.argv[1]))
