"""The job API, as the public client, the commands and the MCP server all use it."""

import hashlib
import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sandrun.client import saving
from sandrun.client.events import STREAMS, Events
from sandrun.client.summary import Job
from sandrun.client.transport import Transport
from sandrun.client.upload import OnProgress, Upload
from sandrun.errors import BadRequestError, NotFoundError, VerificationError
from sandrun.formats.verify import Receipt, open_receipt

DEFAULT_SERVER = "http://127.0.0.1:8443"
_REMEMBERED_JOBS = 10_000


def _path(route: str, job_id: str, rest: str = "") -> str:
    if not isinstance(job_id, str) or not job_id.replace("-", "").isalnum():
        raise NotFoundError(f"{str(job_id)[:100]} is not a job's id")
    return f"/{route}/{job_id}" + (f"/{quote(rest)}" if rest else "")


class Remote:
    def __init__(
        self, url: str | None, token: str | None, worker_id: str | None, max_wait: float = 120
    ) -> None:
        url = url or os.environ.get("SANDRUN_SERVER") or DEFAULT_SERVER
        self.transport = Transport(url, token or os.environ.get("SANDRUN_TOKEN"), max_wait)
        self.worker_id = worker_id or os.environ.get("SANDRUN_WORKER_ID") or None
        self._hashes: dict[str, str] = {}
        self._last_receipt: Receipt | None = None

    def add_code(self, upload: Upload, code: str) -> None:
        """As the entrypoint, which is the language's usual file unless the manifest names one."""
        if "entrypoint" not in upload.fields:
            language = str(upload.fields.get("interpreter", "python3"))
            upload.fields["entrypoint"] = self._main_file(language)
        upload.add_file(upload.fields["entrypoint"], code)

    def _main_file(self, language: str) -> str:
        if language in ("python", "python3"):
            return "main.py"
        offered = self.environments()["languages"]
        for each in offered:
            if language.lower() in map(str.lower, [each["name"], *each["aliases"]]):
                return str(each["main"])
        names = ", ".join(each["name"] for each in offered)
        raise BadRequestError(f"interpreter {language} is not available; the server has {names}")

    def environments(self) -> dict[str, Any]:
        return self.transport.document("GET", "/environments")

    def submit(self, upload: Upload, on_progress: OnProgress | None = None) -> dict[str, Any]:
        packed, manifest, job_hash = upload.seal()
        packed.on_progress = on_progress
        accepted = self.transport.document(
            "POST",
            "/submit",
            files={"manifest": ("job.json", manifest), "files": ("job.tar.gz", packed)},
            headers={"Idempotency-Key": secrets.token_hex(16)},  # a repeat makes no second job
        )
        self._hashes[accepted["job_id"]] = job_hash
        if len(self._hashes) > _REMEMBERED_JOBS:
            self._hashes.pop(next(iter(self._hashes)), None)
        return accepted

    def get(self, route: str, job_id: str, **query: object) -> dict[str, Any]:
        path, headers = _path(route, job_id), {"Accept": "application/json"}
        return self.transport.document("GET", path, params=query, headers=headers)

    def stop(self, job_id: str, *, erase: bool) -> dict[str, Any]:
        return self.transport.document("DELETE", _path("jobs", job_id), params={"keep": not erase})

    def events(self, job_id: str) -> Events:
        return Events(self.transport, _path("events", job_id))

    def result(
        self, job_id: str, on_event: Callable[[str, bytes, Job], None] | None = None
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """Waits for the job's end. Returns its status and its streams, as the receipt has them."""
        events, logs = self.events(job_id), {stream: bytearray() for stream in STREAMS}
        for stream, data in events:
            if data:
                logs[stream] += data
            elif stream == "restart":
                logs = {each: bytearray() for each in STREAMS}
            if on_event:
                on_event(stream, data, events.job)
        events.check(self.receipt(job_id))
        return events.job, {stream: data.decode(errors="replace") for stream, data in logs.items()}

    def printed(self, job_id: str, stream: str) -> bytes:
        return self.transport.content(_path("logs", job_id), params={"stream": stream})

    def receipt(self, job_id: str) -> Receipt:
        """Raises VerificationError unless it is this job's, and for the files that were sent."""
        if (last := self._last_receipt) and last.job.job_id == job_id:
            return last
        receipt = open_receipt(self.transport.content(_path("receipt", job_id)), self.worker_id)
        if receipt.job.job_id != job_id:
            raise VerificationError(f"the receipt is that of another job, {receipt.job.job_id}")
        if self._hashes.get(job_id, receipt.job.job_hash) != receipt.job.job_hash:
            raise VerificationError("the receipt is for other files or another manifest")
        self._last_receipt = receipt
        return receipt

    def _output(self, job_id: str, name: str) -> tuple[Receipt, str]:
        receipt = self.receipt(job_id)
        if name not in receipt.outputs:
            listing = ", ".join(receipt.outputs[:20]) or "none"
            raise NotFoundError(f"the job has no output {name}; it has {listing}")
        return receipt, _path("download", job_id, name)

    def read(self, job_id: str, name: str) -> bytes:
        receipt, path = self._output(job_id, name)
        content = self.transport.content(path)
        receipt.check_output(name, hashlib.sha256(content).hexdigest())
        return content

    def save(self, job_id: str, name: str, target: Path) -> None:
        receipt, path = self._output(job_id, name)
        with self.transport.open("GET", path) as response:
            saving.save_file(receipt, name, response.iter_bytes(), target)

    def save_all(self, job_id: str, folder: Path) -> list[str]:
        receipt = self.receipt(job_id)
        if receipt.outputs:
            with self.transport.open("GET", _path("download", job_id)) as response:
                saving.save_all(receipt, response.iter_bytes(), folder)
        return receipt.outputs
