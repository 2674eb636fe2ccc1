"""The client for Python programs. docs/clients.md describes it."""

import codecs
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from sandrun.client.chat import ChatReply, take_turn
from sandrun.client.events import STREAMS
from sandrun.client.remote import Remote
from sandrun.client.upload import Upload
from sandrun.errors import BadRequestError, SandrunError
from sandrun.formats.verify import check_outputs

Document = dict[str, Any]
AnyPath = str | os.PathLike[str]

_POLL_SECONDS = 50  # within a proxy's usual timeout


class SandrunClient:
    """Runs jobs on a sandrun server. Further keywords of a method are manifest fields.

    The first three arguments default to SANDRUN_SERVER, SANDRUN_TOKEN and SANDRUN_WORKER_ID. With
    a `worker_id`, only that worker's receipts pass. A request waits out `Retry-After` and lost
    connections for `max_wait` seconds; after that, or on any refusal, it raises a SandrunError.
    """

    def __init__(
        self,
        base_url: str | None = None,
        *,
        token: str | None = None,
        worker_id: str | None = None,
        max_wait: float = 120,
    ) -> None:
        self._remote = Remote(base_url, token, worker_id, max_wait)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._remote.transport.close()

    def submit_code(
        self,
        code: str,
        interpreter: str | None = None,
        *,
        files: Mapping[str, str | bytes] | None = None,
        **fields: Any,
    ) -> Document:
        """Returns `{"job_id", "status"}`. `files` are laid out beside the code."""
        with Upload({"interpreter": interpreter} | fields) as upload:
            self._remote.add_code(upload, code)
            for name, content in (files or {}).items():
                upload.add_file(name, content)
            return self._remote.submit(upload)

    def submit_directory(
        self, directory: AnyPath, manifest: Mapping[str, Any] | None = None, **fields: Any
    ) -> Document:
        """Returns `{"job_id", "status"}`. Honours .gitignore; fields go over those of job.json."""
        with Upload({**(manifest or {}), **fields}) as upload:
            upload.add_path(Path(directory))
            return self._remote.submit(upload)

    def run_and_wait(
        self,
        code: str | None = None,
        interpreter: str | None = None,
        *,
        directory: AnyPath | None = None,
        manifest: Mapping[str, Any] | None = None,
        **fields: Any,
    ) -> Document:
        """Returns the status document with `logs` and `receipt`, verified, even if the job failed.

        If the wait is interrupted, the job is stopped and erased.
        """
        fields = {**(manifest or {}), **fields}
        if interpreter is not None:
            fields["interpreter"] = interpreter
        if code is not None and directory is None:
            job_id = self.submit_code(code, **fields)["job_id"]
        elif directory is not None and code is None:
            job_id = self.submit_directory(directory, fields)["job_id"]
        else:
            raise BadRequestError("give either code or directory")
        try:
            job, logs = self._remote.result(job_id)
        except KeyboardInterrupt:
            with suppress(SandrunError):
                self._remote.stop(job_id, erase=True)
            raise
        return job | {"logs": logs, "receipt": json.loads(self._remote.receipt(job_id).document)}

    def chat(
        self,
        message: str,
        bot_id: str | None = None,
        *,
        on_event: Callable[[Document], None] | None = None,
        approve: Callable[[Document], bool] | None = None,
        **fields: Any,
    ) -> ChatReply:
        """Returns a bot's answer: `text`, `channel_id`, `tools_used` and `cost`.

        Further keywords are fields of `POST /chat`. `approve` gets each `approval_request`; without
        it such calls are refused.
        """
        fields = {"message": message, "bot_id": bot_id} | fields
        return take_turn(self._remote.transport, fields, on_event, approve)

    def get_status(self, job_id: str) -> Document:
        return self._remote.get("status", job_id)

    def wait_for_completion(self, job_id: str, timeout: float | None = None) -> Document:
        """Returns the last status. After `timeout` it raises TimeoutError, and the job goes on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            wait = min(max(deadline - time.monotonic(), 0), _POLL_SECONDS)
            job = self._remote.get("status", job_id, wait=f"{wait:.3f}")
            if job["termination"] is not None:
                return job
            if time.monotonic() >= deadline:
                raise TimeoutError(f"the job is still {job['status']} after {timeout:g} s")

    def stop(self, job_id: str) -> Document:
        """Returns the last status. The job's logs, outputs and receipt stay until they expire."""
        return self._remote.stop(job_id, erase=False)

    def get_logs(self, job_id: str) -> dict[str, str]:
        """Returns `{"stdout", "stderr"}`, as far as they have been printed."""
        logs = self._remote.get("logs", job_id)
        return {stream: logs[stream] for stream in STREAMS}

    def stream_logs(self, job_id: str) -> Iterator[tuple[str, str]]:
        """Yields `("stdout" or "stderr", text)`, from the job's start until its end."""
        decoders = {stream: codecs.getincrementaldecoder("utf-8")("replace") for stream in STREAMS}
        for stream, data in self._remote.events(job_id):
            if data and (text := decoders[stream].decode(data)):
                yield stream, text
        for stream, decoder in decoders.items():
            if text := decoder.decode(b"", final=True):
                yield stream, text

    def list_outputs(self, job_id: str) -> list[str]:
        return list(self._remote.get("outputs", job_id)["files"])

    def download_file(self, job_id: str, path: str, save_path: AnyPath | None = None) -> bytes:
        """Returns an output, checked against the receipt, and writes it to any `save_path`."""
        content = self._remote.read(job_id, path)
        if save_path is not None:
            Path(save_path).write_bytes(content)
        return content

    def verify(self, job_id: str, outputs: AnyPath | None = None) -> Document:
        """Returns the receipt's predicate, or raises VerificationError.

        Checks the signature, a pinned worker, the files and manifest if this client sent them,
        and the downloaded outputs in a folder `outputs`.
        """
        receipt = self._remote.receipt(job_id)
        if outputs is not None:
            check_outputs(receipt, Path(outputs))
        return dict(receipt.predicate)
