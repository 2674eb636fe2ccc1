"""What a fork server and its jobs are given. The root process decides this, never a request."""

from msgspec import Struct

WORK = "/work"
HOME = "/home/sandbox"
USER = "sandbox"
SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64")


class Runtime(Struct, frozen=True):
    python: str
    """The fork server's interpreter, which must lie in /usr or in `paths`."""

    paths: tuple[str, ...]
    """Host paths beyond the system's, shown read-only at the same place."""

    variables: dict[str, str]
    preload: tuple[str, ...]
