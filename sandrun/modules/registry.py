"""The installed modules. Each is one row with all its files, so an install is whole or nothing."""

import io
import posixpath
import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from sandrun.client.ignored import IgnoreRules
from sandrun.environments.packages.recipe import read_requirements
from sandrun.errors import BadRequestError, ConflictError, NotFoundError, did_you_mean
from sandrun.formats import archives, digest
from sandrun.formats.bundle import Bundle
from sandrun.formats.local import add_path
from sandrun.formats.tree import clean_path
from sandrun.modules.definition import FILE, Definition, read_definition
from sandrun.sdk._start import FOLDER
from sandrun.storage.database import Database

MODULE_MB = 32
REQUIREMENTS = "requirements.txt"
_MODULES = 1000


class Package(NamedTuple):
    definition: Definition
    digest: str
    archive: bytes


class Installed(Struct):
    definition: Definition
    digest: str
    source: str
    installed_at: float


def package_of_folder(folder: Path) -> Package:
    """These two block, run nothing, and raise BadRequestError."""
    bundle = Bundle(io.BytesIO(), MODULE_MB)
    try:
        if not stat.S_ISREG((folder / FILE).stat().st_mode):
            raise BadRequestError(f"{folder / FILE} is not a file")
        folder = folder.resolve()
        rules = IgnoreRules(folder)
        add_path(bundle.tree, folder, lambda path: path.name != "__pycache__" and rules.wants(path))
    except ValueError:
        raise BadRequestError("that is no path") from None
    except OSError as error:
        hint = "`sandrun module install` sends a folder that the service can't read."
        raise BadRequestError(
            f"cannot read {error.filename}: {error.strerror}",
            details=hint if isinstance(error, PermissionError) else None,
        ) from None
    return _package(bundle)


def package_of_archive(archive: bytes) -> Package:
    bundle = Bundle(io.BytesIO(), MODULE_MB)
    if not archives.unpack(io.BytesIO(archive), "the module", bundle.tree):
        raise BadRequestError("the module must be a tar or a zip")
    return _package(bundle)


def _package(bundle: Bundle) -> Package:
    tree = bundle.tree
    tree.enter(list(tree.tops())[-1])
    if (content := bundle.find(FILE)) is None:
        folders = [posixpath.dirname(path) for path in tree.entries if path.endswith(f"/{FILE}")]
        hint = f"; name one of its folders: {', '.join(folders[:20])}" if folders else ""
        raise BadRequestError(f"there is no {FILE} at its top{hint}")
    definition = read_definition(content)
    definition.entrypoint = clean_path(definition.entrypoint, "entrypoint")
    if not (definition.entrypoint.endswith(".py") and tree.find_file(definition.entrypoint)):
        raise BadRequestError(
            f"the entrypoint {definition.entrypoint} is not a .py file of the module"
        )
    if FOLDER in tree.entries:
        raise BadRequestError(f"a module can't have a {FOLDER} of its own")
    definition.has_requirements = tree.find_file(REQUIREMENTS) is not None
    if definition.has_requirements:
        read_requirements(REQUIREMENTS, bundle.find)
    bundle.pack(packed := io.BytesIO())
    return Package(definition, digest.job_hash("", tree.entries.values()), packed.getvalue())


class Registry:
    def __init__(self, database: Database, now: Callable[[], float]) -> None:
        self._database = database
        self._now = now

    def install(self, package: Package, source: str) -> bool:
        """Returns whether anything has changed. Jobs have copies, and so don't notice."""
        name = package.definition.id
        digests = dict(self._database.query("SELECT id, digest FROM modules"))
        if digests.get(name) == package.digest:
            return False
        if name not in digests and len(digests) >= _MODULES:
            raise ConflictError(f"{_MODULES} modules are installed; remove one first")
        row = (name, msgspec.json.encode(package.definition).decode(), package.digest, source)
        with self._database.durably():
            self._database.change(
                "REPLACE INTO modules VALUES (?, ?, ?, ?, ?, ?)", *row, self._now(), package.archive
            )
        return True

    def uninstall(self, module_id: str) -> None:
        self.get(module_id)
        with self._database.durably():
            self._database.change("DELETE FROM modules WHERE id = ?", module_id)

    def all(self) -> list[Installed]:
        return self._select("ORDER BY id")

    def get(self, module_id: str) -> Installed:
        if found := self._select("WHERE id = ?", module_id):
            return found[0]
        hint = did_you_mean(module_id, [each.definition.id for each in self.all()])
        raise NotFoundError(f"there is no module {module_id[:100]}{hint}")

    def archive(self, module_id: str) -> bytes:
        return bytes(
            self._database.query("SELECT archive FROM modules WHERE id = ?", module_id)[0][0]
        )

    def _select(self, clause: str, *values: object) -> list[Installed]:
        select = f"SELECT definition, digest, source, installed_at FROM modules {clause}"
        rows = self._database.query(select, *values)
        return [
            Installed(msgspec.json.decode(stored, type=Definition), *rest) for stored, *rest in rows
        ]
