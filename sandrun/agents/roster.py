"""What the operator lends to agents. The file holds secrets, so root reads it, at the start."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from sandrun.config import Price
from sandrun.documents import S, convert, read_toml
from sandrun.errors import BadRequestError, SetupError
from sandrun.formats.manifest import manifest_of

MediumKind = Literal["image", "audio"]


class Provider(Struct, frozen=True):
    """One model behind an API like OpenAI's."""

    url: Annotated[str, Meta(pattern=r"^https?://[^/\s?#]+[^\s?#]*$")]
    model: str | None = None
    key: Annotated[str, Meta(pattern=r"^[!-~]+$")] | None = None
    context: Annotated[int, Meta(ge=256, le=1 << 24)] = 32_768
    takes: tuple[MediumKind, ...] = ()
    input_price: Price = 0
    output_price: Price = 0


class Command(Struct, frozen=True):
    command: Annotated[list[str], Meta(min_length=1)]
    hosts: list[str] = []
    env: dict[str, str] = {}

    def __post_init__(self) -> None:
        manifest_of({"args": self.command, "env": self.env, "network": {"allow": self.hosts}})


class _File(Struct):
    providers: dict[str, dict[str, Any]] = {}
    commands: dict[str, dict[str, Any]] = {}


class Roster(Struct, frozen=True):
    providers: dict[str, Provider] = {}
    commands: dict[str, Command] = {}


def read_roster(path: str | None) -> Roster:
    """Raises SetupError."""
    try:
        tables = convert(read_toml(Path(path)) if path else {}, _File, "table")
        return Roster(_each(tables.providers, Provider), _each(tables.commands, Command))
    except BadRequestError as error:
        raise SetupError(f"{path}: {error.message}") from None


def _each(tables: dict[str, dict[str, Any]], kind: type[S]) -> dict[str, S]:
    found = {}
    for name, fields in tables.items():
        try:
            found[name] = convert(fields, kind, "key")
        except BadRequestError as error:
            raise BadRequestError(f"{kind.__name__.lower()} {name}: {error.message}") from None
    return found
