"""Takes root away from the API process before it reads its first request."""

import os
import resource
import signal
import stat
import sys
from pathlib import Path

import prctl

import sandrun
from sandrun.config import MB
from sandrun.sandbox import kernel


def confine(uid: int, writable: list[Path], launcher_pid: int) -> None:
    give_up_root(uid, writable)
    prctl.set_pdeathsig(signal.SIGKILL)  # last, because a change of uid clears it
    if os.getppid() != launcher_pid:
        os._exit(1)


def set_resource_limits() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a dump would put jobs and the key on a disk


def give_up_root(uid: int, writable: list[Path]) -> None:
    set_resource_limits()
    _clear_the_way(writable)
    os.chdir("/")
    os.umask(0o077)

    prctl.capbset.limit()
    os.setgroups([])
    os.setresgid(uid, uid, uid)
    os.setresuid(uid, uid, uid)
    for capabilities in (prctl.cap_effective, prctl.cap_permitted, prctl.cap_inheritable):
        capabilities.limit()
    prctl.set_no_new_privs(1)
    prctl.set_dumpable(0)


def _is_open(directory: Path) -> bool:
    return bool(directory.stat().st_mode & stat.S_IXOTH)


def _clear_the_way(writable: list[Path]) -> None:
    """Lets an unprivileged process reach its code and its data beneath, say, a 0700 home.

    In a mount namespace of its own, an empty directory covers each closed one, and only what is
    needed is mounted back into it.
    """
    code = {Path(sandrun.__file__).parent, *(Path(entry).absolute() for entry in sys.path)}
    code = {form for path in code if path.is_dir() for form in (path, path.resolve())}
    needed = dict.fromkeys(filter(_is_open, code), kernel.READ_ONLY)
    needed |= dict.fromkeys(writable, kernel.WRITABLE)
    barriers = {
        path: barrier
        for path in sorted(needed)
        if (barrier := next((at for at in reversed(path.parents) if not _is_open(at)), None))
    }
    if not barriers:
        return
    kernel.isolate_mounts(follow_host=True)
    os.umask(0o022)
    trees = {path: kernel.clone_tree(path, needed[path]) for path in barriers}
    for barrier in sorted({barrier.resolve() for barrier in barriers.values()}):
        kernel.attach(kernel.create_tmpfs(MB, 1000), barrier)
    for path, tree in trees.items():
        kernel.attach(tree, path)
