"""Turns an upload into a job that can run, or says why it can't. It may block: use a thread."""

import codecs
import os
from collections.abc import Iterable, Mapping

from msgspec import Struct
from msgspec.structs import replace

from sandrun.config import MB
from sandrun.environments.environment import Environment
from sandrun.environments.languages import LANGUAGES, SHELLS, language_of
from sandrun.errors import BadRequestError, TooLargeError, did_you_mean
from sandrun.jobs import archives, digest
from sandrun.jobs.inline import decode_request
from sandrun.jobs.manifest import (
    STDIN_BYTES,
    Allowance,
    Manifest,
    check_manifest_size,
    decode_manifest,
)
from sandrun.jobs.patterns import Selection
from sandrun.jobs.record import Order
from sandrun.jobs.tree import Tree, clean_path
from sandrun.sandbox.plan import Entry, Limits
from sandrun.storage.spool import Spool

USUAL_ENTRYPOINTS = ("main.py", "index.js", "run.sh")
MANIFEST_FILE = "job.json"
_HEAD_BYTES = 4096


class Part(Struct):
    """One file of a form, within the job's `upload` in the spool."""

    name: str
    start: int
    size: int = 0


class Submission(Struct, frozen=True):
    order: Order
    limits: Limits
    interpreter: str
    manifest_sha256: str
    job_hash: str


