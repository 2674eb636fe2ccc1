"""A module's module.json, and the values that it takes."""

import difflib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from sandrun.documents import convert, decode_json
from sandrun.errors import BadRequestError, did_you_mean

FILE = "module.json"
HIDDEN = "********"
_DEFINITION_BYTES = 1 << 18
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}

Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}\Z")]
Line = Annotated[str, Meta(min_length=1, max_length=200)]
Kind = Literal["text", "number", "integer", "boolean", "secret", "json"]

_KINDS: dict[Kind, tuple[str, Callable[[Any], bool]]] = {
    "text": ("text", lambda value: isinstance(value, str)),
    "secret": ("text", lambda value: isinstance(value, str)),
    "number": (
        "a number",
        lambda value: type(value) is int or (type(value) is float and math.isfinite(value)),
    ),
    "integer": (
        "a whole number",
        lambda value: type(value) is int or (type(value) is float and value.is_integer()),
    ),
    "boolean": ("true or false", lambda value: isinstance(value, bool)),
    "json": ("JSON", lambda _: True),
}


class Field(Struct):
    id: Name
    type: Kind = "text"
    required: bool = False
    default: Any = None
    description: str = ""

    def take(self, value: Any, noun: str) -> Any:
        wanted, fits = _KINDS[self.type]
        if not fits(value):
            raise BadRequestError(f"{noun} {self.id} must be {wanted}", field=self.id)
        return int(value) if self.type == "integer" else value


class Definition(Struct):
    id: Name
    name: Line
    version: Line
    description: str = ""
    entrypoint: Line = "main.py"
    inputs: Annotated[list[Field], Meta(max_length=200)] = []
    settings: Annotated[list[Field], Meta(max_length=200)] = []
    capabilities: list[Literal["proxy", "browser"]] = []
    has_requirements: bool = False


def read_definition(content: bytes) -> Definition:
    """Keys that other tools put into it are passed over, unless one looks like a slip."""
    if len(content) > _DEFINITION_BYTES:
        raise BadRequestError(f"{FILE} is over the limit of {_DEFINITION_BYTES:,} bytes")
    fields, known = decode_json(content, FILE), Definition.__struct_fields__
    for key in fields.keys() - set(known):
        if close := difflib.get_close_matches(key[:100], set(known) - fields.keys(), 1, 0.8):
            raise BadRequestError(
                f"{FILE} has an unknown field {key[:100]}; did you mean {close[0]}?"
            )
    try:
        definition = convert(
            {k: v for k, v in fields.items() if k in known and v is not None}, Definition, "field"
        )
        for noun, group in (("input", definition.inputs), ("setting", definition.settings)):
            if len({field.id for field in group}) < len(group):
                raise BadRequestError(f"two {noun}s have the same id")
            for field in group:
                if field.default is not None:
                    field.take(field.default, f"the default of {noun}")
    except BadRequestError as error:
        raise BadRequestError(f"{FILE}: {error.message}") from None
    return definition


def values_for(fields: Sequence[Field], given: Mapping[str, Any], noun: str) -> dict[str, Any]:
    """With the defaults. Null counts as not given."""
    known = {field.id: field for field in fields}
    for name in given.keys() - known.keys():
        hint = did_you_mean(name, known) or f"; the module has {', '.join(known) or 'none'}"
        raise BadRequestError(f"unknown {noun} {name[:100]}{hint}", field=name[:100])
    values = {}
    for field in fields:
        value = field.default if given.get(field.id) is None else given[field.id]
        if value is not None:
            values[field.id] = field.take(value, noun)
        elif field.required:
            raise BadRequestError(f"{noun} {field.id} is required", field=field.id)
    return values


def without_secrets(fields: Sequence[Field], values: Mapping[str, Any]) -> dict[str, Any]:
    secret = {field.id for field in fields if field.type == "secret"}
    return {name: HIDDEN if name in secret else value for name, value in values.items()}


def seconds_of(duration: str) -> float:
    """Of 90s, 30m, 1h30m or 7d."""
    pattern = r"\s*([0-9]{1,9}(?:\.[0-9]{1,6})?)\s*([smhd])"
    text = duration.strip().lower()
    seconds = sum(float(count) * _UNITS[unit] for count, unit in re.findall(pattern, text))
    if not seconds or re.sub(pattern, "", text):
        raise BadRequestError(
            "max_duration must be a time such as 90s, 30m, 1h or 7d", field="max_duration"
        )
    return seconds
