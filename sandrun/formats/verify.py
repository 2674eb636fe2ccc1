"""Checks a receipt, and files against it, without the server. Failures are VerificationErrors."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from sandrun.documents import decode_json
from sandrun.errors import VerificationError
from sandrun.formats import digest
from sandrun.formats.envelope import (
    OUTPUTS,
    PAYLOAD_TYPE,
    PREDICATE_TYPE,
    STATEMENT_TYPE,
    Envelope,
    Statement,
    signed_bytes,
)
from sandrun.formats.local import add_path
from sandrun.formats.manifest import decode_manifest
from sandrun.formats.tree import Tree

_LARGEST_INPUTS_MB = 1 << 20


class Essentials(msgspec.Struct):
    """The part of a predicate that the checks need. Every release's receipts have it."""

    job_id: str
    job_hash: str
    manifest_sha256: str
    worker_id: str
    termination: str
    exit_code: int | None


@dataclass(frozen=True)
class Receipt:
    """One whose signature holds."""

    document: bytes
    job: Essentials
    predicate: dict[str, Any]
    subjects: dict[str, str]
    """Their SHA-256, by name."""

    @property
    def outputs(self) -> list[str]:
        return [name.removeprefix(OUTPUTS) for name in self.subjects if name.startswith(OUTPUTS)]

    def check_stream(self, stream: str, sha256: str) -> None:
        if self.subjects.get(stream) != sha256:
            raise VerificationError(f"{stream} differs from the one in the receipt")

    def check_status(self, job: Mapping[str, Any]) -> None:
        """Checks what a status document says of the job's ending, its cases and its outputs."""
        succeeded = (self.job.termination, self.job.exit_code) == ("exited", 0)
        outputs = {path: file["sha256_hash"] for path, file in job["output_files"].items()}
        for field, said, signed in (
            ("status", job["status"], "completed" if succeeded else "failed"),
            ("termination", job["termination"], self.job.termination),
            ("exit_code", job["execution_metadata"]["exit_code"], self.job.exit_code),
            ("cases", _verdicts(job), _verdicts(self.predicate)),
            ("output_files", outputs, {p: self.subjects[OUTPUTS + p] for p in self.outputs}),
        ):
            if said != signed:
                raise VerificationError(f"the status differs from the receipt in {field}")

    def check_output(self, path: str, sha256: str) -> None:
        if self.subjects.get(OUTPUTS + path) != sha256:
            raise VerificationError(f"output {path} differs from the one in the receipt")


def _verdicts(job: Mapping[str, Any]) -> list[str | None]:
    return [case["verdict"] for case in job.get("cases") or ()]


def open_receipt(document: bytes, worker_id: str | None) -> Receipt:
    """Without `worker_id`, any key will do, and the result says which one signed."""
    try:
        envelope = msgspec.convert(decode_json(document, "the receipt"), Envelope)
        [signature] = envelope.signatures
        payload, signed, signer = map(_decode, (envelope.payload, signature.sig, signature.keyid))
        key = Ed25519PublicKey.from_public_bytes(signer)
    except (msgspec.ValidationError, ValueError) as error:
        raise VerificationError(
            f"this is not a receipt as GET /receipt/JOB_ID gives it ({error})"
        ) from None
    if worker_id is not None and _worker_key(worker_id) != signer:
        raise VerificationError(f"the receipt is from worker {signature.keyid}, not {worker_id}")
    try:
        key.verify(signed, signed_bytes(payload))
    except InvalidSignature:
        raise VerificationError("the signature doesn't match: the receipt was altered") from None
    try:
        statement = msgspec.json.decode(payload, type=Statement[dict[str, Any]])
        job = msgspec.convert(statement.predicate, Essentials)
    except msgspec.DecodeError as error:
        raise VerificationError(f"what is signed is not a job's result ({error})") from None
    types = (envelope.payload_type, statement.type, statement.predicate_type)
    if types != (PAYLOAD_TYPE, STATEMENT_TYPE, PREDICATE_TYPE):
        raise VerificationError(f"what is signed is of an unknown type: {', '.join(types)}")
    if job.worker_id != base64.b64encode(signer).decode():
        raise VerificationError("the receipt names another worker than the one that signed it")
    subjects = {subject.name: subject.digest.get("sha256", "") for subject in statement.subject}
    return Receipt(document, job, statement.predicate, subjects)


def _decode(text: str) -> bytes:
    """DSSE allows both alphabets of base64."""
    return base64.b64decode(text, altchars=b"-_", validate=True)


def _worker_key(worker_id: str) -> bytes:
    try:
        return _decode(worker_id.strip())
    except ValueError:
        raise VerificationError(f"{worker_id} is no worker id; GET /health shows one") from None


def check_outputs(receipt: Receipt, directory: Path) -> int:
    """Returns the number of outputs. Further files in `directory` are not looked at."""
    for name in receipt.outputs:
        path = Path(name)
        if path.is_absolute() or ".." in path.parts or not (directory / path).is_file():
            raise VerificationError(f"output {path} is missing from {directory}")
        with open(directory / path, "rb") as file:
            receipt.check_output(name, hashlib.file_digest(file, "sha256").hexdigest())
    return len(receipt.outputs)


def check_manifest(receipt: Receipt, path: Path) -> None:
    manifest = decode_manifest(path.read_bytes(), str(path))
    if digest.manifest_digest(manifest) != receipt.job.manifest_sha256:
        raise VerificationError(f"the job ran with another manifest than {path}")


def check_inputs(receipt: Receipt, path: Path) -> None:
    """`path` is a folder, an archive or the job's only file."""
    tree = Tree(_Nowhere(), _LARGEST_INPUTS_MB)
    add_path(tree, path)
    job = receipt.job
    hashes = (digest.job_hash(job.manifest_sha256, tree.beneath(top)) for top in tree.tops())
    if job.job_hash not in hashes:
        raise VerificationError(
            f"the job ran on other inputs than {path}: a path, an execute bit or a content differs"
        )


class _Nowhere:
    size = 0

    def write(self, data: bytes) -> None:
        self.size += len(data)
