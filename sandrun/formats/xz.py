"""Reads xz within a bound on memory, which `lzma.open` has no way to set."""

import io
import lzma
from typing import IO, Any

from sandrun.config import MB
from sandrun.errors import TooLargeError

_MEMORY_MB = 80  # `xz -9` needs 65
_CHUNK = 1 << 16


class _Reader(io.RawIOBase):
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._rewind()

    def _rewind(self) -> None:
        self._file.seek(0)
        self._at = 0
        self._stream = lzma.LZMADecompressor(memlimit=_MEMORY_MB * MB)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def seek(self, position: int, whence: int = 0) -> int:
        if position < self._at:
            self._rewind()
        while self._at < position and self.read(min(position - self._at, _CHUNK)):
            pass
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data:
            if self._stream.eof:  # another may follow, behind zeros
                packed = self._stream.unused_data.lstrip(b"\0")
                while not packed and (more := self._file.read(_CHUNK)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return 0
                self._stream = lzma.LZMADecompressor(memlimit=_MEMORY_MB * MB)
            elif not self._stream.needs_input:
                packed = b""
            elif not (packed := self._file.read(_CHUNK)):
                raise EOFError("it ends in the middle")
            data = self._inflate(packed, len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def _inflate(self, packed: bytes, most: int) -> bytes:
        try:
            return self._stream.decompress(packed, most)
        except lzma.LZMAError as error:
            if "Memory usage limit" in str(error):
                raise TooLargeError(
                    f"unpacking this xz takes over {_MEMORY_MB} MB of memory; use `xz -9` or less"
                ) from None
            raise


def open_xz(file: IO[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Reader(file))
