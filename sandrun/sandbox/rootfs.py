"""Builds the root filesystem that a fork server and all of its jobs see."""

import glob
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from sandrun.config import MB
from sandrun.sandbox import _native, kernel
from sandrun.sandbox.runtime import HOME, PACKAGES, SYSTEM, TEMPLATE, UPLOADS, USER, WORK, Runtime

GUEST = "/.sandrun"
HOSTNAME = "sandbox"

# All that runtimes need from the host's /etc. None of it names the host or holds a secret.
_FROM_ETC = (
    "alternatives",
    "fonts",
    "java-*",
    "ld.so.cache",
    "mime.types",
    "protocols",
    "python3*",
    "R",
    "services",
    "ssl/certs",
    "ssl/openssl.cnf",
)
# Package tools look for credentials in these, though they lie among what every job may read.
_HIDDEN = tuple(
    f"{prefix}/{name}"
    for prefix in ("/usr", "/usr/local")
    for name in ("pip.conf", "etc/npmrc", "etc/gemrc")
)
_DEVICES = ("null", "zero", "full", "random", "urandom")
_DIRECTORIES = (WORK, HOME, "/tmp", "/var", "/proc", "/dev/shm", TEMPLATE, PACKAGES, UPLOADS)
_SCRATCH = (HOME, "/tmp", "/dev/shm")
_LINKS = {
    "/dev/fd": "/proc/self/fd",
    "/dev/stdin": "/proc/self/fd/0",
    "/dev/stdout": "/proc/self/fd/1",
    "/dev/stderr": "/proc/self/fd/2",
    "/etc/localtime": "/usr/share/zoneinfo/UTC",
    "/etc/mtab": "/proc/self/mounts",
    "/etc/os-release": "/usr/lib/os-release",
    "/node_modules": f"{PACKAGES}/node_modules",  # Node looks in every folder above a script
    "/var/tmp": "/tmp",
}
_FILES = {
    "/etc/passwd": f"{USER}:x:1000:1000::{HOME}:/bin/sh\nnobody:x:65534:65534::/:/bin/false\n",
    "/etc/group": f"{USER}:x:1000:\nnogroup:x:65534:\n",
    "/etc/hostname": f"{HOSTNAME}\n",
    "/etc/hosts": f"127.0.0.1 localhost {HOSTNAME}\n::1 localhost\n",
    "/etc/nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
}


def _guest_files() -> dict[str, bytes]:
    package = Path(__file__).with_name("guest")
    files = {f"{GUEST}/guest/{file.name}": file.read_bytes() for file in package.glob("*.py")}
    return files | {f"{GUEST}/guest/_helper.abi3.so": Path(_native.__file__).read_bytes()}


def _is_shown(path: str) -> bool:
    return any(Path(path).is_relative_to(directory) for directory in SYSTEM)


def enter_root_filesystem(runtime: Runtime, template: int | None, places: Iterable[str]) -> None:
    """Replaces the calling process's view of the files. It must be root, in a new PID namespace.

    `places` are further directories for sandboxes to mount something on.
    """
    kernel.isolate_mounts(follow_host=False)
    os.umask(0o022)

    shown = [*SYSTEM, *(found for name in _FROM_ETC for found in glob.glob(f"/etc/{name}"))]
    links = _LINKS | {path: os.readlink(path) for path in SYSTEM if os.path.islink(path)}
    trees = {
        path: kernel.clone_tree(Path(source), kernel.READ_ONLY)
        for path, source in ({path: path for path in shown} | runtime.paths).items()
        if os.path.exists(source) and path not in links
    }
    for device in _DEVICES:
        trees[f"/dev/{device}"] = kernel.clone_tree(Path("/dev", device), kernel.DEVICE)
    for path in filter(os.path.isfile, _HIDDEN):
        if _is_shown(real := os.path.realpath(path)):
            trees[real] = kernel.clone_tree(Path("/dev/null"), kernel.DEVICE)
    if template is not None:
        trees[TEMPLATE] = template
        # Packages write as they are imported. Each sandbox covers these with its own.
        trees |= {path: kernel.create_tmpfs(64 * MB, 1000, "1777") for path in _SCRATCH}
    files = {path: text.encode() for path, text in _FILES.items()} | _guest_files()

    # Any directory would do to build on: the sources are in hand, and the host sees none of this.
    root = Path("/tmp")
    kernel.attach(kernel.create_tmpfs(16 * MB, 1000), root)

    def place(path: str) -> Path:
        inside = root / path.lstrip("/")
        inside.parent.mkdir(parents=True, exist_ok=True)
        return inside

    for path in (*_DIRECTORIES, *places):
        place(path).mkdir(exist_ok=True)
    for path, content in files.items():
        place(path).write_bytes(content)
    for path, target in links.items():
        place(path).symlink_to(target)
    for path, tree in trees.items():
        kernel.attach(tree, place(path))
    # The kernel lets a user namespace mount a /proc only where one is in full view already.
    kernel.mount_proc(place("/proc"))
    kernel.enter_root(root)


def create_dev(nodes: Iterable[str], uid: int) -> int:
    """Returns a read-only /dev that also has these nodes of the host's, for this uid to use."""
    dev = kernel.create_tmpfs(MB, 100, attributes=kernel.WITH_DEVICES)
    top = Path(f"/proc/self/fd/{dev}")
    try:
        (top / "shm").mkdir()
        for node in (*(f"/dev/{name}" for name in _DEVICES), *nodes):
            copy = top / node.removeprefix("/dev/")
            copy.parent.mkdir(exist_ok=True)
            os.mknod(copy, stat.S_IFCHR | 0o600, os.stat(node).st_rdev)
            os.chown(copy, uid, uid)
        for path, target in _LINKS.items():
            if path.startswith("/dev/"):
                (top / path.removeprefix("/dev/")).symlink_to(target)
        kernel.change_mount(dev, {"ro": None})
    except BaseException:
        os.close(dev)
        raise
    return dev
