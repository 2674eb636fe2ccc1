"""Fills a tree from files on this machine."""

import os
import stat
from collections.abc import Callable
from pathlib import Path

from sandrun.formats import archives
from sandrun.formats.tree import Tree

Filter = Callable[[Path], bool]


def add_path(tree: Tree, path: Path, wanted: Filter = lambda _: True) -> str | None:
    """Takes a folder, an archive or a plain file, whose name it returns. Raises OSError too."""
    if path.is_dir():
        _add_folder(tree, path, "", wanted)
        return None
    with open(path, "rb") as file:
        if archives.unpack(file, str(path), tree):
            return None
        name = _name_of(path)
        tree.add_file(name, path.stat().st_size, archives.chunks_of(file), False)
        return name


def _name_of(path: Path) -> str:
    return archives.decode_name(os.fsencode(path.name))


def _add_folder(tree: Tree, folder: Path, prefix: str, wanted: Filter) -> None:
    for path in filter(wanted, sorted(folder.iterdir())):
        name, status = prefix + _name_of(path), path.lstat()
        if stat.S_ISDIR(status.st_mode):
            tree.add_directory(name)
            _add_folder(tree, path, name + "/", wanted)
        elif stat.S_ISLNK(status.st_mode):
            tree.add_link(name, archives.decode_name(os.readlink(bytes(path))))
        elif stat.S_ISREG(status.st_mode):
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                executable = bool(status.st_mode & stat.S_IXUSR)
                tree.add_file(name, status.st_size, archives.chunks_of(file), executable)
