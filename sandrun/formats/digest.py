"""`job_hash`: names a job by what it is, however it was packed. See docs/receipts.md."""

import hashlib
import json
from collections.abc import Iterable

import msgspec

from sandrun.formats.entry import Entry
from sandrun.formats.manifest import Manifest


def _sha256(value: object) -> str:
    canonical = json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def manifest_digest(manifest: Manifest) -> str:
    """Covers the fields that differ from their defaults. 5.0 is written as 5."""
    fields = msgspec.to_builtins(manifest)
    if manifest.environment == Manifest().environment:  # msgspec compares texts by identity
        fields.pop("environment", None)
    return _sha256(_whole(fields))


def _whole(value: object) -> object:
    if isinstance(value, dict):
        return {key: _whole(inner) for key, inner in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value


def job_hash(manifest_sha256: str, entries: Iterable[Entry]) -> str:
    files = sorted(
        [entry.path, "executable" if entry.executable else entry.kind, entry.sha256]
        for entry in entries
        if entry.kind != "directory"
    )
    return _sha256({"files": files, "manifest": manifest_sha256})
