"""Reads the documents that people write (manifests, settings) as their editors save them."""

import codecs
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from sandrun.errors import BadRequestError, SetupError, did_you_mean

S = TypeVar("S", bound=msgspec.Struct)

_DEPTH = 48

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # These documents begin with an ASCII character, so a zero byte gives unmarked UTF-16 away.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")


def decode_text(data: bytes, name: str) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32. A legacy code page is refused rather than guessed."""
    try:
        return data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadRequestError(
            f"{name} is not valid {error.encoding.upper()} in line {line}; save it as UTF-8"
        ) from None


def decode_json(data: bytes, name: str) -> dict[str, Any]:
    """Decodes a JSON object; `name` is what errors call the document."""
    text = decode_text(data, name)
    try:
        value = msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        cause = str(error).removeprefix("JSON is malformed: ")
        raise BadRequestError(f"{name} is not valid JSON: {cause}") from None
    if not isinstance(value, dict):
        raise BadRequestError(f"{name} must be a JSON object")
    return value


def check_depth(value: dict[str, Any], name: str) -> None:
    """What is stored, or passed on, has to be readable from deep within a stack too."""
    level: list[Any] = [value]
    for _ in range(_DEPTH):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        if not (
            level := [part for parts in inner for part in parts if isinstance(part, dict | list)]
        ):
            return
    raise BadRequestError(f"{name} is nested deeper than {_DEPTH} levels")


def read_toml(file: Path) -> dict[str, Any]:
    """Raises SetupError."""
    try:
        return tomllib.loads(decode_text(file.read_bytes(), str(file)))
    except OSError as error:
        raise SetupError(f"cannot read {file}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"{file} is not valid TOML: {error}") from None
    except BadRequestError as error:
        raise SetupError(error.message) from None


def convert(
    values: Mapping[str, Any],
    kind: type[S],
    noun: str,
    *,
    from_text: bool = False,
    also: Sequence[str] = (),
) -> S:
    """Builds a struct. An error names the key at fault, calling it a `noun`."""
    for key in values:
        if key not in kind.__struct_encode_fields__:
            hint = did_you_mean(key, [*kind.__struct_encode_fields__, *also])
            raise BadRequestError(f"unknown {noun} {key[:100]}{hint}", field=key[:100])
    try:
        return msgspec.convert(values, kind, strict=not from_text)
    except msgspec.ValidationError as error:
        problem, _, place = str(error).partition(" - at ")
        field = re.search(r"\$\.([^`]+)", place)
        problem = problem.replace("`", "").replace("Expected", "expected")
        if field is None:
            raise BadRequestError(problem) from None
        raise BadRequestError(f"{noun} {field[1]}: {problem}", field=field[1]) from None
