"""Turns an upload into a job that can run, or says why it can't. It may block: use a thread."""

import hashlib
import io
from collections.abc import Container, Iterable, Mapping

from msgspec import Struct
from msgspec.structs import replace

from sandrun.config import MB
from sandrun.environments.catalogue import PYTHON
from sandrun.environments.menu import Menu
from sandrun.environments.packages.recipe import Recipe, read_requirements
from sandrun.errors import BadRequestError, TooLargeError, did_you_mean
from sandrun.formats import archives, digest
from sandrun.formats.entry import Entry
from sandrun.formats.manifest import (
    MANIFEST_FILE,
    STDIN_BYTES,
    GpuNeeds,
    Manifest,
    check_manifest_size,
    decode_manifest,
)
from sandrun.formats.tree import Tree, clean_path
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.entrypoint import HEAD_BYTES, choose_interpreter
from sandrun.jobs.inline import decode_request
from sandrun.jobs.patterns import Selection
from sandrun.jobs.record import CaseOrder, Order
from sandrun.jobs.verdicts import Expected
from sandrun.sandbox.plan import Limits
from sandrun.storage.spool import Spool

_REQUIREMENTS_BYTES = 4 * MB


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
    recipe: Recipe | None
    gpu_needs: GpuNeeds | None
    case_names: list[str]


class Draft:
    """A job that is still being taken in. One `from_` method is called, once."""

    def __init__(
        self,
        job_id: str,
        spool: Spool,
        allowance: Allowance,
        menu: Menu,
    ) -> None:
        self.id = job_id
        self.spool = spool
        self.accepted = False
        self._allowance = allowance
        self._menu = menu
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
            return self._complete(manifest, hashlib.sha256(manifest_text or b"{}").hexdigest())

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

    def from_files(
        self,
        manifest: Manifest,
        files: Mapping[str, bytes],
        archive: bytes | None = None,
        executable: Container[str] = (),
    ) -> Submission:
        """For jobs that the service puts together. `files` go over those of the archive."""
        with self._bundle:
            if archive is not None:
                archives.unpack(io.BytesIO(archive), "the archive", self._tree)
            for name, content in files.items():
                self._tree.add_file(name, len(content), [content], name in executable)
            return self._complete(manifest)

    def _name_for_code(self, manifest: Manifest) -> str:
        return self._menu.toolchain(manifest.interpreter or PYTHON).language.main

    def _add_plain(self, name: str, size: int, content: Iterable[bytes]) -> None:
        if not name:
            raise BadRequestError("a file has no name; with curl, write -F files=@FILE")
        if clean_path(name, "file") in self._tree.entries:
            raise BadRequestError(f"the upload has two files named {name}")
        self._tree.add_file(name, size, content, executable=False)

    def _complete(self, manifest: Manifest | None, sha256_as_sent: str = "") -> Submission:
        if manifest is None:
            manifest = self._manifest_in_tree()
        limits = self._allowance.limits_for(manifest)
        self._tree.check_fits(limits.storage_mb)
        self._menu.check_environment(manifest.environment)
        self._allowance.check_network(manifest)
        self._allowance.check_replicas(manifest)
        gpu_needs = self._allowance.gpu_for(manifest, self._menu.gpu_models)
        Selection.of(manifest.outputs or [])
        entrypoint, file = self._enter_at_entrypoint(manifest)
        head = self._read(file, HEAD_BYTES)
        interpreter, label = choose_interpreter(self._menu, manifest, entrypoint, head)
        recipe = self._recipe(manifest)

        entries = list(self._tree.entries.values())
        manifest_sha256 = digest.manifest_digest(manifest)
        job_hash = digest.job_hash(manifest_sha256, entries)
        if interpreter is None:  # a plain upload, or a zip from Windows, has no execute bits
            entries = [replace(e, executable=True) if e is file else e for e in entries]
        if manifest.cases:
            entries = _without_answers(entries, sha256_as_sent, self._tree.find_file(MANIFEST_FILE))
        stdin = self._stdin(manifest)
        order = Order(
            replace(manifest, stdin=None, cases=None),
            entrypoint,
            interpreter,
            entries,
            stdin,
            self._cases(manifest, stdin),
            self._allowance.ceiling if manifest.cases else None,
        )
        names = [case.name or str(number) for number, case in enumerate(manifest.cases or (), 1)]
        return Submission(order, limits, label, manifest_sha256, job_hash, recipe, gpu_needs, names)

    def _append(self, content: bytes) -> tuple[int, int]:
        offset = self._bundle.size
        self._bundle.write(content)
        return offset, len(content)

    def _cases(self, manifest: Manifest, stdin: tuple[int, int]) -> list[CaseOrder]:
        return [
            CaseOrder(
                manifest.args if case.args is None else case.args,
                stdin if case.stdin is None else self._append(case.stdin.encode()),
                None if case.expected_stdout is None else Expected.of(case.expected_stdout),
            )
            for case in manifest.cases or ()
        ]

    def _recipe(self, manifest: Manifest) -> Recipe | None:
        if manifest.requirements is None:
            return None
        source = clean_path(manifest.requirements, "requirements")
        self._file(source, "requirements")
        room = _REQUIREMENTS_BYTES

        def read(path: str) -> bytes | None:
            nonlocal room
            if (file := self._tree.find_file(path)) is None:
                return None
            if (room := room - file.size) < 0:
                raise TooLargeError(
                    f"with {path}, the requirements are over the limit of "
                    f"{_REQUIREMENTS_BYTES // MB} MB"
                )
            return self._read(file, file.size)

        installer, files = read_requirements(source, read)
        entries = [
            Entry(name, "file", *self._append(content), sha256=hashlib.sha256(content).hexdigest())
            for name, content in files.items()
        ]
        return Recipe(installer, entries) if entries else None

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
            for path in self._menu.usual_entrypoints if named is None else [named]:
                if self._tree.find_file(top + path):
                    self._tree.enter(top)
                    return path, self._file(path, "entrypoint")
        if named is None:
            usual = ", ".join(self._menu.usual_entrypoints)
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

    def _stdin(self, manifest: Manifest) -> tuple[int, int]:
        offset, size = self._append((manifest.stdin or "").encode())
        if manifest.stdin_file is not None:
            file = self._file(clean_path(manifest.stdin_file, "stdin_file"), "stdin_file")
            offset, size = file.offset, file.size
        if size > STDIN_BYTES:
            raise TooLargeError(f"stdin is over the limit of {STDIN_BYTES // MB} MB")
        return offset, size


def _without_answers(entries: list[Entry], sha256_as_sent: str, file: Entry | None) -> list[Entry]:
    """Leaves out the manifest under any name, since it holds what the cases are to print."""
    hidden = {sha256_as_sent, file.sha256 if file and file.size else ""}
    return [entry for entry in entries if entry.kind != "file" or entry.sha256 not in hidden]
