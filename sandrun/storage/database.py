"""SQLite, brought up to date by the numbered scripts in migrations/.

A released script never changes: a store of any release must open in every later one.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from sandrun.errors import SetupError, UnavailableError

_OUT_OF_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)


def migrations() -> list[str]:
    folder = resources.files("sandrun.storage") / "migrations"
    return [file.read_text() for file in sorted(folder.iterdir(), key=lambda file: file.name)]


class Database:
    """One connection, used by one thread. Its statements are short, so they aren't async."""

    def __init__(self, path: Path, *, shared: bool = False) -> None:
        """Other processes can open a `shared` one meanwhile."""
        try:
            self._connection = sqlite3.connect(path, isolation_level=None)
            self._connection.executescript(
                f"""
                PRAGMA locking_mode = {"NORMAL" if shared else "EXCLUSIVE"};
                PRAGMA journal_mode = WAL;
                PRAGMA synchronous = NORMAL;
                PRAGMA journal_size_limit = 4194304;
                PRAGMA foreign_keys = ON;
                PRAGMA secure_delete = ON;
                PRAGMA temp_store = MEMORY;
                """
            )
            self._migrate(path)
        except sqlite3.DatabaseError as error:
            raise SetupError(f"cannot open {path}: {error}") from None

    def _migrate(self, path: Path) -> None:
        scripts = migrations()
        [(version,)] = self.query("PRAGMA user_version")
        if version > len(scripts):
            raise SetupError(f"{path} was written by a newer sandrun; run that version")
        for number, script in enumerate(scripts[version:], version + 1):
            self._connection.executescript(
                f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;"
            )

    def query(self, statement: str, *values: object) -> list[Any]:
        return self._connection.execute(statement, values).fetchall()

    def change(self, statement: str, *values: object) -> None:
        self.change_many(statement, [values])

    def change_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self._connection.executemany(statement, rows)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Joins an open one. Don't await inside. Raises UnavailableError if the store is full."""
        if self._connection.in_transaction:
            yield
            return
        try:
            with self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY:
                raise UnavailableError("another process holds the service's database") from error
            if error.sqlite_errorcode & 0xFF not in _OUT_OF_ROOM:
                raise
            raise UnavailableError("the service's storage is full", retry_after=60) from error

    @contextmanager
    def durably(self) -> Iterator[None]:
        """A transaction that outlasts a power cut too, at the price of waiting for the disk."""
        self._connection.execute("PRAGMA synchronous = FULL")
        try:
            with self.transaction():
                yield
        finally:
            self._connection.execute("PRAGMA synchronous = NORMAL")

    def copy_to(self, path: Path) -> None:
        """As it is at one moment. Writers don't wait for it."""
        with closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)

    def close(self) -> None:
        self._connection.close()
