"""Namespace and mount calls, through the C helper. Each raises OSError with its step's name."""

import os
from pathlib import Path

from sandrun.sandbox._native import ffi, lib

MOUNTS: int = lib.CLONE_NEWNS
USERS: int = lib.CLONE_NEWUSER
NETWORK_IPC_AND_NAMES: int = lib.CLONE_NEWNET | lib.CLONE_NEWIPC | lib.CLONE_NEWUTS

WRITABLE: int = lib.MOUNT_ATTR_NOSUID | lib.MOUNT_ATTR_NODEV
READ_ONLY: int = WRITABLE | lib.MOUNT_ATTR_RDONLY
DEVICE: int = lib.MOUNT_ATTR_NOSUID | lib.MOUNT_ATTR_RDONLY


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


def create_tmpfs(size: int, inodes: int) -> int:
    """Returns a descriptor of a new tmpfs, which is mounted nowhere."""
    return _check(lib.sr_tmpfs_create(b"%d" % size, b"%d" % inodes), "create a tmpfs")


def resize_tmpfs(tmpfs: int, size: int) -> None:
    _check(lib.sr_tmpfs_resize(tmpfs, b"%d" % size), "resize a tmpfs")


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
