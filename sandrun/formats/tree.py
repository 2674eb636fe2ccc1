"""A job's inputs as an index in memory, with all their content in one bundle.

Nothing is unpacked on the host. The job's own process lays the files out, inside its sandbox.
"""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Protocol

from msgspec.structs import replace

from sandrun.config import MB
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.formats.entry import Entry

UPLOAD_BYTES = 100 * MB
FILES = 10_000
DEPTH = 64
PATH_BYTES = 1024
_NAME_BYTES = 255
_PAGE = 4096
_LINK_HOPS = 40


class Bundle(Protocol):
    size: int

    def write(self, data: bytes) -> None: ...


def clean_path(name: str, what: str = "member") -> str:
    """Returns a relative path in Unicode form C, with slashes. The tree's top is ""."""
    path = unicodedata.normalize("NFC", name).replace("\\", "/")
    parts = [part for part in path.split("/") if part not in ("", ".")]
    label = f"{what} {name[:200]}"
    if re.match("/|[A-Za-z]:/", path) or ".." in parts:
        raise BadRequestError(f"{label} leaves the job's folder; use a relative path without ..")
    if "\0" in path:
        raise BadRequestError(f"{what} {name[:200]!r} has a NUL character in its name")
    if len(parts) > DEPTH:
        raise BadRequestError(f"{label} lies deeper than the limit of {DEPTH} levels")
    if len(path.encode()) > PATH_BYTES or any(len(p.encode()) > _NAME_BYTES for p in parts):
        raise BadRequestError(
            f"{label} is too long: a name has {_NAME_BYTES} bytes at most, a path {PATH_BYTES}"
        )
    return "/".join(parts)


def _is_litter(path: str) -> bool:
    """What macOS adds to an archive."""
    parts = path.split("/")
    return "__MACOSX" in parts or parts[-1].startswith("._") or parts[-1] == ".DS_Store"


