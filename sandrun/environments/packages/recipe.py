"""What a build is given. Jobs share a build exactly when their recipes are the same."""

import posixpath
from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from sandrun.documents import decode_text
from sandrun.environments.packages import npm, pip
from sandrun.errors import BadRequestError
from sandrun.formats.entry import Entry

Installer = Literal["pip", "npm", "gem"]
Reader = Callable[[str], bytes | None]
"""Gives the content of an uploaded file, or None if there is none."""


class Recipe(Struct, frozen=True):
    installer: Installer
    files: list[Entry]
    """In the job's bundle."""


def read_requirements(path: str, read: Reader) -> tuple[Installer, dict[str, bytes]]:
    """Returns the files for the build: none if there is nothing to install."""
    folder, name = posixpath.split(path)
    if name == "package.json":
        return "npm", npm.prepare(path, posixpath.join(folder, "package-lock.json"), read)
    if name == "Gemfile":
        files = {name + suffix: read(path + suffix) for suffix in ("", ".lock")}
        return "gem", {
            name: decode_text(content, name).replace("\r\n", "\n").encode()
            for name, content in files.items()
            if content is not None
        }
    if name.lower().endswith((".txt", ".in")):
        return "pip", pip.prepare(path, read)
    raise BadRequestError(
        f"requirements {path} must be a requirements.txt (any name in .txt or .in), a package.json "
        "or a Gemfile"
    )
