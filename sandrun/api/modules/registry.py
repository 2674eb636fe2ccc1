"""Listing, installing and removing modules."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import trio
from msgspec import Meta, Struct
from msgspec.structs import asdict, replace
from quart import Response, request

from sandrun.api.bodies import read_bytes, read_document
from sandrun.api.context import caller, services
from sandrun.api.replies import JSON, reply
from sandrun.api.routes import Binary, Resource
from sandrun.clock import moment
from sandrun.errors import BadRequestError
from sandrun.modules.definition import HIDDEN, Definition, Field
from sandrun.modules.registry import MODULE_MB, package_of_archive, package_of_folder
from sandrun.modules.sources import Source, read_sources

resource = Resource("Modules")

_ADMIN = "modules:admin"
_ARCHIVE = "application/gzip"
Place = Annotated[str, Meta(min_length=1, max_length=4096)]


class Named(Struct):
    id: str
    name: str
    version: str


class Listed(Named):
    description: str
    capabilities: list[str]


class ModuleList(Struct):
    modules: list[Listed]


class Details(Definition, kw_only=True):
    source: str
    digest: str
    installed_at: datetime


class FromFolder(Struct):
    source_path: Annotated[Place, Meta(pattern="^/")]


class FromGit(Struct):
    repo_url: Place
    module_name: Place | None = None


class Uninstalled(Struct):
    module_id: str
    status: str = "uninstalled"


class Synced(Named):
    source: str


class NotSynced(Struct):
    module: str
    source: str
    error: str


class Sync(Struct):
    installed: list[Synced]
    failed: list[NotSynced]
    skipped: list[Synced]


def _named(definition: Definition) -> tuple[str, str, str]:
    return definition.id, definition.name, definition.version


def _discreet(fields: list[Field]) -> list[Field]:
    return [replace(f, default=HIDDEN) if f.type == "secret" and f.default else f for f in fields]


@resource.route("GET", "/modules", scope="read", answer=ModuleList)
async def list_modules() -> Response:
    """The installed modules."""
    definitions = (each.definition for each in services().modules.registry.all())
    return reply(
        ModuleList([Listed(*_named(d), d.description, [*d.capabilities]) for d in definitions])
    )


@resource.route("GET", "/modules/<module_id>", scope="read", answer=Details, errors=[404])
async def describe_module(module_id: str) -> Response:
    """A module, with its inputs and settings."""
    module = services().modules.registry.get(module_id)
    own = module.definition
    fields = asdict(replace(own, inputs=_discreet(own.inputs), settings=_discreet(own.settings)))
    return reply(
        Details(
            **fields,
            source=module.source,
            digest=module.digest,
            installed_at=moment(module.installed_at),
        )
    )


@resource.route(
    "POST",
    "/modules/install",
    scope=_ADMIN,
    body={JSON: FromFolder, _ARCHIVE: Binary},
    answer=Named,
    errors=[409, 413],
)
async def install_module() -> Response:
    """Install or replace a module, from a folder on the host or from an archive."""
    if request.mimetype == _ARCHIVE:
        source = "an archive"
        package = await trio.to_thread.run_sync(package_of_archive, await read_bytes(MODULE_MB))
    else:
        source = (await read_document(FromFolder)).source_path
        package = await trio.to_thread.run_sync(package_of_folder, Path(source))
    services().modules.registry.install(package, source)
    return reply(Named(*_named(package.definition)))


@resource.route(
    "POST", "/modules/install-git", scope=_ADMIN, body=FromGit, answer=Named, errors=[503]
)
async def install_module_from_git() -> Response:
    """Install or replace a module from a repository, or from its folder `module_name`."""
    asked = await read_document(FromGit)
    source = Source(asked.repo_url, [asked.module_name or ""])
    [outcome] = await services().modules.sources.install(caller(), source)
    if outcome.definition is None:
        raise BadRequestError(str(outcome.error))
    return reply(Named(*_named(outcome.definition)))


@resource.route("POST", "/modules/sync", scope=_ADMIN, answer=Sync, errors=[400, 503])
async def sync_modules() -> Response:
    """Install all that `modules_file` lists. What hasn't changed is skipped."""
    report = Sync([], [], [])
    for source in read_sources(Path(services().settings.modules_file)):
        for each in await services().modules.sources.install(caller(), source):
            if each.definition is None:
                report.failed.append(NotSynced(each.folder, each.source, str(each.error)))
            else:
                (report.installed if each.changed else report.skipped).append(
                    Synced(*_named(each.definition), each.source)
                )
    return reply(report)


@resource.route("DELETE", "/modules/<module_id>", scope=_ADMIN, answer=Uninstalled, errors=[404])
async def uninstall_module(module_id: str) -> Response:
    """Remove a module. Its jobs go on, and stay."""
    services().modules.registry.uninstall(module_id)
    return reply(Uninstalled(module_id))
