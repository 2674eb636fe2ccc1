"""Asks Hugging Face, or a hub like it, what there is."""

import importlib
import os
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import trio
from msgspec import Struct

from sandrun.config import Settings
from sandrun.errors import BadRequestError, ConflictError, NotFoundError, UnreachableError
from sandrun.models.catalogue import parts_of

T = TypeVar("T")

REPOSITORY = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,95}(/[A-Za-z0-9_][A-Za-z0-9_.-]{0,95})?$"
_USUAL_QUANTISATION = "q4_k_m"
_ANSWER_SECONDS = 30
_RESULTS = 30


class Listing(Struct):
    id: str
    downloads: int
    likes: int
    pipeline_tag: str | None
    tags: list[str]


class Part(Struct, frozen=True):
    name: str
    size: int
    url: str
    sha256: str | None
    blob_id: str | None
    """Git's digest, which is all that a small file has."""


class Offer(Struct, frozen=True):
    """One model of a repository."""

    filename: str
    parts: list[Part]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)


class Hub:
    def __init__(self, settings: Settings) -> None:
        self._endpoint = (settings.hf_endpoint or os.environ.get("HF_ENDPOINT", "")).rstrip(
            "/"
        ) or None
        self._token = settings.hf_token or os.environ.get("HF_TOKEN")
        self._threads = trio.CapacityLimiter(4)

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self._token}"} if self._token else {}

    async def search(self, words: str, task: str | None) -> list[Listing]:
        """Among the repositories that have GGUF files, the most downloaded first."""

        def ask(_: ModuleType, api: Any) -> list[Listing]:
            found = api.list_models(
                search=words, filter="gguf", pipeline_tag=task, sort="downloads", limit=_RESULTS
            )
            return [
                Listing(m.id, m.downloads or 0, m.likes or 0, m.pipeline_tag, m.tags or [])
                for m in found
            ]

        return await self._call(ask, "the search")

    async def offers(self, repository: str) -> list[Offer]:
        """All of one commit, so that a download can't mix two."""

        def ask(library: ModuleType, api: Any) -> list[Offer]:
            info = api.model_info(repository, files_metadata=True, timeout=_ANSWER_SECONDS)
            parts = {
                file.rfilename: Part(
                    file.rfilename,
                    int(file.size),
                    library.hf_hub_url(
                        repository, file.rfilename, revision=info.sha, endpoint=self._endpoint
                    ),
                    file.lfs and file.lfs.sha256,
                    file.blob_id,
                )
                for file in info.siblings or ()
                if file.rfilename.endswith(".gguf")
                and not re.search("mmproj|imatrix", file.rfilename)
            }
            whole = ((name, parts_of(name)) for name in sorted(parts))
            return [
                Offer(name, [parts[n] for n in names])
                for name, names in whole
                if names[0] == name and parts.keys() >= set(names)
            ]

        return await self._call(ask, repository)

    async def _call(self, ask: Callable[[ModuleType, Any], T], subject: str) -> T:
        def call() -> T:
            try:
                library = importlib.import_module("huggingface_hub")  # it is large, and seldom used
            except ImportError:
                raise ConflictError(
                    "this needs sandrun's extra: `pip install '.[models]'`"
                ) from None
            try:
                return ask(library, library.HfApi(self._endpoint, token=self._token or False))
            except Exception as error:  # the library passes on those of its HTTP client too
                status = getattr(getattr(error, "response", None), "status_code", None)
                if status in (401, 403, 404):
                    raise NotFoundError(
                        f"the hub doesn't have {subject}, or it takes an hf_token"
                    ) from None
                raise UnreachableError(f"the hub failed: {status or str(error)[:200]}") from None

        with trio.move_on_after(_ANSWER_SECONDS):
            return await trio.to_thread.run_sync(
                call, limiter=self._threads, abandon_on_cancel=True
            )
        raise UnreachableError("the hub doesn't answer")


def choose(offers: list[Offer], wanted: str | None) -> Offer:
    """By a file's name, or a part of it such as Q8_0. Unasked: the only one, or else Q4_K_M."""
    if not offers:
        raise BadRequestError(
            "the repository has no GGUF model; look for one whose name ends in GGUF"
        )
    exact = [offer for offer in offers if any(part.name == wanted for part in offer.parts)]
    word = (wanted or _USUAL_QUANTISATION * (len(offers) > 1)).lower()
    fitting = exact or [offer for offer in offers if word in offer.filename.lower()]
    if len(fitting) != 1:
        names = ", ".join(offer.filename for offer in (fitting or offers)[:50])
        raise BadRequestError(f"give one of these as filename: {names}", field="filename")
    return fitting[0]
