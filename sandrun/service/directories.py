"""The service's directories.

The runtime directory is in RAM, so that anonymous jobs outlast a crash but never reach a disk.
"""

import fcntl
import hashlib
import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from sandrun.config import Settings
from sandrun.errors import SetupError

log = logging.getLogger(__name__)

STATE_FILE = "state.sqlite"
SPOOL = "spool"
_LOCK_SECONDS = 5


class Places(NamedTuple):
    """Where the API process may write."""

    runtime: Path
    data: Path


def is_in_memory(path: Path) -> bool:
    path = path.resolve()
    # Of several mounts at one place, the last is the one in view.
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[at] for at in (path, *path.parents) if at in kinds), "") in (
        "tmpfs",
        "ramfs",
    )


def choose_runtime_directory(settings: Settings) -> Path:
    """The same settings always give the same directory, and other state gives another."""
    given = Path(settings.runtime_dir).resolve() if settings.runtime_dir else None
    if given is not None and is_in_memory(given):
        return given
    name = hashlib.sha256(bytes(given or Path(settings.state_dir).resolve())).hexdigest()[:12]
    for path in (Path("/run/sandrun", name), Path("/dev/shm", f"sandrun-{name}")):
        if is_in_memory(path.parent):
            if given is not None:
                log.warning("runtime_dir %s is on a disk, so jobs are kept in %s", given, path)
            return path.parent.resolve() / path.name
    raise SetupError("neither /run nor /dev/shm is a tmpfs; set runtime_dir to a place on one")


def claim_runtime_directory(path: Path, uid: int) -> tuple[Path, int]:
    """Returns the API process's part of it, and the descriptor that holds the lock."""
    directory = _open_own(path, "runtime")
    _lock(directory, path)
    return _hand_over(path / "jobs", uid), directory


def claim_state_directory(settings: Settings) -> tuple[Path, int]:
    """Likewise."""
    data = data_directory(settings)
    directory = _open_own(data.parent, "state")
    _lock(directory, data.parent)
    return data, directory


def data_directory(settings: Settings) -> Path:
    """The API process's part of the state directory, which other commands may use meanwhile."""
    path = Path(settings.state_dir).resolve()
    os.close(_open_own(path, "state"))
    return _hand_over(path / "data", settings.first_uid)


def _open_own(path: Path, kind: str) -> int:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.mkdir(0o755, exist_ok=True)
        directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    except OSError as error:
        raise SetupError(f"cannot use {path}: {error.strerror}; check {kind}_dir") from None
    status = os.fstat(directory)
    if status.st_uid != 0 or status.st_mode & 0o002:  # anyone may make a name in /dev/shm
        raise SetupError(f"the {kind} directory {path} must be root's, and closed to others")
    return directory


def _hand_over(path: Path, uid: int) -> Path:
    try:
        path.mkdir(0o700, exist_ok=True)
        if (owner := path.lstat().st_uid) not in (0, uid):
            raise SetupError(f"{path} was made with another first_uid, {owner}; restore that")
        os.chown(path, uid, uid, follow_symlinks=False)
    except OSError as error:
        raise SetupError(f"cannot use {path}: {error.strerror}") from None
    return path


def open_images_directory(settings: Settings) -> tuple[Path, int]:
    """Returns its path, for the launcher, and a descriptor by which anyone can list it."""
    path = Path(settings.state_dir, "images").absolute()
    try:
        path.mkdir(0o755, parents=True, exist_ok=True)
        directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise SetupError(f"cannot use {path}: {error.strerror}; check state_dir") from None
    status = os.fstat(directory)
    if status.st_uid != 0 or status.st_mode & 0o022:  # root mounts what lies here
        raise SetupError(f"{path} must be root's, and writable by nobody else")
    return path, directory


def _lock(directory: int, path: Path) -> None:
    """Waits a little: a service that was just killed may not have gone yet."""
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            return fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise SetupError(
                    f"another sandrun is using {path}; stop it, or give this one its own "
                    "state_dir and runtime_dir"
                ) from None
        time.sleep(0.05)
