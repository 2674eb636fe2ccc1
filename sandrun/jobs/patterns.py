"""The manifest's `outputs` globs, matched one name at a time while a directory tree is walked."""

import fnmatch
import re
from collections.abc import Sequence

from sandrun.formats.tree import clean_path

CACHES = frozenset(
    ["__pycache__", ".cache", ".ipynb_checkpoints", ".mypy_cache", ".pytest_cache", ".ruff_cache"]
)


class _Step:
    """One component of a pattern, and those that follow it."""

    def __init__(self, text: str, rest: "_Step | None") -> None:
        self.text = text
        self.rest = rest
        self.regex = re.compile(fnmatch.translate(text))


class Selection:
    """What the patterns still ask of the paths beneath some directory.

    A pattern that matches a directory takes all that is in it. A cache is taken only by name.
    """

    def __init__(self, steps: set[_Step | None]) -> None:
        self._steps = set(steps)
        for step in steps:
            while step is not None and step.text == "**":  # which may stand for no level at all
                step = step.rest
                self._steps.add(step)

    @classmethod
    def of(cls, patterns: Sequence[str]) -> "Selection":
        steps: set[_Step | None] = set()
        for pattern in patterns:
            step = None
            for text in reversed(clean_path(pattern, "outputs pattern").split("/")):
                step = _Step(text or "**", step)
            steps.add(step)
        return cls(steps)

    @property
    def matched(self) -> bool:
        return None in self._steps

    @property
    def hopeless(self) -> bool:
        return not self._steps

    def after(self, name: str) -> "Selection":
        following: set[_Step | None] = set()
        for step in self._steps:
            if step is not None and step.text == name:
                following.add(step.rest)
            if name in CACHES:
                continue
            if step is None or step.text == "**":
                following.add(step)
            elif step.regex.match(name):
                following.add(step.rest)
        return Selection(following)
