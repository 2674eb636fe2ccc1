"""Templates and languages, read from sandrun's own folder and then from the operator's."""

import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta, Struct
from packaging.requirements import InvalidRequirement, Requirement

from sandrun.documents import convert, read_toml
from sandrun.errors import BadRequestError, SetupError

S = TypeVar("S", bound=Struct)

DEFAULT = "default"
SHIPPED = Path(__file__).with_name("shipped")
_LANGUAGES = "languages.toml"


class Template(Struct, frozen=True, kw_only=True):
    description: str = ""
    packages: tuple[str, ...] = ()
    preload: tuple[Annotated[str, Meta(pattern=r"^\w+(\.\w+)*$")], ...] = ()
    warm_up: Annotated[str, Meta(max_length=10_000)] = ""
    """Python that runs after the preloading, for what packages only load at their first use."""

    read_at_import: tuple[str, ...] = ()
    """Beginnings of the variables that the preloaded modules read as they are imported."""

    def __post_init__(self) -> None:
        for package in self.packages:
            try:
                Requirement(package)
            except InvalidRequirement:
                raise ValueError(f"key packages: {package!r} is not a requirement") from None


class Language(Struct, frozen=True, kw_only=True):
    aliases: tuple[str, ...] = ()
    programs: Annotated[tuple[str, ...], Meta(min_length=1)]
    """Names of the interpreter or the compiler on a job's PATH, best first."""

    options: tuple[str, ...] = ()
    extensions: tuple[Annotated[str, Meta(pattern=r"^\.[^A-Z]+$")], ...] = ()
    main: str
    version: tuple[str, ...] = ("--version",)
    compile: str | None = None


def load_definitions(own: str | None) -> tuple[dict[str, Template], dict[str, Language]]:
    """The operator's definition of a name replaces the shipped one. Raises SetupError."""
    templates: dict[str, Template] = {}
    languages: dict[str, Language] = {}
    if own is not None and not Path(own).is_dir():
        raise SetupError(f"setting environments_dir: there is no folder {own}")
    for folder in [SHIPPED] if own is None else [SHIPPED, Path(own)]:
        for file in sorted(folder.glob("[!.]*.toml")):
            tables = read_toml(file)
            if file.name == _LANGUAGES:
                for name, table in tables.items():
                    languages[name] = _convert(table, Language, f"{file}, [{name}]")
            elif re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,63}", file.stem):
                templates[file.stem] = _convert(tables, Template, str(file))
            else:
                raise SetupError(f"{file}: name a template with a-z, 0-9, dots and dashes")
    if templates[DEFAULT].packages:
        raise SetupError(
            f"{own}/{DEFAULT}.toml can't have packages: it is the Python that the setting python "
            "names, which may be a virtual environment"
        )
    return {DEFAULT: templates[DEFAULT]} | templates, languages


def _convert(table: Any, kind: type[S], place: str) -> S:
    if not isinstance(table, dict):
        raise SetupError(f"{place} must be a table")
    try:
        return convert(table, kind, "key")
    except BadRequestError as error:
        raise SetupError(f"{place}: {error.message}") from None
