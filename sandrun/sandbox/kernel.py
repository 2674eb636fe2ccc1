"""Namespace and mount calls, through the C helper. Each raises OSError with its step's name."""

import errno
import fcntl
import os
from collections.abc import Mapping
from pathlib import Path

from sandrun.sandbox._native import ffi, lib

MOUNTS: int = lib.CLONE_NEWNS
USERS: int = lib.CLONE_NEWUSER
NETWORK_IPC_AND_NAMES: int = lib.CLONE_NEWNET | lib.CLONE_NEWIPC | lib.CLONE_NEWUTS

WRITABLE: int = lib.MOUNT_ATTR_NOSUID | lib.MOUNT_ATTR_NODEV
READ_ONLY: int = WRITABLE | lib.MOUNT_ATTR_RDONLY
WITH_DEVICES: int = lib.MOUNT_ATTR_NOSUID
DEVICE: int = WITH_DEVICES | lib.MOUNT_ATTR_RDONLY

Options = Mapping[str, str | int | None]
"""Of a filesystem. A flag's value is None."""


def _check(result: int, step: str) -> int:
    if result < 0:
        raise OSError(ffi.errno, f"{step}: {os.strerror(ffi.errno)}")
    return result


def unshare(namespaces: int) -> None:
    step = "create a user namespace" if namespaces == USERS else "create namespaces"
    _check(lib.unshare(namespaces), step)


def fork_as_init() -> int:
    """Like os.fork, but the child is PID 1 of a new PID namespace."""
    own = os.open("/proc/self/ns/pid", os.O_RDONLY)
    pid = -1
    try:
        _check(lib.unshare(lib.CLONE_NEWPID), "create a PID namespace")
        pid = os.fork()
    finally:
        if pid != 0:
            _check(lib.setns(own, lib.CLONE_NEWPID), "return to the launcher's PID namespace")
        os.close(own)
    return pid


def isolate_mounts(*, follow_host: bool) -> None:
    """Enters a mount namespace from which no change reaches the host."""
    unshare(MOUNTS)
    propagation = lib.MS_SLAVE if follow_host else lib.MS_PRIVATE
    _check(lib.mount(ffi.NULL, b"/", ffi.NULL, lib.MS_REC | propagation, ffi.NULL), "detach mounts")


def clear_domain_name() -> None:
    _check(lib.setdomainname(b"", 0), "clear the domain name")


def _pairs(options: Options) -> list[object]:
    words = [word for pair in options.items() for word in pair] + [None]
    return [ffi.NULL if word is None else ffi.new("char[]", str(word).encode()) for word in words]


def create_mount(kind: str, options: Options, attributes: int) -> int:
    """Returns a descriptor of a filesystem, which is mounted nowhere."""
    created = lib.sr_mount_create(kind.encode(), _pairs(options), attributes)
    return _check(created, f"create a {kind} mount")


def change_mount(mount: int, options: Options) -> None:
    _check(lib.sr_mount_change(mount, _pairs(options)), f"set a mount's {', '.join(options)}")


def create_tmpfs(size: int, inodes: int, mode: str = "0755", attributes: int = WRITABLE) -> int:
    return create_mount("tmpfs", {"size": size, "nr_inodes": inodes, "mode": mode}, attributes)


def flush(directory: int) -> None:
    """Writes out the directory's whole filesystem."""
    _check(lib.syncfs(directory), "write to the disk")


def attach_loop(file: int, *, read_only: bool) -> tuple[int, str]:
    """Returns a loop device and its path. It lasts while it is open or mounted."""
    with open("/dev/loop-control", "rb", 0) as control:
        while True:
            path = f"/dev/loop{fcntl.ioctl(control, lib.LOOP_CTL_GET_FREE)}"
            loop = os.open(path, os.O_RDONLY if read_only else os.O_RDWR)
            try:
                _check(lib.sr_loop_attach(loop, file, read_only), f"set up {path}")
            except OSError as error:
                os.close(loop)
                if error.errno != errno.EBUSY:  # another process was quicker
                    raise
            else:
                return loop, path


def clone_tree(path: Path, attributes: int) -> int:
    """Returns a descriptor of a bind mount of `path`, which is mounted nowhere."""
    return _check(lib.sr_tree_clone(bytes(path), attributes), f"bind {path}")


def attach(tree: int, target: Path) -> None:
    """Mounts and closes `tree`, first making the mount point if it is missing."""
    try:
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            if os.path.isdir(tree):
                target.mkdir()
            else:
                target.touch()
        _check(lib.sr_tree_attach(tree, bytes(target)), f"mount {target}")
    finally:
        os.close(tree)


def mount_proc(target: Path) -> None:
    flags = lib.MS_NOSUID | lib.MS_NODEV | lib.MS_NOEXEC
    _check(lib.mount(b"proc", bytes(target), b"proc", flags, ffi.NULL), "mount /proc")


def enter_root(root: Path) -> None:
    os.chdir(root)
    _check(lib.sr_enter_root(), "change the root")