def _pages(size: int) -> int:
    return -(-size // _PAGE) * _PAGE


class Tree:
    """Each `add_` raises BadRequestError or TooLargeError, naming the member or the limit."""

    def __init__(self, bundle: Bundle, storage_mb: int) -> None:
        self.entries: dict[str, Entry] = {}
        """A directory comes before what it holds."""

        self.storage_mb = storage_mb
        self._bundle = bundle
        self._spellings: dict[str, str] = {}
        self._stored = self._files = self._directories = self._members = 0

    def add_file(self, name: str, size: int, content: Iterable[bytes], executable: bool) -> None:
        if (path := self._admit(name)) is None:
            return
        self._claim(size)
        offset, digest = self._bundle.size, hashlib.sha256()
        for chunk in content:
            digest.update(chunk)
            self._bundle.write(chunk)
        if self._bundle.size - offset != size:
            raise BadRequestError(f"member {name} is damaged: it is not of the size it states")
        self._put(Entry(path, "file", offset, size, executable, sha256=digest.hexdigest()), name)

    def add_copy(self, name: str, original: str) -> None:
        """For a hard link."""
        if (path := self._admit(name)) is None:
            return
        entry = self.entries.get(clean_path(original, f"member {name}: its link to"))
        if entry is None or entry.kind == "directory":
            raise BadRequestError(f"member {name} links to {original}, which isn't in the upload")
        self._claim(entry.size)
        self._put(replace(entry, path=path), name)

    def add_link(self, name: str, target: str) -> None:
        if (path := self._admit(name)) is None:
            return
        target = unicodedata.normalize("NFC", target)
        if not target or "\0" in target or len(target.encode()) > PATH_BYTES:
            raise BadRequestError(f"member {name} is a link without a usable target")
        digest = hashlib.sha256(target.encode()).hexdigest()
        self._put(Entry(path, "link", target=target, sha256=digest), name)

    def add_directory(self, name: str) -> None:
        if path := self._admit(name):
            self._make_directory(path, name)

    def _admit(self, name: str) -> str | None:
        self._members += 1
        if self._members > 4 * FILES:  # with folders, repeats and macOS's twin of each
            raise too_many("files")
        path = clean_path(name)
        return None if _is_litter(path) else path

    def _claim(self, size: int) -> None:
        self._stored += _pages(size)
        self.check_fits(self.storage_mb)

    def check_fits(self, storage_mb: int) -> None:
        if self._stored > storage_mb * MB:
            raise TooLargeError(
                f"unpacked, the upload is over the storage_mb limit of {storage_mb} MB",
                details=f"Each file takes a multiple of {_PAGE} bytes.",
            )

    def _put(self, entry: Entry, name: str) -> None:
        """As in tar, a later member replaces an earlier one of the same name."""
        if not entry.path:
            raise BadRequestError("a file of the upload has no name")
        self._make_directory(entry.path.rpartition("/")[0], name)
        spelling = name.removeprefix("./")
        earlier = self.entries.get(entry.path)
        if earlier is None:
            self._files += 1
        elif earlier.kind == "directory" or self._spellings[entry.path] != spelling:
            raise BadRequestError(f"member {name} has the same path as another one")
        if self._files > FILES:
            raise too_many("files")
        self.entries[entry.path] = entry
        self._spellings[entry.path] = spelling

    def _make_directory(self, path: str, name: str) -> None:
        if not path:
            return
        if (earlier := self.entries.get(path)) is None:
            self._make_directory(path.rpartition("/")[0], name)
            self.entries[path] = Entry(path, "directory")
            self._directories += 1
            if self._directories > FILES:
                raise too_many("folders")
        elif earlier.kind != "directory":
            raise BadRequestError(f"member {name} needs a folder {path}, which is a {earlier.kind}")

    def tops(self) -> Iterator[str]:
        """Yields "", then "a/" if a is all that the top holds, then "a/b/", and so on."""
        yield ""
        for count, (path, entry) in enumerate(self.entries.items(), 1):
            inside = sum(other.startswith(path + "/") for other in self.entries)
            if entry.kind != "directory" or count + inside != len(self.entries):
                return
            yield path + "/"

    def beneath(self, top: str) -> list[Entry]:
        """The entries under one of `tops`, with paths relative to it."""
        inside = (entry for path, entry in self.entries.items() if path.startswith(top))
        return [replace(entry, path=entry.path.removeprefix(top)) for entry in inside]

    def enter(self, top: str) -> None:
        """Makes one of `tops` the top, and checks that no link leads out of it."""
        if top:
            self.entries = {entry.path: entry for entry in self.beneath(top)}
        ends: dict[str, list[str]] = {}
        for entry in self.entries.values():
            if entry.kind == "link":
                self._follow([], entry.path, ends, 0)

    def find_file(self, path: str) -> Entry | None:
        """Follows links as the kernel would."""
        entry = self.entries.get("/".join(self._follow([], path, {}, 0)))
        return entry if entry is not None and entry.kind == "file" else None

    def _follow(self, at: list[str], path: str, ends: dict[str, list[str]], hops: int) -> list[str]:
        """Walks `path` from `at`. `ends` remembers where links lead, which keeps this linear."""
        at = at.copy()
        for part in path.split("/"):
            if part == "..":
                at.pop()
            elif part not in ("", "."):
                at.append(part)
                entry = self.entries.get("/".join(at)) if len(at) <= DEPTH else None
                if entry is not None and entry.kind == "link":
                    at = self._end_of(entry, ends, hops + 1).copy()
        return at

    def _end_of(self, link: Entry, ends: dict[str, list[str]], hops: int) -> list[str]:
        if hops > _LINK_HOPS:
            raise BadRequestError(f"member {link.path} is part of a loop of links")
        if link.path not in ends:
            leaves = BadRequestError(f"member {link.path} links to {link.target}, outside the job")
            if link.target.startswith("/"):
                raise leaves
            try:
                ends[link.path] = self._follow(link.path.split("/")[:-1], link.target, ends, hops)
            except IndexError:
                raise leaves from None
        return ends[link.path]


def too_large() -> TooLargeError:
    return TooLargeError(f"the upload is over the limit of {UPLOAD_BYTES // MB} MB")


def too_many(what: str) -> TooLargeError:
    return TooLargeError(f"the upload is over the limit of {FILES:,} {what}")
