"""A table whose rows are structs: a column for each field, and JSON for lists and dicts."""

import uuid
from collections.abc import Mapping
from typing import Any, Generic, TypeVar, get_args, get_origin

import msgspec

from sandrun.errors import NotFoundError
from sandrun.storage.database import Database

R = TypeVar("R", bound=msgspec.Struct)


def new_id() -> str:
    return str(uuid.uuid4())


def _is_json(kind: object) -> bool:
    return any(get_origin(each) in (list, dict) for each in (kind, *get_args(kind)))


def _stored(value: object) -> object:
    return msgspec.json.encode(value).decode() if isinstance(value, list | dict) else value


class Table(Generic[R]):
    """Names and clauses come from the code alone. What a caller sent is always a value."""

    def __init__(self, database: Database, name: str, kind: type[R], noun: str) -> None:
        self.database = database
        self._name = name
        self._kind = kind
        self._noun = noun
        self._columns = kind.__struct_fields__
        self._json = [f.name for f in msgspec.structs.fields(kind) if _is_json(f.type)]

    def _row(self, values: tuple[Any, ...]) -> R:
        fields = dict(zip(self._columns, values, strict=True))
        for name in self._json:
            fields[name] = fields[name] and msgspec.json.decode(fields[name])
        return msgspec.convert(fields, self._kind, strict=False)

    def select(self, clause: str = "ORDER BY rowid", *values: object) -> list[R]:
        select = f"SELECT {', '.join(self._columns)} FROM {self._name} {clause}"
        return [self._row(row) for row in self.database.query(select, *values)]

    def find(self, condition: str, *values: object) -> R | None:
        return next(iter(self.select(f"WHERE {condition} LIMIT 1", *values)), None)

    def get(self, row_id: str) -> R:
        if (row := self.find("id = ?", row_id)) is None:
            raise self.missing()
        return row

    def missing(self) -> NotFoundError:
        return NotFoundError(f"{self._noun} not found")

    def add(self, row: R) -> R:
        names, marks = ", ".join(self._columns), ", ".join("?" * len(self._columns))
        values = map(_stored, msgspec.structs.astuple(row))
        self.database.change(f"INSERT INTO {self._name} ({names}) VALUES ({marks})", *values)
        return row

    def update(self, row_id: str, changes: Mapping[str, object]) -> None:
        assert set(changes) <= set(self._columns)
        self.get(row_id)
        if changes:
            assignments = ", ".join(f"{name} = ?" for name in changes)
            update = f"UPDATE {self._name} SET {assignments} WHERE id = ?"
            self.database.change(update, *map(_stored, changes.values()), row_id)

    def remove(self, row_id: str) -> None:
        self.get(row_id)
        self.remove_where("id = ?", row_id)

    def remove_where(self, condition: str, *values: object) -> None:
        self.database.change(f"DELETE FROM {self._name} WHERE {condition}", *values)
