"""Reads a requirements.txt. It may name packages and versions, but no place to get them from."""

import posixpath
import re
from collections.abc import Callable, Iterator

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from sandrun.documents import decode_text
from sandrun.errors import BadRequestError

_FILES = 20
_LINES = 2000
_OPTION = re.compile(r"(--[a-z-]+|-[a-z])[=\s]*(.*)")
_HASH = re.compile(r"\s--hash[=\s]\s*(sha(?:256|384|512):[0-9a-f]{64,128})(?=\s|$)")
_INCLUDES = {"-r": False, "--requirement": False, "-c": True, "--constraint": True}
_IMPLIED = ("--prefer-binary", "--require-hashes")
_ELSEWHERE = (
    *("-i", "--index-url", "--extra-index-url", "--no-index", "--trusted-host"),
    *("-f", "--find-links", "-e", "--editable"),
)
_ONLY_THE_INDEX = "packages come from this host's own index, by name"


def prepare(path: str, read: Callable[[str], bytes | None]) -> dict[str, bytes]:
    """Order, comments, spelling and the split into files make no difference to the result."""
    reading = _Reading(read)
    reading.include(path, constraints=False)
    if not reading.requirements:
        return {}
    files = {
        "requirements.txt": sorted(reading.requirements),
        "constraints.txt": sorted(reading.constraints),
        "options.txt": reading.options,
    }
    return {name: "".join(f"{line}\n" for line in lines).encode() for name, lines in files.items()}


class _Reading:
    def __init__(self, read: Callable[[str], bytes | None]) -> None:
        self.requirements: set[str] = set()
        self.constraints: set[str] = set()
        self.options: list[str] = []
        self._read = read
        self._seen: set[tuple[str, bool]] = set()
        self._lines = 0

    def include(self, path: str, constraints: bool) -> None:
        if (path, constraints) in self._seen:
            return
        self._seen.add((path, constraints))
        content = self._read(path)
        if content is None:
            raise ValueError(f"{path} is not a file of the upload")
        for number, line in _logical_lines(decode_text(content, path)):
            self._lines += 1
            try:
                if self._lines > _LINES or len(self._seen) > _FILES:
                    raise ValueError(f"the limit is {_LINES:,} entries in {_FILES} files")
                if option := _OPTION.fullmatch(line):
                    self._apply(option[1], option[2], posixpath.dirname(path))
                else:
                    (self.constraints if constraints else self.requirements).add(_normal(line))
            except ValueError as error:
                raise BadRequestError(f"{path}, line {number}: {error}") from None

    def _apply(self, option: str, value: str, folder: str) -> None:
        if option in _INCLUDES:
            path = posixpath.normpath(posixpath.join(folder, value.strip("'\"").replace("\\", "/")))
            if "://" in value or path.startswith(("/", "..")):
                raise ValueError(f"{value[:200]} is not a file of the upload")
            self.include(path, _INCLUDES[option])
        elif option in ("--only-binary", "--no-binary") and re.fullmatch(r"[\w.,:-]+", value):
            self.options += [f"{option} {name}" for name in value.split(",") if name]
        elif option in _ELSEWHERE:
            raise ValueError(f"{option} is not allowed: {_ONLY_THE_INDEX}")
        elif option not in _IMPLIED:
            raise ValueError(f"the option {option[:50]} is not supported")


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    parts: list[str] = []
    for number, line in enumerate([*text.splitlines(), ""], 1):
        line = re.sub(r"(^|\s)#.*", "", line).rstrip()
        parts.append(line.removesuffix("\\"))
        if not line.endswith("\\"):
            if joined := "".join(parts).strip():
                yield number - len(parts) + 1, joined
            parts.clear()


def _normal(line: str) -> str:
    hashes, line = sorted(_HASH.findall(line)), _HASH.sub("", line).strip()
    if re.match(r"[./~]|[^;]*(://|@)|\S*\.(whl|zip|tar\.gz)$", line):
        raise ValueError(f"a URL or a path is not allowed: {_ONLY_THE_INDEX}")
    try:
        requirement = Requirement(line) if len(line) < 1000 else None
    except (InvalidRequirement, RecursionError):
        requirement = None
    if requirement is None:
        raise ValueError(f"{line[:200]!r} is not a requirement such as requests>=2.31")
    requirement.name = canonicalize_name(requirement.name)
    return " --hash=".join([str(requirement), *hashes])
