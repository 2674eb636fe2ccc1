"""Downloads models in the background, and registers each when it is whole."""

import hashlib
import logging
import os
import shutil
import ssl
import time
from pathlib import Path
from typing import Literal

import httpx
import trio
from msgspec import Struct

from sandrun.config import MB
from sandrun.errors import ConflictError, NotFoundError, SandrunError
from sandrun.models.catalogue import Model, ModelCatalogue, stem_of
from sandrun.models.hub import Hub, Offer, Part, choose
from sandrun.models.transfer import fetch
from sandrun.storage.table import new_id

log = logging.getLogger(__name__)

_AT_ONCE, _REMEMBERED = 4, 100
_SPARE_BYTES = 512 * MB  # the database and jobs have to go on
_PARTIAL_SECONDS = 7 * 86_400


class Download(Struct):
    id: str
    hf_repo: str
    filename: str
    total_bytes: int
    progress_bytes: int = 0
    status: Literal["downloading", "complete", "failed", "cancelled"] = "downloading"
    error: str | None = None
    model_id: str | None = None


class Downloads:
    def __init__(self, nursery: trio.Nursery, hub: Hub, catalogue: ModelCatalogue) -> None:
        self.recent: dict[str, Download] = {}
        self._nursery = nursery
        self._hub = hub
        self._catalogue = catalogue
        self._partials = catalogue.folder / "partial"
        self._partials.mkdir(exist_ok=True)
        self._active: dict[str, tuple[trio.CancelScope, set[Path]]] = {}
        self._sweep()

    def _sweep(self) -> None:
        for file in self._partials.iterdir():
            if file.stat().st_mtime < time.time() - _PARTIAL_SECONDS:
                file.unlink()

    def _partial(self, part: Part) -> Path:
        """Named by content, so that only the same file is ever resumed."""
        return self._partials / hashlib.sha256(f"{part.sha256}{part.blob_id}".encode()).hexdigest()

    async def start(
        self, repository: str, filename: str | None, name: str | None, category_id: str | None
    ) -> Download:
        self._catalogue.check_ids(category_id)
        offer = choose(await self._hub.offers(repository), filename)
        self._sweep()
        partials = {self._partial(part) for part in offer.parts}
        if any(partials & theirs for _, theirs in self._active.values()):
            raise ConflictError(f"{offer.filename} is being downloaded already")
        if len(self._active) >= _AT_ONCE:
            raise ConflictError(f"{_AT_ONCE} downloads are running; wait for one, or cancel it")
        known = self._entry_for(repository, offer)
        if name and self._catalogue.models.find(
            "name = ? AND id != ?", name, known.id if known else ""
        ):
            raise ConflictError(f"the name {name} is taken")
        had = sum(path.stat().st_size for path in partials if path.exists())
        self._check_room(offer.size - had)

        download = Download(new_id(), repository, offer.filename, offer.size, had)
        self.recent[download.id] = download
        for old in [key for key in self.recent if key not in self._active][:-_REMEMBERED]:
            del self.recent[old]
        self._active[download.id] = trio.CancelScope(), partials
        wishes = {
            key: value for key, value in {"name": name, "category_id": category_id}.items() if value
        }
        self._nursery.start_soon(self._see_through, download, offer, wishes)
        return download

    def cancel(self, download_id: str) -> None:
        """What has arrived is kept for a week, for the next download to go on from."""
        if download_id not in self._active:
            raise NotFoundError("no such download is running")
        self._active[download_id][0].cancel()
        self.recent[download_id].status = "cancelled"

    def _entry_for(self, repository: str, offer: Offer) -> Model | None:
        """One that was registered without files, or has lost them. Raises if it has them."""
        models = self._catalogue.models.select(
            "WHERE hf_repo = ? ORDER BY files = '[]'", repository
        )
        for model in models:
            if model.files and stem_of(model.files[0]) != stem_of(_plain(offer.filename)):
                continue
            if model.files and all(
                (self._catalogue.folder / each).exists() for each in model.files
            ):
                raise ConflictError(f"{offer.filename} is there already, as {model.name}")
            return model
        return None

    def _check_room(self, size: int) -> None:
        running = (self.recent[key] for key in self._active)
        promised = sum(each.total_bytes - each.progress_bytes for each in running)
        free = shutil.disk_usage(self._partials).free - promised - _SPARE_BYTES
        if size > free:
            raise ConflictError(
                f"it needs {size // MB:,} MB, but state_dir has {max(free, 0) // MB:,} MB to spare"
            )

    async def _see_through(self, download: Download, offer: Offer, wishes: dict[str, str]) -> None:
        try:
            with self._active[download.id][0]:
                await self._fetch(download, offer)
                with trio.CancelScope(shield=True):
                    download.model_id = await self._register(download.hf_repo, offer, wishes)
                    download.status = "complete"
        except Exception as error:
            if not isinstance(error, SandrunError | OSError):
                log.exception("a download failed")
            download.status = "failed"
            download.error = (
                getattr(error, "message", None)
                or getattr(error, "strerror", None)
                or "internal error"
            )
        finally:
            del self._active[download.id]

    async def _fetch(self, download: Download, offer: Offer) -> None:
        done = 0

        def on_progress(size: int) -> None:
            download.progress_bytes = done + size

        # httpx leaves the token behind when a redirect leads to another host.
        trust, headers = ssl.create_default_context(), self._hub.headers
        async with httpx.AsyncClient(
            verify=trust, headers=headers, follow_redirects=True, timeout=60
        ) as http:
            for part in offer.parts:
                await fetch(http, part, self._partial(part), on_progress)
                done += part.size

    async def _register(self, repository: str, offer: Offer, wishes: dict[str, str]) -> str:
        catalogue, folder = self._catalogue, new_id()
        (catalogue.folder / folder).mkdir()
        files = [f"{folder}/{_plain(part.name)}" for part in offer.parts]
        try:
            for part, file in zip(offer.parts, files, strict=True):
                self._partial(part).chmod(0o444)
                self._partial(part).rename(catalogue.folder / file)
            fields = await catalogue.facts_of(files) | wishes
            if not catalogue.category_name(fields.get("category_id")):  # it has gone meanwhile
                fields.pop("category_id", None)
            if known := self._entry_for(repository, offer):
                catalogue.change(known.id, fields)
                return known.id
            names = (fields.pop("name", repository), f"{repository}:{stem_of(files[0])}", folder)
            name = next(each for each in names if not catalogue.models.find("name = ?", each))
            return catalogue.add(name, repository, **fields).id
        finally:
            catalogue.discard(files)  # unless they are a model's by now


def _plain(name: str) -> str:
    """The hub chose it, and it becomes a file's."""
    return "".join(
        c if c.isascii() and (c.isalnum() or c in "._-") else "_" for c in os.path.basename(name)
    )[-200:]
