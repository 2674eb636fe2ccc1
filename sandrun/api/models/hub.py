"""Finding and downloading models."""

from typing import Annotated

from msgspec import Meta, Struct
from quart import Response

from sandrun.accounts.scopes import ADMIN
from sandrun.api.bodies import read_document
from sandrun.api.context import query, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label, Outcome
from sandrun.models.downloads import Download
from sandrun.models.hub import REPOSITORY, Listing

resource = Resource("Hugging Face")

_HUB = "/api/admin/hf"
_ERRORS = (404, 409, 502)
Repository = Annotated[str, Meta(pattern=REPOSITORY)]


class SearchQuery(Struct):
    q: Label
    task: Label | None = None


class Found(Struct):
    models: list[Listing]


class FilesQuery(Struct):
    repo: Repository


class Offered(Struct):
    filename: str
    size_bytes: int
    parts: int


class Files(Struct):
    files: list[Offered]


class NewDownload(Struct):
    hf_repo: Repository
    filename: Annotated[str, Meta(max_length=1000)] | None = None
    name: Label | None = None
    category_id: Label | None = None


class Begun(Struct):
    download_id: str
    status: str = "started"


class DownloadList(Struct):
    downloads: list[Download]


@resource.route(
    "GET", f"{_HUB}/search", scope=ADMIN, query=SearchQuery, answer=Found, errors=_ERRORS
)
async def search_hub() -> Response:
    """Search the repositories that have GGUF files."""
    asked = query(SearchQuery)
    return reply(Found(await services().models.hub.search(asked.q, asked.task)))


@resource.route("GET", f"{_HUB}/files", scope=ADMIN, query=FilesQuery, answer=Files, errors=_ERRORS)
async def list_hub_files() -> Response:
    """The models in a repository."""
    offers = await services().models.hub.offers(query(FilesQuery).repo)
    return reply(Files([Offered(each.filename, each.size, len(each.parts)) for each in offers]))


@resource.route(
    "POST",
    f"{_HUB}/download",
    scope=ADMIN,
    body=NewDownload,
    answer=Begun,
    statuses=[202],
    errors=_ERRORS,
)
async def start_download() -> Response:
    """Download a model and register it, or go on with a download that was cut short.

    `filename` may be a part of the name, such as `Q8_0`. Without it, the only file is taken, or
    else the `Q4_K_M`.
    """
    new = await read_document(NewDownload)
    download = await services().models.downloads.start(
        new.hf_repo, new.filename, new.name, new.category_id
    )
    return reply(Begun(download.id), 202)


@resource.route("GET", f"{_HUB}/downloads", scope=ADMIN, answer=DownloadList)
async def list_downloads() -> Response:
    """Running and recent downloads."""
    return reply(DownloadList(list(services().models.downloads.recent.values())))


@resource.route(
    "DELETE", f"{_HUB}/downloads/<download_id>", scope=ADMIN, answer=Outcome, errors=[404]
)
async def cancel_download(download_id: str) -> Response:
    """Cancel a download."""
    services().models.downloads.cancel(download_id)
    return reply(Outcome("cancelled"))
