"""Reads a tar or a zip into a Tree. The content decides the format, never the name."""

import bz2
import gzip
import lzma
import stat
import struct
import tarfile
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, cast

from sandrun.config import MB
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.formats.tree import FILES, PATH_BYTES, Tree
from sandrun.formats.xz import open_xz

_CHUNK = 1 << 18
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": open_xz,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_UNREADABLE = {b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf\x27\x1c": "7z", b"Rar!\x1a\x07": "RAR"}
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    IndexError,
    OSError,
    OverflowError,
    RecursionError,
    RuntimeError,
    ValueError,
)

# The libraries read headers into memory whole, however large these claim to be.
_TAR_HEADER_BYTES = 1 << 16
_TAR_GLOBAL_FIELDS = 100
_ZIP_DIRECTORY_BYTES = 4 * MB
_ALL_TAR_HEADERS_BYTES = 6 * 1024 * FILES


def unpack(file: IO[bytes], name: str, tree: Tree) -> bool:
    """Returns False, having added nothing, if `file` is no archive."""
    head = file.read(tarfile.BLOCKSIZE)
    file.seek(0)
    try:
        if _is_tar(head):
            _unpack_tar(file, tree)
        elif head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            _unpack_zip(file, tree)
        elif opener := next((o for m, o in _COMPRESSIONS.items() if head.startswith(m)), None):
            with opener(file) as inflated:
                if not _is_tar(inflated.read(tarfile.BLOCKSIZE)):
                    raise BadRequestError(f"{name} is compressed, but what it holds is no tar")
                inflated.seek(0)
                _unpack_tar(inflated, tree)
        elif kind := next((k for m, k in _UNREADABLE.items() if head.startswith(m)), None):
            raise BadRequestError(f"{name} is {kind}; send a tar (gzip, bzip2, xz) or a zip")
        else:
            return False
    except _DAMAGE as error:
        raise BadRequestError(f"{name} is damaged or cut short", details=str(error)[:200]) from None
    return True


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    while chunk := file.read(_CHUNK):
        yield chunk


def decode_name(raw: bytes, code_pages: tuple[str, ...] = ("cp1252", "cp437")) -> str:
    """UTF-8, or else the first code page in which the name is made of Latin letters."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        readings = [raw.decode(page, "replace") for page in (*code_pages, "cp850")]
    for name in readings:
        if all(c.isascii() or unicodedata.name(c, "").startswith("LATIN") for c in name):
            return name
    return raw.decode("cp437")  # which tells all bytes apart


class _Rationed:
    """A file of which only so much may be read, and only so far."""

    def __init__(self, file: IO[bytes], end: int, refusal: Exception) -> None:
        self.ration: int | None = None
        self.last_read = b""
        self.tell, self.seekable = file.tell, file.seekable
        self._file = file
        self._end = end
        self._refusal = refusal

    def read(self, size: int = -1) -> bytes:
        if self.ration is not None:
            size = self.ration + 1 if size < 0 else min(size, self.ration + 1)
        self.last_read = self._file.read(size)
        if self.ration is not None:
            self.ration -= len(self.last_read)
            if self.ration < 0:
                raise self._refusal
        self._check(self.tell())
        return self.last_read

    def seek(self, position: int, whence: int = 0) -> int:
        self._check(position)
        return self._file.seek(position, whence)

    def _check(self, position: int) -> None:
        if position > self._end:
            raise TooLargeError("unpacked, the upload is over the storage_mb limit")


def _is_tar(block: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(block, "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return block == bytes(tarfile.BLOCKSIZE)  # an empty archive
    return True


def _unpack_tar(file: IO[bytes], tree: Tree) -> None:
    refusal = TooLargeError(f"a tar header is over the limit of {_TAR_HEADER_BYTES:,} bytes")
    source = _Rationed(file, tree.storage_mb * MB + _ALL_TAR_HEADERS_BYTES, refusal)
    source.ration = _TAR_HEADER_BYTES
    with tarfile.TarFile(fileobj=cast(IO[bytes], source), encoding="utf-8") as tar:
        while member := tar.next():
            if len(tar.pax_headers) > _TAR_GLOBAL_FIELDS:
                raise refusal
            if member.size < 0 or tar.offset <= member.offset:
                raise ValueError("a member's size is negative")
            source.ration = None
            _add_tar_member(tar, member, tree)
            vars(tar)["members"].clear()
            source.ration = _TAR_HEADER_BYTES
    # tarfile takes a broken header for the end, and a checksum is only checked once it is reached.
    if source.last_read != bytes(tarfile.BLOCKSIZE):
        raise EOFError("the archive has no proper end")
    source.ration = None
    while source.read(_CHUNK):
        pass


def _add_tar_member(tar: tarfile.TarFile, member: tarfile.TarInfo, tree: Tree) -> None:
    name, target = (
        decode_name(text.encode(errors="surrogateescape"))
        for text in (member.name, member.linkname)
    )
    if member.isdir():
        tree.add_directory(name)
    elif member.issym():
        tree.add_link(name, target)
    elif member.islnk():
        tree.add_copy(name, target)
    elif member.isreg() and (content := tar.extractfile(member)):
        tree.add_file(name, member.size, chunks_of(content), bool(member.mode & stat.S_IXUSR))
    else:
        raise _special(name)


def _unpack_zip(file: IO[bytes], tree: Tree) -> None:
    refusal = TooLargeError(f"the zip's index is too large; the limit is {FILES:,} files")
    source = _Rationed(file, 2**63, refusal)
    source.ration = _ZIP_DIRECTORY_BYTES
    with zipfile.ZipFile(cast(IO[bytes], source)) as archive:
        source.ration = None
        for member in archive.infolist():
            _add_zip_member(archive, member, tree)


def _add_zip_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, tree: Tree) -> None:
    name, mode = _zip_name(member), member.external_attr >> 16
    if name.endswith(("/", "\\")) or stat.S_ISDIR(mode):
        return tree.add_directory(name)
    if member.flag_bits & 1:
        raise BadRequestError(f"member {name} is encrypted; send a zip without a password")
    # zipfile inflates the other methods without a bound on memory.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise BadRequestError(f"member {name} isn't compressed with Deflate; zip it with that")
    if stat.S_IFMT(mode) not in (0, stat.S_IFREG, stat.S_IFLNK):
        raise _special(name)
    with archive.open(member) as content:
        if stat.S_ISLNK(mode):
            return tree.add_link(name, decode_name(content.read(PATH_BYTES + 1)))
        return tree.add_file(name, member.file_size, chunks_of(content), bool(mode & stat.S_IXUSR))


def _zip_name(member: zipfile.ZipInfo) -> str:
    if member.flag_bits & 0x800:  # marked as UTF-8
        return member.orig_filename
    raw, extra = member.orig_filename.encode("cp437"), member.extra
    while len(extra) >= 4:
        tag, size = struct.unpack_from("<HH", extra)
        # Info-ZIP's Unicode path: a version, the checksum of the plain name, the name in UTF-8.
        if tag == 0x7075 and size > 5 and extra[4:9] == struct.pack("<BL", 1, zlib.crc32(raw)):
            return decode_name(extra[9 : 4 + size])
        extra = extra[4 + size :]
    return decode_name(raw, ("cp437", "cp1252"))


def _special(name: str) -> BadRequestError:
    return BadRequestError(f"member {name} is a device, a FIFO or a socket; leave it out")
