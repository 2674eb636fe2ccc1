"""The files of a conversation. They lie in the database, so none has a path on the host."""

from collections.abc import Iterable
from typing import NamedTuple

import trio

from sandrun.accounts.principal import Principal
from sandrun.config import MB, Settings
from sandrun.errors import (
    BadRequestError,
    NotFoundError,
    RateLimitError,
    TooLargeError,
    did_you_mean,
)
from sandrun.formats.tree import FILES, clean_path
from sandrun.storage.database import Database
from sandrun.storage.table import new_id

MOST_FILES = FILES - 1  # a job has its code too


class File(NamedTuple):
    path: str
    content: bytes
    executable: bool = False


class Workspace:
    def __init__(self, database: Database, workspace_id: str, most_mb: int) -> None:
        self.id = workspace_id
        self.most_mb = most_mb
        self._database = database

    def _query(self, columns: str, clause: str = "", *values: object) -> list[tuple[str, int]]:
        select = f"SELECT {columns} FROM workspace_files WHERE workspace = ? {clause}"
        return self._database.query(select, self.id, *values)

    def sizes(self, *, changed: bool = False) -> dict[str, int]:
        return dict(self._query("path, size", "AND changed >= ? ORDER BY path", changed))

    def read(self, name: str) -> File:
        path = clean_path(name, "the file")
        select = "SELECT content, executable FROM workspace_files WHERE workspace = ? AND path = ?"
        for content, executable in self._database.query(select, self.id, path):
            return File(path, content, bool(executable))
        hint = did_you_mean(path, list(self.sizes())[:200])
        raise NotFoundError(f"the workspace has no file {path}{hint}")

    async def read_all(self, *, changed: bool = False) -> list[File]:
        files = []
        for path in self.sizes(changed=changed):
            if self._query("path, size", "AND path = ?", path):  # unless it went meanwhile
                files.append(self.read(path))
            await trio.lowlevel.checkpoint()
        return files

    async def write(self, files: Iterable[File], *, changed: bool = True) -> None:
        """Stops at the first that doesn't fit."""
        sizes = self.sizes()
        used = sum(sizes.values())
        for name, content, executable in files:
            path = self._free_path(name)
            used += len(content) - sizes.get(path, 0)
            sizes[path] = len(content)
            if used > self.most_mb * MB or len(sizes) > MOST_FILES:
                raise TooLargeError(
                    f"with {path}, the workspace would be over workspace_mb, {self.most_mb} MB, "
                    f"or {MOST_FILES:,} files"
                )
            with self._database.transaction():
                if not self._database.query("SELECT 1 FROM workspaces WHERE id = ?", self.id):
                    raise NotFoundError("the workspace has been removed")
                self.remove([path])
                row = (self.id, path, len(content), executable, changed, content)
                self._database.change("INSERT INTO workspace_files VALUES (?,?,?,?,?,?)", *row)
            await trio.lowlevel.checkpoint()

    def _free_path(self, name: str) -> str:
        if not (path := clean_path(name, "the file")):
            raise BadRequestError("the file has no name")
        # "0" is the character after "/".
        if self._query("path, size", "AND path > ? AND path < ? LIMIT 1", f"{path}/", f"{path}0"):
            raise BadRequestError(f"{path} is a folder")
        above = path
        while above := above.rpartition("/")[0]:
            if self._query("path, size", "AND path = ?", above):
                raise BadRequestError(f"{above} is a file, and so can't hold {path}")
        return path

    def remove(self, paths: Iterable[str]) -> None:
        delete = "DELETE FROM workspace_files WHERE workspace = ? AND path = ?"
        self._database.change_many(delete, [(self.id, path) for path in paths])


class Workspaces:
    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings = settings
        self._database = database

    def check_room(self, principal: Principal) -> None:
        select = "SELECT total(bytes) FROM workspaces WHERE owner = ?"
        [(used,)] = self._database.query(select, principal.owner)
        if used >= (most_mb := self._settings.owner_stored_mb) * MB and not principal.admin:
            raise RateLimitError(f"Channels and tasks fill the quota of {most_mb} MB", 3600)

    def create(self, principal: Principal) -> str:
        self.check_room(principal)
        insert = "INSERT INTO workspaces (id, owner) VALUES (?, ?)"
        self._database.change(insert, workspace_id := new_id(), principal.owner)
        return workspace_id

    def open(self, workspace_id: str) -> Workspace:
        return Workspace(self._database, workspace_id, self._settings.workspace_mb)

    def remove(self, workspace_id: str) -> None:
        """With the channel or the task that it belongs to."""
        self._database.change("DELETE FROM workspaces WHERE id = ?", workspace_id)
