"""Packs a job, and works out the `job_hash` that its receipt has to show."""

import io
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import msgspec

from sandrun.client.ignored import IgnoreRules
from sandrun.documents import decode_json
from sandrun.errors import BadRequestError
from sandrun.formats import digest
from sandrun.formats.bundle import Bundle
from sandrun.formats.local import add_path
from sandrun.formats.manifest import MANIFEST_FILE, manifest_of
from sandrun.formats.tree import UPLOAD_BYTES, clean_path, too_large

OnProgress = Callable[[int, int], None]
"""Is told the bytes sent, and their total."""

STDIN_FILE = ".sandrun-stdin"
_INLINE_STDIN_BYTES = 100_000
_UNPACKED_MB = 4096


class Packed(io.BytesIO):
    """A tar.gz that reports how much of it has been read."""

    on_progress: OnProgress | None = None
    size = 0

    def write(self, data: Any) -> int:
        self.size += len(data)
        if self.size > UPLOAD_BYTES:
            raise too_large()
        return super().write(data)

    def read(self, size: int | None = -1) -> bytes:
        if self.on_progress:
            self.on_progress(self.tell(), self.size)
        return super().read(size)


class Upload:
    """Each file is read once, so what is hashed is what is sent. Errors are BadRequestErrors."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        """`fields` are the manifest's. They go over those of a job.json."""
        self.fields = {key: value for key, value in fields.items() if value is not None}
        self._scratch = tempfile.TemporaryFile()  # noqa: SIM115
        self._bundle = Bundle(self._scratch, _UNPACKED_MB)
        self._tree = self._bundle.tree

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.close()

    def add_path(self, path: Path, leave_out: Sequence[Path] = ()) -> None:
        """Takes a folder, an archive, or a file that is to run. It comes before all else."""
        with _reading():
            path = path.resolve() if path.is_dir() else path
            if name := add_path(self._tree, path, IgnoreRules(path, leave_out).wants):
                self.fields.setdefault("entrypoint", name)
                return
        tops = list(self._tree.tops())
        if (stored := self._bundle.find(tops[-1] + MANIFEST_FILE)) is not None:
            self.fields = decode_json(stored, MANIFEST_FILE) | self.fields
        # As the server would, but before further files can make the lone folder one of several.
        named = clean_path(str(self.fields.get("entrypoint") or ""), "entrypoint")
        self._tree.enter(next((t for t in tops if self._tree.find_file(t + named)), tops[-1]))

    def add_file(self, name: str, content: str | bytes) -> None:
        data = content.encode() if isinstance(content, str) else content
        self._tree.add_file(name, len(data), [data], executable=False)

    def add_requirements(self, name: str) -> None:
        """`name` is a file of the upload, or else one on this machine."""
        path = Path(name)
        if str(path) in self._tree.entries:
            self.fields["requirements"] = str(path)
            return
        with _reading():
            self.add_file(path.name, path.read_bytes())
        self.fields["requirements"] = path.name

    def set_stdin(self, data: bytes) -> None:
        if len(data) <= _INLINE_STDIN_BYTES and data.isascii():
            self.fields |= {"stdin": data.decode(), "stdin_file": None}
        else:
            self.add_file(STDIN_FILE, data)
            self.fields |= {"stdin": None, "stdin_file": STDIN_FILE}

    def seal(self) -> tuple[Packed, bytes, str]:
        """Returns the archive, the manifest and the job's hash."""
        manifest, entries = manifest_of(self.fields), self._tree.entries.values()
        if not entries:
            raise BadRequestError("there is no file to upload")
        self._bundle.pack(packed := Packed())
        job_hash = digest.job_hash(digest.manifest_digest(manifest), entries)
        return packed, msgspec.json.encode(manifest), job_hash


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise BadRequestError(f"cannot read {error.filename}: {error.strerror}") from None
