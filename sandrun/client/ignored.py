"""Decides which files of a folder git would leave out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import TypeVar

from pathspec import GitIgnoreSpec

from sandrun.documents import decode_text
from sandrun.errors import BadRequestError

Rules = GitIgnoreSpec
P = TypeVar("P", bound=PurePath)


class IgnoreRules:
    """Those of every .gitignore in the folder, and above it up to the top of its repository."""

    def __init__(self, folder: Path, also: Sequence[Path] = ()) -> None:
        """`folder` has no link in its path. `also` are left out whatever the rules say."""
        self._also = {path.resolve() for path in also}
        self._specs: dict[Path, GitIgnoreSpec] = {}
        self._top = next((at for at in (folder, *folder.parents) if (at / ".git").exists()), folder)
        if self._ignores(folder):  # it was asked for by name
            self._top = folder

    def wants(self, path: Path) -> bool:
        return path.name != ".git" and path not in self._also and not self._ignores(path)

    def _ignores(self, path: Path) -> bool:
        return is_ignored(path, path.is_dir() and not path.is_symlink(), self._rules_in)

    def _rules_in(self, folder: Path) -> Rules | None:
        if folder not in self._specs and folder.is_relative_to(self._top):
            file = folder / ".gitignore"
            self._specs[folder] = rules_of(file.read_bytes() if file.is_file() else b"")
        return self._specs.get(folder) if folder.is_relative_to(self._top) else None


def is_ignored(path: P, is_folder: bool, rules_in: Callable[[P], Rules | None]) -> bool:
    """Whatever becomes of the folders above it. The nearest file that has a say decides."""
    for folder in path.parents:
        if (rules := rules_in(folder)) is not None:
            verdict = rules.check_file(f"{path.relative_to(folder)}{'/' * is_folder}").include
            if verdict is not None:
                return verdict
    return False


def rules_of(content: bytes) -> Rules:
    try:
        text = decode_text(content, ".gitignore")
    except BadRequestError:  # git compares bytes, as these names then do
        text = content.decode(errors="surrogateescape")
    spec = GitIgnoreSpec([])
    for line in text.splitlines():
        # To pathspec, a/** also means a itself, in which ! could then bring nothing back.
        pattern = line + "/*" * line.endswith("/**")
        with suppress(ValueError):  # git passes over a malformed pattern too
            spec += GitIgnoreSpec.from_lines([pattern])
    return spec
