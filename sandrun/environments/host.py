"""What every environment stands on: the host's own /usr, and the Python that the settings name."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from sandrun.errors import SetupError
from sandrun.sandbox.runtime import HOME, SYSTEM, USER, WORK, place_for

# Numerical libraries would start a thread for each of the host's cores.
THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_SYSTEM_PATH = ("/usr/local/bin", "/usr/bin", "/bin")
_PARTS_OF_A_PREFIX = ("bin", "lib", "lib64", "include", "pyvenv.cfg")
_PROBE = (
    "import json, sys; "
    "print(json.dumps([sys.implementation.name, sys.version_info[:3], sys.base_prefix]))"
)
_DESCRIBING_FILES = ("/usr/lib/os-release", "/var/lib/dpkg/status", "/var/lib/rpm/rpmdb.sqlite")


class Host(Struct, frozen=True):
    python: str
    """As a job sees it."""

    python_series: str
    paths: dict[str, str]
    search_path: str
    """A job's PATH, in the host's terms."""

    variables: dict[str, str]
    digest: str

    def find(self, programs: Iterable[str]) -> str | None:
        """Where a job finds the first of these that it can run."""
        for program in programs:
            found = shutil.which(program, path=self.search_path)
            if found and _lies_in(os.path.realpath(found), (*SYSTEM, *self.paths.values())):
                return place_for(found)
        return None


def probe_host(python: str | None) -> Host:
    """Raises SetupError if `python` is no CPython that a fork server can run on."""
    python = _locate(python or getattr(sys, "_base_executable", sys.executable))
    series, installation = _installation(python)
    paths = {place_for(path): path for path in installation}
    search_path = ":".join(dict.fromkeys([os.path.dirname(python), *_SYSTEM_PATH]))
    variables = {
        "PATH": ":".join(map(place_for, search_path.split(":"))),
        "HOME": HOME,
        "PWD": WORK,
        "USER": USER,
        "LOGNAME": USER,
        "LANG": "C.UTF-8",
        "MPLBACKEND": "Agg",
        "PYTHONUNBUFFERED": "1",
    } | dict.fromkeys(THREAD_COUNTS, "1")
    return Host(
        place_for(python), series, paths, search_path, variables, _digest(python, variables)
    )


def _locate(python: str) -> str:
    found = shutil.which(python)
    if found is None:
        raise SetupError(f"setting python: there is no program {python}")
    path = Path(found).absolute()
    # A virtual environment is recognised by the link's place. Any other link may lie out of view.
    keep_link = (path.parent.parent / "pyvenv.cfg").exists() or (
        _lies_in(str(path), SYSTEM) and _lies_in(str(path.resolve()), SYSTEM)
    )
    return str(path.parent.resolve() / path.name if keep_link else path.resolve())


def _installation(python: str) -> tuple[str, list[str]]:
    """The interpreter's series, such as 3.11, and its files outside the system's directories."""
    try:
        # Without `site`, no installed package gets to run code as root.
        probe = subprocess.run(
            [python, "-I", "-S", "-c", _PROBE], capture_output=True, check=True, env={}, timeout=60
        )
        implementation, version, base = json.loads(probe.stdout)
    except (OSError, ValueError, subprocess.SubprocessError):
        raise SetupError(f"setting python: {python} doesn't run as a Python interpreter") from None
    if implementation != "cpython" or version < [3, 9]:
        raise SetupError(f"setting python: {python} must be CPython 3.9 or later")
    prefixes = {base, Path(python).parent.parent, Path(python).resolve().parent.parent}
    # A prefix may be a home directory, so only an installation's own parts are shown.
    parts = {str(Path(prefix, part)) for prefix in prefixes for part in _PARTS_OF_A_PREFIX}
    outside = sorted(p for p in parts if os.path.exists(p) and not _lies_in(p, SYSTEM))
    return f"{version[0]}.{version[1]}", outside


def _lies_in(path: str, directories: tuple[str, ...]) -> bool:
    return any(Path(path).is_relative_to(directory) for directory in directories)


def _digest(python: str, variables: dict[str, str]) -> str:
    """Changes with the interpreter, the variables, the distribution and its installed packages."""
    digest = hashlib.sha256(json.dumps(variables, sort_keys=True).encode())
    for path in (python, *_DESCRIBING_FILES):
        with suppress(FileNotFoundError), open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