class Draft:
    """A job that is still being taken in. One `from_` method is called, once."""

    def __init__(
        self,
        job_id: str,
        spool: Spool,
        allowance: Allowance,
        environments: Mapping[str, Environment],
    ) -> None:
        self.id = job_id
        self.spool = spool
        self.accepted = False
        self._allowance = allowance
        self._environments = environments
        self._bundle = spool.writer(job_id, "inputs")
        self._tree = Tree(self._bundle, allowance.ceiling.storage_mb)

    def from_form(self, parts: list[Part], manifest_text: bytes | None) -> Submission:
        manifest = None if manifest_text is None else decode_manifest(manifest_text, "the manifest")
        if manifest is not None:
            self._tree.storage_mb = self._allowance.limits_for(manifest).storage_mb
        with self._bundle, open(self.spool.open(self.id, "upload"), "rb") as upload:
            if len(parts) != 1 or not archives.unpack(upload, parts[0].name, self._tree):
                for part in parts:
                    content = self.spool.chunks(self.id, "upload", part.start, part.size)
                    self._add_plain(part.name, part.size, content)
            self.spool.remove(self.id, "upload")
            return self._complete(manifest)

    def from_json(self, body: bytes) -> Submission:
        inline, manifest = decode_request(body)
        files = list((inline.files or {}).items())
        if inline.code is not None:
            manifest = manifest or Manifest()
            name = manifest.entrypoint or self._name_for_code(manifest)
            manifest = replace(manifest, entrypoint=name)
            files.append((name, inline.code))
        with self._bundle:
            for name, text in files:
                content = text.encode()
                self._add_plain(name, len(content), [content])
            return self._complete(manifest)

    def _name_for_code(self, manifest: Manifest) -> str:
        return LANGUAGES[self._available(manifest.interpreter or "python3", manifest)].main

    def _add_plain(self, name: str, size: int, content: Iterable[bytes]) -> None:
        if not name:
            raise BadRequestError("a file has no name; with curl, write -F files=@FILE")
        if clean_path(name, "file") in self._tree.entries:
            raise BadRequestError(f"the upload has two files named {name}")
        self._tree.add_file(name, size, content, executable=False)

    def _complete(self, manifest: Manifest | None) -> Submission:
        if manifest is None:
            manifest = self._manifest_in_tree()
        limits = self._allowance.limits_for(manifest)
        self._tree.check_fits(limits.storage_mb)
        self._environment(manifest)
        Selection.of(manifest.outputs or [])
        entrypoint, file = self._enter_at_entrypoint(manifest)
        interpreter, label = self._interpreter(manifest, entrypoint, file)

        entries = list(self._tree.entries.values())
        manifest_sha256 = digest.manifest_digest(manifest)
        job_hash = digest.job_hash(manifest_sha256, entries)
        if interpreter is None:  # a plain upload, or a zip from Windows, has no execute bits
            entries = [replace(e, executable=True) if e is file else e for e in entries]
        stdin = self._stdin(manifest)
        order = Order(replace(manifest, stdin=None), entrypoint, interpreter, entries, stdin)
        return Submission(order, limits, label, manifest_sha256, job_hash)

    def _read(self, file: Entry, most: int) -> bytes:
        return self.spool.read(self.id, "inputs", file.offset, min(file.size, most))

    def _manifest_in_tree(self) -> Manifest:
        for top in self._tree.tops():
            if file := self._tree.find_file(top + MANIFEST_FILE):
                check_manifest_size(file.size, MANIFEST_FILE)
                return decode_manifest(self._read(file, file.size), MANIFEST_FILE)
        return Manifest()

    def _enter_at_entrypoint(self, manifest: Manifest) -> tuple[str, Entry]:
        named = manifest.entrypoint and clean_path(manifest.entrypoint, "entrypoint")
        for top in self._tree.tops():
            for path in USUAL_ENTRYPOINTS if named is None else [named]:
                if self._tree.find_file(top + path):
                    self._tree.enter(top)
                    return path, self._file(path, "entrypoint")
        if named is None:
            usual = ", ".join(USUAL_ENTRYPOINTS)
            raise self._missing(
                f"name an entrypoint in the manifest: the upload has none of {usual}"
            )
        return named, self._file(named, "entrypoint")

    def _file(self, path: str, field: str) -> Entry:
        if file := self._tree.find_file(path):
            return file
        hint = did_you_mean(path, self._paths()[:200])
        raise self._missing(f"{field} {path} is not a file of the upload{hint}")

    def _paths(self) -> list[str]:
        return [path for path, entry in self._tree.entries.items() if entry.kind != "directory"]

    def _missing(self, message: str) -> BadRequestError:
        paths = self._paths()
        listing = ", ".join(paths[:20]) + (", ..." if len(paths) > 20 else "")
        return BadRequestError(message, details=f"The upload holds {listing or 'no files'}.")

    def _environment(self, manifest: Manifest) -> Environment:
        if manifest.environment not in self._environments:
            raise BadRequestError(
                f"there is no environment {manifest.environment} here; "
                f"this host has {', '.join(self._environments)}"
            )
        return self._environments[manifest.environment]

    def _available(self, interpreter: str, manifest: Manifest) -> str:
        installed = self._environment(manifest).interpreters
        if interpreter not in installed:
            raise BadRequestError(
                f"interpreter {interpreter} is not available; this host has {', '.join(installed)}"
            )
        return interpreter

    def _interpreter(self, manifest: Manifest, path: str, file: Entry) -> tuple[str | None, str]:
        """Returns the interpreter, or None to execute the file, and what to report as it."""
        if name := manifest.interpreter or language_of(path):
            if name in SHELLS:
                _check_script(path, self._read(file, _HEAD_BYTES))
            return self._available(name, manifest), name
        head = self._read(file, _HEAD_BYTES)
        if head.startswith(b"\x7fELF"):
            return None, "elf"
        if not head.removeprefix(codecs.BOM_UTF8).startswith(b"#!"):
            raise BadRequestError(
                f"name an interpreter for {path}: its extension implies none, and it is neither "
                "an ELF program nor a script that begins with #!"
            )
        _check_script(path, head)
        words = head[2:256].partition(b"\n")[0].decode(errors="replace").split()
        programs = (os.path.basename(word) for word in words if not word.startswith("-"))
        return None, next((program for program in programs if program != "env"), "sh")

    def _stdin(self, manifest: Manifest) -> tuple[int, int]:
        text = (manifest.stdin or "").encode()
        offset, size = self._bundle.size, len(text)
        if manifest.stdin_file is not None:
            file = self._file(clean_path(manifest.stdin_file, "stdin_file"), "stdin_file")
            offset, size = file.offset, file.size
        if size > STDIN_BYTES:
            raise TooLargeError(f"stdin is over the limit of {STDIN_BYTES // MB} MB")
        self._bundle.write(text)
        return offset, size


def _check_script(path: str, head: bytes) -> None:
    """A shell, or the kernel, would stumble over these with a baffling message."""
    if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise BadRequestError(f"{path} begins with a byte order mark; save it as UTF-8 without BOM")
    if head.partition(b"\n")[0].endswith(b"\r"):
        raise BadRequestError(f"{path} has Windows (CRLF) line ends; save it with LF line ends")
