"""A tree whose content is at hand, to be read and to be packed."""

import tarfile
from typing import IO

from sandrun.formats.entry import Entry
from sandrun.formats.tree import Tree

_TAR_TYPES = {"file": tarfile.REGTYPE, "directory": tarfile.DIRTYPE, "link": tarfile.SYMTYPE}


class Bundle:
    def __init__(self, file: IO[bytes], storage_mb: int) -> None:
        """`file` is empty, and for this to fill."""
        self.size = 0
        self.tree = Tree(self, storage_mb)
        self._file = file

    def write(self, data: bytes) -> None:
        self._file.seek(self.size)
        self.size += self._file.write(data)

    def read(self, entry: Entry) -> bytes:
        self._file.seek(entry.offset)
        return self._file.read(entry.size)

    def find(self, path: str) -> bytes | None:
        entry = self.tree.find_file(path)
        return None if entry is None else self.read(entry)

    def pack(self, target: IO[bytes]) -> None:
        """As tar.gz."""
        with tarfile.open(fileobj=target, mode="w:gz", compresslevel=3) as tar:
            for entry in self.tree.entries.values():
                member = tarfile.TarInfo(entry.path)
                member.type, member.size = _TAR_TYPES[entry.kind], entry.size
                member.linkname, member.mode = entry.target, 0o755 if entry.executable else 0o644
                self._file.seek(entry.offset)
                tar.addfile(member, self._file)
