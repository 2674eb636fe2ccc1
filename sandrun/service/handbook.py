"""Writes out what the settings say of themselves: as a commented file, and as the docs' table."""

import json
import textwrap
from collections.abc import Iterator
from typing import NamedTuple, get_type_hints

from msgspec import Meta

from sandrun.config import Settings

_PREFACE = """\
# sandrun's settings, each with its default. To change one, remove its #, and then run
# `sandrun doctor` and `systemctl restart sandrun`. No limit can be 0 or unlimited."""


class _Setting(NamedTuple):
    key: str
    default: object
    meaning: str = ""
    section: str | None = None
    unset: str = "none"


def _settings() -> Iterator[_Setting]:
    defaults = Settings()
    for key, kind in get_type_hints(Settings, include_extras=True).items():
        last: Meta = getattr(kind, "__metadata__", [Meta()])[-1]
        yield _Setting(key, getattr(defaults, key), last.description or "", **last.extra or {})


def commented_file() -> str:
    lines = [_PREFACE]
    for key, default, meaning, section, unset in _settings():
        if section:
            lines += ["", f"### {section}"]
        if meaning:
            has_rule = default is None and unset != "none"
            text = f"{meaning}. Unless set: {unset}." if has_rule else f"{meaning}."
            lines += ["", *(f"## {line}" for line in textwrap.wrap(text, 96))]
        lines.append(f"# {key} = {'...' if default is None else json.dumps(default)}")
    return "\n".join(lines) + "\n"


def table() -> str:
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, default, meaning, section, unset in _settings():
        if section:
            rows.append(f"| **{section}** | | |")
        text = ",".join(default) if isinstance(default, tuple) else default
        text = json.dumps(text) if isinstance(text, bool) else text
        shown = unset if text in (None, "") else f"`{text}`"
        rows.append(f"| `{key}` | {shown} | {meaning} |".replace("|  |", "| |"))
    return "\n".join(rows) + "\n"
