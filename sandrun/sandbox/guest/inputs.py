"""Lays out a job's files. It runs inside the sandbox, with no more rights than the job."""

from __future__ import annotations

import os


def _copy(bundle: int, offset: int, size: int, target: int) -> None:
    end = offset + size
    while offset < end:
        sent = os.sendfile(target, bundle, offset, end - offset)
        if sent == 0:
            raise OSError("the stored upload is shorter than its index")
        offset += sent


def place_files(bundle: int, entries: list[tuple[str, str, int, int, bool, str]]) -> None:
    """Creates the entries in order, so a directory must come before what it holds."""
    for path, kind, offset, size, executable, target in entries:
        if kind == "directory":
            os.mkdir(path)
        elif kind == "link":
            os.symlink(target, path)
        else:
            file = os.open(
                path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o777 if executable else 0o666
            )
            _copy(bundle, offset, size, file)
            os.close(file)


def connect_stdin(bundle: int, offset: int, size: int) -> None:
    """Makes a part of the bundle standard input, which otherwise stays /dev/null."""
    if size:
        file = os.memfd_create("stdin")
        _copy(bundle, offset, size, file)
        os.lseek(file, 0, os.SEEK_SET)
        os.dup2(file, 0)
        os.close(file)
