"""Decides which files of a folder git would leave out."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pathspec import GitIgnoreSpec

from sandrun.documents import decode_text
from sandrun.errors import BadRequestError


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
        slash = "/" if path.is_dir() and not path.is_symlink() else ""
        for folder in path.parents:  # the nearest file that has a say decides
            if not folder.is_relative_to(self._top):
                break
            verdict = self._spec(folder).check_file(f"{path.relative_to(folder)}{slash}").include
            if verdict is not None:
                return verdict
        return False

    def _spec(self, folder: Path) -> GitIgnoreSpec:
        if folder not in self._specs:
            file = folder / ".gitignore"
            content = file.read_bytes() if file.is_file() else b""
            try:
                text = decode_text(content, str(file))
            except BadRequestError:  # git compares bytes, as these names then do
                text = content.decode(errors="surrogateescape")
            spec = GitIgnoreSpec([])
            for line in text.splitlines():
                # To pathspec, a/** also means a itself, in which ! could then bring nothing back.
                pattern = line + "/*" * line.endswith("/**")
                with suppress(ValueError):  # git passes over a malformed pattern too
                    spec += GitIgnoreSpec.from_lines([pattern])
            self._specs[folder] = spec
        return self._specs[folder]
