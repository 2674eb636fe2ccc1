"""A member of a job's inputs."""

from typing import Literal

from msgspec import Struct


class Entry(Struct, frozen=True, array_like=True):
    """One input. A file's content lies at `offset` in the job's bundle."""

    path: str
    kind: Literal["file", "directory", "link"]
    offset: int = 0
    size: int = 0
    executable: bool = False
    target: str = ""
    sha256: str = ""
