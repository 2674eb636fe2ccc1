"""Reads the settings from a file, from variables and from flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_type_hints

from sandrun.config import Names, Settings
from sandrun.documents import convert, read_toml
from sandrun.errors import BadRequestError, SetupError, did_you_mean

PREFIX = "SANDRUN_"
_OF_CLIENTS = ("SANDRUN_SERVER", "SANDRUN_TOKEN", "SANDRUN_WORKER_ID")
_LISTS = {key for key, kind in get_type_hints(Settings).items() if kind == Names}


def load_settings(
    file: Path | None, variables: Mapping[str, str], flags: Mapping[str, object]
) -> Settings:
    """Flags beat variables, which beat the file. Raises SetupError, naming the key at fault."""
    given = {key: _read(key, value) for key, value in flags.items() if value is not None}
    try:
        values = (read_toml(file) if file else {}) | _from_variables(variables) | given
        return convert(values, Settings, "setting", from_text=True)
    except BadRequestError as error:
        raise SetupError(error.message) from None


def _from_variables(variables: Mapping[str, str]) -> dict[str, Any]:
    keys = {PREFIX + key.upper(): key for key in Settings.__struct_fields__}
    values: dict[str, Any] = {}
    for name, text in variables.items():
        if not name.startswith(PREFIX) or name in _OF_CLIENTS:
            continue
        if name not in keys:
            raise SetupError(f"unknown variable {name}{did_you_mean(name, keys)}")
        values[keys[name]] = _read(keys[name], text)
    return values


def _read(key: str, value: object) -> object:
    return str(value).replace(",", " ").split() if key in _LISTS else value
