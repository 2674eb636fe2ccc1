"""Reads what a GGUF file's header says of a model's size.

The `gguf` package needs NumPy, and seconds for the vocabulary, which this skips.
"""

import os
import struct
from typing import BinaryIO

from msgspec import Struct

from sandrun.config import MB
from sandrun.errors import BadRequestError

_NUMBERS = {
    0: "B",
    1: "b",
    2: "H",
    3: "h",
    4: "I",
    5: "i",
    6: "f",
    7: "?",
    10: "Q",
    11: "q",
    12: "d",
}
_STRING, _ARRAY = 8, 9
_HEADER_BYTES, _KEYS, _STRINGS = 256 * MB, 100_000, 4_000_000
_SHORT = 4096

Value = int | float | str | None


class Header(Struct, frozen=True):
    layers: int
    width: int
    context_length: int
    vocabulary: int
    cache_bytes_per_token: int
    embedding: bool
    pools: bool
    parts: int


class _Reader:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._left = min(os.fstat(file.fileno()).st_size, _HEADER_BYTES)
        self._strings_left = _STRINGS

    def take(self, size: int) -> bytes:
        """What is long is passed over."""
        self._left -= size
        if self._left < 0:
            raise ValueError("its header is cut short or damaged")
        if size <= 8 * _SHORT:
            return self._file.read(size)
        self._file.seek(size, os.SEEK_CUR)
        return b""

    def number(self, code: str) -> int:
        value: int = struct.unpack(f"<{code}", self.take(struct.calcsize(code)))[0]
        return value

    def text(self) -> str:
        return self.take(self.number("Q")).decode(errors="replace")

    def value(self, kind: int) -> Value:
        """Of a list of strings its length. Of numbers, which go by layer, the largest."""
        if kind != _ARRAY:
            return self.text() if kind == _STRING else self.number(_NUMBERS[kind])
        kind, count = self.number("I"), self.number("Q")
        if kind != _STRING:
            packed = self.take(count * struct.calcsize(_NUMBERS[kind]))
            return max(
                (n for (n,) in struct.iter_unpack(f"<{_NUMBERS[kind]}", packed)), default=None
            )
        self._strings_left -= count
        if self._strings_left < 0:
            raise ValueError("its header is damaged")
        for _ in range(count):
            self.take(self.number("Q"))
        return count


def read_header(file: BinaryIO, name: str) -> Header:
    """It blocks. Raises BadRequestError."""
    reader = _Reader(file)
    try:
        if (start := reader.take(4)) != b"GGUF":
            raise ValueError(
                "it is a Git LFS pointer" if start == b"vers" else "it begins otherwise"
            )
        if (version := reader.number("I")) not in (2, 3):
            raise ValueError(f"its version, {version}, is unknown")
        _, count = reader.number("Q"), reader.number("Q")
        fields = {reader.text(): reader.value(reader.number("I")) for _ in range(min(count, _KEYS))}
        return _header(fields)
    except (ValueError, KeyError, struct.error) as error:
        cause = error if isinstance(error, ValueError) else "its header is damaged"
        raise BadRequestError(f"{name} is not a GGUF model: {cause}") from None


def _header(fields: dict[str, Value]) -> Header:
    architecture = fields.get("general.architecture")

    def count(key: str, otherwise: int = 0) -> int:
        value = fields.get(key.format(architecture))
        return value if isinstance(value, int) and 0 < value < 2**31 else otherwise

    layers, width = count("{}.block_count"), count("{}.embedding_length")
    if not layers:
        raise ValueError("it names no layers, so it may be an adapter, a projector or a later part")
    heads = count("{}.attention.head_count", 1)
    head_sizes = sum(
        count(f"{{}}.attention.{side}_length", width // heads) for side in ("key", "value")
    )
    causal = fields.get(f"{architecture}.attention.causal", True)
    return Header(
        layers=layers,
        width=width,
        context_length=count("{}.context_length", 2048),
        vocabulary=count("tokenizer.ggml.tokens"),
        cache_bytes_per_token=2 * layers * count("{}.attention.head_count_kv", heads) * head_sizes,
        embedding=not causal or count("{}.pooling_type") > 0,
        pools=count("{}.pooling_type") > 0,
        parts=count("split.count", 1),
    )
