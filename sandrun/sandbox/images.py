"""Installed packages, kept as ext4 images: one file each, in a directory that only root writes.

A build fills an image through the kernel, as it would any directory, and never sees its blocks.
So its size is capped, it appears whole or not at all, and removing it follows no path of its own.
"""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from msgspec import Struct

from sandrun.config import MB
from sandrun.errors import SandboxError
from sandrun.sandbox import kernel

_KEPT_MOUNTED = 16  # an image's pages stay cached only while it is mounted somewhere
_MKFS_OPTIONS = ("-q", "-b4096", "-i8192", "-m0", "-O^has_journal,^resize_inode")
_NO_LOOP = "packages need loop devices, which this host doesn't offer"


class Blank(Struct):
    """An image that is being filled. It has no name yet, so a crash leaves nothing of it."""

    file: int
    device: int


class Images:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._mounted: dict[str, tuple[str, int]] = {}
        """By name, the least recently used first: the device, and a mount that holds it."""

    def mount(self, name: str) -> int:
        """Returns a read-only mount. The file's access time notes the use."""
        path = self._directory / name
        os.utime(path, (time.time(), path.stat().st_mtime))
        held = self._mounted.pop(name) if name in self._mounted else _attach(path)
        self._mounted[name] = device, _ = held
        if len(self._mounted) > _KEPT_MOUNTED:
            self._unmount(next(iter(self._mounted)))
        return _mount_read_only(device)

    def _unmount(self, name: str) -> None:
        if name in self._mounted:
            os.close(self._mounted.pop(name)[1])

    def create(self, size_mb: int, uid: int) -> tuple[Blank, int]:
        """Returns an empty image that this uid owns, and its mount."""
        with ExitStack() as on_failure, ExitStack() as in_any_case:
            file = os.open(self._directory, os.O_TMPFILE | os.O_RDWR, 0o600)
            on_failure.callback(os.close, file)
            os.ftruncate(file, size_mb * MB)
            _format(file, uid)
            loop, device = _loop(file, read_only=False)
            in_any_case.callback(os.close, loop)
            # `discard` gives the room of deleted files back to the host.
            options = {"source": device, "discard": None, "noinit_itable": None}
            mount = kernel.create_mount("ext4", options, kernel.WRITABLE)
            on_failure.callback(os.close, mount)
            os.rmdir("lost+found", dir_fd=mount)
            on_failure.pop_all()
            return Blank(file, os.fstat(loop).st_rdev), mount

    def publish(self, blank: Blank, top: int, name: str) -> None:
        if os.fstat(top).st_dev != blank.device:
            raise SandboxError("that is not this sandbox's image")
        kernel.change_mount(top, {"ro": None})
        os.fsync(blank.file)
        directory = os.open(self._directory, os.O_RDONLY)
        try:
            os.link(f"/proc/self/fd/{blank.file}", name, dst_dir_fd=directory)
        except FileExistsError:  # the same packages from the same inputs: that one is as good
            os.utime(self._directory / name)
            os.utime(directory)
        finally:
            os.close(directory)

    def discard(self, name: str) -> None:
        """A sandbox that has it mounted keeps it to its end."""
        self._unmount(name)
        with suppress(FileNotFoundError):
            (self._directory / name).unlink()


def _format(file: int, uid: int) -> None:
    mkfs = shutil.which("mkfs.ext4", path="/usr/sbin:/sbin:/usr/bin:/bin")
    if mkfs is None:
        raise SandboxError("packages need mkfs.ext4; install e2fsprogs")
    command = [mkfs, *_MKFS_OPTIONS, f"-Eroot_owner={uid}:{uid}", f"/proc/self/fd/{file}"]
    made = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env={}, pass_fds=[file]
    )
    if made.returncode != 0:
        raise SandboxError(f"mkfs.ext4 failed: {made.stderr.strip()}")


def _loop(file: int, *, read_only: bool) -> tuple[int, str]:
    try:
        return kernel.attach_loop(file, read_only=read_only)
    except OSError as error:
        raise SandboxError(f"{_NO_LOOP} ({error})") from None


def _attach(path: Path) -> tuple[str, int]:
    with open(path, "rb", 0) as file:
        loop, device = _loop(file.fileno(), read_only=True)
    try:
        return device, _mount_read_only(device)
    finally:
        os.close(loop)


def _mount_read_only(device: str) -> int:
    return kernel.create_mount("ext4", {"source": device, "ro": None}, kernel.READ_ONLY)
