"""Reads a branch of the operator's repository, and commits to it.

Git never sees a task's files as a working tree. They reach it as data for `fast-import`, so no
hook, filter or configuration among them takes effect.
"""

import os
import re
import shlex
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import trio

from sandrun.agents.workspace import MOST_FILES, File
from sandrun.client.ignored import Rules, is_ignored, rules_of
from sandrun.config import MB
from sandrun.errors import BadRequestError, SandrunError, SetupError, TooLargeError
from sandrun.formats.tree import clean_path

# With these, only objects/pack and refs/heads have to be writable.
_OPTIONS = ("core.hooksPath=/dev/null", "fastimport.unpackLimit=0", "core.logAllRefUpdates=false")
_WRITTEN = ("objects/pack", "refs/heads")
_MODES = {b"100644": False, b"100755": True}
# Every spelling that some filesystem takes for .git.
_GIT = re.compile(r"(^|/)(\.git|git~1)[. ]*(:[^/]*)?(/|$)", re.IGNORECASE)
_INVISIBLE = re.compile("[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]")


def git_directory(path: str) -> Path:
    folder = Path(path).resolve()
    folder = folder / ".git" if (folder / ".git").is_dir() else folder
    if not all((folder / name).is_dir() for name in _WRITTEN):
        raise SetupError(f"setting task_repository: {path} is not a git repository")
    return folder


@dataclass(frozen=True)
class Checkout:
    branch: str
    parent: str
    paths: frozenset[str]


class Repository:
    def __init__(self, folder: Path) -> None:
        """Raises SetupError."""
        self.folder = folder
        if (git := shutil.which("git")) is None:
            raise SetupError("setting task_repository needs git, which this host lacks")
        places = [str(folder / name) for name in _WRITTEN]
        if not all(os.access(place, os.W_OK) for place in places):
            both = shlex.join(places)
            raise SetupError(
                f"the service can't commit to {folder}; let it with "
                f"`chgrp {os.getgid()} {both} && chmod g+w {both}`"
            )
        options = [word for option in _OPTIONS for word in ("-c", option)]
        self._command = [git, f"--git-dir={folder}", *options]

    async def _git(self, *arguments: str, stdin: bytes = b"") -> bytes:
        done = await trio.run_process(
            [*self._command, *arguments],
            stdin=stdin,
            capture_stdout=True,
            capture_stderr=True,
            check=False,
            env={"LC_ALL": "C"},
            umask=0o022,
        )
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise SandrunError(f"git {arguments[0]} failed in task_repository: {cause}")
        return done.stdout

    async def check_out(self, branch: str, most_mb: int) -> tuple[Checkout, list[File]]:
        """A branch that is new, or has been merged, goes on from HEAD."""
        ref = f"refs/heads/{branch}"
        tip = await self._git("for-each-ref", "--format=%(objectname)", "--no-merged=HEAD", ref)
        parent = (tip or await self._git("rev-parse", "--verify", "HEAD")).decode().strip()
        files = await self._read(parent, most_mb)
        return Checkout(branch, parent, frozenset(file.path for file in files)), files

    async def _read(self, commit: str, most_mb: int, name: str | None = None) -> list[File]:
        """Leaves out links, submodules and names that a job can't have. No commit touches them."""
        wanted = []
        for line in (await self._git("ls-tree", "-rlz", commit)).split(b"\0")[:-1]:
            facts, _, raw = line.partition(b"\t")
            mode, _, blob, size = facts.split()
            path = raw.decode(errors="replace")
            if mode in _MODES and _is_plain(path) and name in (None, PurePosixPath(path).name):
                wanted.append((path, blob, int(size), _MODES[mode]))
        if sum(size for _, _, size, _ in wanted) > most_mb * MB or len(wanted) > MOST_FILES:
            raise TooLargeError(
                f"the repository is over workspace_mb, {most_mb} MB, or {MOST_FILES:,} files"
            )
        asked = b"".join(blob + b"\n" for _, blob, _, _ in wanted)
        contents, at, files = await self._git("cat-file", "--batch=", stdin=asked), 0, []
        for path, _, length, executable in wanted:  # each lies between two line ends
            files.append(File(path, contents[at + 1 : at + 1 + length], executable))
            at += length + 2
        return files

    async def commit(
        self, checkout: Checkout, message: str, changed: list[File], removed: Iterable[str]
    ) -> str | None:
        """Returns the commit, unless nothing has changed. The ignore rules are those of HEAD."""
        rules: dict[PurePosixPath, Rules] = {
            PurePosixPath(file.path).parent: rules_of(file.content)
            for file in await self._read("HEAD", 16, ".gitignore")
        }
        steps = [b"D %b\n" % _quoted(path) for path in removed]
        for path, content, executable in changed:
            if path in checkout.paths or (_is_plain(path) and not _is_left_out(path, rules)):
                mode = b"100755" if executable else b"100644"
                steps.append(b"M %b inline %b\n%b" % (mode, _quoted(path), _data(content)))
        if not steps:
            return None
        head = f"commit refs/heads/{checkout.branch}\nmark :1\ncommitter sandrun <> now\n"
        text = _data(message.replace("\0", "").encode())
        stream = [head.encode(), text, f"from {checkout.parent}\n".encode(), *steps]
        stream.append(b"\nget-mark :1\ndone\n")
        with trio.CancelScope(shield=True):  # a killed git would leave its lock behind
            options = ("--quiet", "--done", "--date-format=now")
            made = await self._git("fast-import", *options, stdin=b"".join(stream))
        return made.decode().strip()


def _is_plain(path: str) -> bool:
    try:
        is_ours = clean_path(path) == path and "\ufffd" not in path
    except BadRequestError:
        return False
    return is_ours and not _GIT.search(_INVISIBLE.sub("", path))


def _is_left_out(name: str, rules: dict[PurePosixPath, Rules]) -> bool:
    path = PurePosixPath(name)
    return any(is_ignored(at, at != path, rules.get) for at in (path, *path.parents[:-1]))


def _data(content: bytes) -> bytes:
    return b"data %d\n%b\n" % (len(content), content)


def _quoted(path: str) -> bytes:
    return b'"%b"' % b"".join(b"\\%03o" % byte for byte in path.encode())
