"""The registered models, their files, and their categories."""

import os
import re
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import trio
from msgspec import Struct

from sandrun.errors import BadRequestError, ConflictError
from sandrun.models.gguf import Header, read_header
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

FOLDER = "models"
_PART = re.compile(r"(?P<stem>.*)-(?P<number>\d{5})-of-(?P<count>\d{5})\.gguf", re.DOTALL)
_MOST_PARTS = 200


class Model(Struct, kw_only=True):
    id: str
    name: str
    hf_repo: str
    category_id: str | None = None
    files: list[str] = []
    size_bytes: int = 0
    context_length: int | None = None
    embedding: bool = False
    options: dict[str, Any] = {}
    started: bool = False
    """By hand, so that it stays loaded, also across a restart."""

    created_at: float
    last_used_at: float | None = None


class Category(Struct):
    id: str
    name: str
    description: str
    preferred_model_id: str | None
    created_at: float


def parts_of(path: str) -> list[str]:
    """All files of the model that this one belongs to."""
    if (part := _PART.fullmatch(path)) is None or not 0 < int(part["count"]) <= _MOST_PARTS:
        return [path]
    numbers = range(1, int(part["count"]) + 1)
    return [f"{part['stem']}-{number:05}-of-{part['count']}.gguf" for number in numbers]


def stem_of(path: str) -> str:
    name = os.path.basename(path)
    return part["stem"] if (part := _PART.fullmatch(name)) else name.removesuffix(".gguf")


class ModelCatalogue:
    def __init__(self, database: Database, data: Path, now: Callable[[], float]) -> None:
        self.models = Table(database, "models", Model, "Model")
        self.categories = Table(database, "categories", Category, "Category")
        self.folder = data / FOLDER
        self.folder.mkdir(exist_ok=True)
        self._database = database
        self._now = now

    @contextmanager
    def opened(self, files: list[str]) -> Iterator[list[BinaryIO]]:
        """Raises BadRequestError. A sandbox opens them anew, so anyone must be let read them."""
        with ExitStack() as stack:
            found: list[BinaryIO] = []
            for name in files:
                try:
                    fd = os.open(self.folder / name, os.O_RDONLY | os.O_NONBLOCK)
                except (OSError, ValueError) as error:
                    raise _unreadable(name, getattr(error, "strerror", "it is no path")) from None
                stack.callback(os.close, fd)
                if not stat.S_ISREG(mode := os.fstat(fd).st_mode):
                    raise BadRequestError(f"{name} is not a file")
                if mode & (stat.S_IROTH | stat.S_IWOTH) != stat.S_IROTH:
                    raise _unreadable(name, "all users must be able to read it, and not to write")
                found.append(stack.enter_context(open(fd, "rb", closefd=False)))
            yield found

    async def examine(self, files: list[str]) -> tuple[Header, int]:
        """Returns the header, and the size of all parts."""

        def read() -> tuple[Header, int]:
            with self.opened(files) as parts:
                header = read_header(parts[0], files[0])
                if header.parts != len(parts):
                    raise BadRequestError(
                        f"{files[0]} is one of {header.parts} parts, whose names must end in "
                        f"-00001-of-{header.parts:05}.gguf and so on"
                    )
                return header, sum(os.fstat(part.fileno()).st_size for part in parts)

        return await trio.to_thread.run_sync(read)

    async def facts_of(self, files: list[str]) -> dict[str, Any]:
        """The fields of a model that its files decide."""
        header, size = await self.examine(files)
        own = [name.removeprefix(f"{self.folder}/") for name in files]  # state_dir may move
        return {
            "files": own,
            "size_bytes": size,
            "context_length": header.context_length,
            "embedding": header.embedding,
        }

    def add(self, name: str, hf_repo: str, **fields: Any) -> Model:
        with self._database.durably():
            self._check(self.models, "", {"name": name, **fields})
            return self.models.add(
                Model(id=new_id(), name=name, hf_repo=hf_repo, created_at=self._now(), **fields)
            )

    def change(self, model_id: str, changes: Mapping[str, Any]) -> None:
        with self._database.durably():
            self._check(self.models, model_id, changes)
            self.models.update(model_id, changes)

    def remove(self, model: Model) -> None:
        """With those of its files that the service keeps and no other model uses."""
        with self._database.durably():
            self.models.remove(model.id)
        self.discard(model.files)

    def discard(self, files: list[str]) -> None:
        used = {name for other in self.models.select() for name in other.files}
        for path in (Path(name) for name in set(files) - used):
            if not path.is_absolute() and ".." not in path.parts:
                with suppress(OSError):  # the folder goes with the last part
                    (self.folder / path).unlink(missing_ok=True)
                    if path.parent.name:
                        (self.folder / path.parent).rmdir()

    def add_category(self, name: str, description: str, preferred: str | None) -> Category:
        with self._database.durably():
            self._check(self.categories, "", {"name": name, "preferred_model_id": preferred})
            return self.categories.add(
                Category(new_id(), name, description, preferred, self._now())
            )

    def change_category(self, category_id: str, changes: Mapping[str, Any]) -> None:
        with self._database.durably():
            self._check(self.categories, category_id, changes)
            self.categories.update(category_id, changes)

    def remove_category(self, category_id: str) -> None:
        mappings = "FROM access_mappings WHERE category_id = ?"
        with self._database.durably():
            if self._database.query(f"SELECT 1 {mappings}", category_id) and self.models.find(
                "category_id = ?", category_id
            ):
                raise ConflictError(
                    "access mappings guard this category's models, which would then be open to "
                    "all; move the models, or remove the mappings, first"
                )
            self.categories.remove(category_id)
            self._database.change(f"DELETE {mappings}", category_id)

    def category_name(self, category_id: str | None) -> str | None:
        category = category_id and self.categories.find("id = ?", category_id)
        return category.name if category else None

    def check_ids(self, category_id: str | None = None, model_id: str | None = None) -> None:
        if category_id and not self.categories.find("id = ?", category_id):
            raise BadRequestError(f"there is no category with the id {category_id}")
        if model_id and not self.models.find("id = ?", model_id):
            raise BadRequestError(f"there is no model with the id {model_id}")

    def _check(self, table: Table[Any], own_id: str, fields: Mapping[str, Any]) -> None:
        self.check_ids(fields.get("category_id"), fields.get("preferred_model_id"))
        if "name" in fields and table.find("name = ? AND id != ?", fields["name"], own_id):
            raise ConflictError(f"the name {fields['name']} is taken")


def _unreadable(name: str, cause: str) -> BadRequestError:
    return BadRequestError(
        f"the service can't use {name}: {cause}",
        details="On the host, `sudo sandrun models add FILE` copies a file to where it can.",
    )
