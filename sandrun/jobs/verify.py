"""Checks a receipt, and files against it, without the server. Failures are VerificationErrors."""

import base64
import hashlib
import os
import stat
from pathlib import Path

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from sandrun.documents import decode_json
from sandrun.errors import VerificationError
from sandrun.jobs import archives, digest, receipt
from sandrun.jobs.manifest import decode_manifest
from sandrun.jobs.receipt import Envelope, Statement
from sandrun.jobs.tree import Tree

_LARGEST_INPUTS_MB = 1 << 20


def open_receipt(document: bytes, worker_id: str | None) -> Statement:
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
        key.verify(signed, receipt.signed_bytes(payload))
    except InvalidSignature:
        raise VerificationError("the signature doesn't match: the receipt was altered") from None
    try:
        statement = msgspec.json.decode(payload, type=Statement)
    except msgspec.DecodeError as error:
        raise VerificationError(f"what is signed is not a job's result ({error})") from None
    types = (envelope.payload_type, statement.type, statement.predicate_type)
    if types != (receipt.PAYLOAD_TYPE, receipt.STATEMENT_TYPE, receipt.PREDICATE_TYPE):
        raise VerificationError(f"what is signed is of an unknown type: {', '.join(types)}")
    if statement.predicate.worker_id != base64.b64encode(signer).decode():
        raise VerificationError("the receipt names another worker than the one that signed it")
    return statement


def _decode(text: str) -> bytes:
    """DSSE allows both alphabets of base64."""
    return base64.b64decode(text, altchars=b"-_", validate=True)


def _worker_key(worker_id: str) -> bytes:
    try:
        return _decode(worker_id.strip())
    except ValueError:
        raise VerificationError(f"{worker_id} is no worker id; GET /health shows one") from None


def check_outputs(statement: Statement, directory: Path) -> int:
    """Returns the number of outputs. Further files in `directory` are not looked at."""
    outputs = [s for s in statement.subject if s.name.startswith(receipt.OUTPUTS)]
    for subject in outputs:
        path = Path(subject.name.removeprefix(receipt.OUTPUTS))
        if path.is_absolute() or ".." in path.parts or not (directory / path).is_file():
            raise VerificationError(f"output {path} is missing from {directory}")
        with open(directory / path, "rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != subject.digest.get("sha256"):
                raise VerificationError(f"output {path} differs from the one in the receipt")
    return len(outputs)


def check_manifest(statement: Statement, path: Path) -> None:
    manifest = decode_manifest(path.read_bytes(), str(path))
    if digest.manifest_digest(manifest) != statement.predicate.manifest_sha256:
        raise VerificationError(f"the job ran with another manifest than {path}")


def check_inputs(statement: Statement, path: Path) -> None:
    """`path` is a folder, an archive or the job's only file."""
    tree = Tree(_Nowhere(), _LARGEST_INPUTS_MB)
    if path.is_dir():
        _add_folder(tree, path, "")
    else:
        with open(path, "rb") as file:
            if not archives.unpack(file, str(path), tree):
                tree.add_file(path.name, path.stat().st_size, archives.chunks_of(file), False)
    predicate = statement.predicate
    hashes = (digest.job_hash(predicate.manifest_sha256, tree.beneath(top)) for top in tree.tops())
    if predicate.job_hash not in hashes:
        raise VerificationError(
            f"the job ran on other inputs than {path}: a path, an execute bit or a content differs"
        )


class _Nowhere:
    size = 0

    def write(self, data: bytes) -> None:
        self.size += len(data)


def _add_folder(tree: Tree, folder: Path, prefix: str) -> None:
    for path in folder.iterdir():
        name, status = prefix + archives.decode_name(os.fsencode(path.name)), path.lstat()
        if stat.S_ISDIR(status.st_mode):
            tree.add_directory(name)
            _add_folder(tree, path, name + "/")
        elif stat.S_ISLNK(status.st_mode):
            tree.add_link(name, archives.decode_name(os.readlink(bytes(path))))
        elif stat.S_ISREG(status.st_mode):
            with open(path, "rb") as file:
                executable = bool(status.st_mode & stat.S_IXUSR)
                tree.add_file(name, status.st_size, archives.chunks_of(file), executable)
