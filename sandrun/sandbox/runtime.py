"""What a fork server and its jobs are given. The root process decides this, never a request."""

from msgspec import Struct

WORK = "/work"
HOME = "/home/sandbox"
USER = "sandbox"
TEMPLATE = "/opt/env"
PACKAGES = "/opt/packages"
UPLOADS = "/uploads"
GATE = "http://127.0.0.1:3128"
"""Where a job with a gate reaches the API process. The port's twin is in native/sandbox.h."""

SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64")


def place_for(host_path: str) -> str:
    """The same path, unless one of the job's own directories would cover it."""
    covered = host_path.startswith((f"{WORK}/", f"{HOME}/", "/tmp/", "/var/tmp/", "/dev/shm/"))
    return f"/opt/host{host_path}" if covered else host_path


class Runtime(Struct, frozen=True):
    python: str
    """The fork server's interpreter, which must lie in /usr, in `paths` or in its template."""

    paths: dict[str, str]
    """Further places, with the host path that each shows read-only."""

    variables: dict[str, str]
    preload: tuple[str, ...]
    warm_up: str = ""


class Device(Struct, frozen=True):
    """What a job needs to see in order to use one GPU."""

    nodes: tuple[str, ...]
    paths: dict[str, str] = {}
