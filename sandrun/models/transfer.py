"""Fetches one file of a model, going on where an earlier attempt stopped.

huggingface_hub's own download can neither be cancelled nor resumed by a later call.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import httpx
import trio

from sandrun.config import MB
from sandrun.errors import UnreachableError
from sandrun.models.hub import Part

_BATCH = 1 * MB
_TRIES_WITHOUT_PROGRESS = 4


async def fetch(
    http: httpx.AsyncClient, part: Part, partial: Path, on_progress: Callable[[int], None]
) -> None:
    """Afterwards `partial` is the whole file, checked and on the disk. Raises OSError too."""
    with open(partial, "a+b") as file:  # noqa: ASYNC230
        if file.tell() > part.size:
            file.truncate(0)
        failures = 0
        while (had := file.seek(0, os.SEEK_END)) < part.size:
            on_progress(had)
            try:
                await _append(http, part, file, on_progress)
                cause = "it sent too little"
            except httpx.HTTPError as error:
                cause = type(error).__name__  # its text may hold a signed address
            failures = 0 if file.tell() > had else failures + 1
            if failures == _TRIES_WITHOUT_PROGRESS:
                raise UnreachableError(
                    f"the hub keeps failing ({cause}); download it again to go on"
                )
            await trio.sleep(failures)
        on_progress(part.size)
        if not await trio.to_thread.run_sync(_is_sound, part, file):
            os.unlink(partial)
            raise UnreachableError(f"{part.name} doesn't match its digest, and was removed")


async def _append(
    http: httpx.AsyncClient, part: Part, file: BinaryIO, on_progress: Callable[[int], None]
) -> None:
    headers = {"Accept-Encoding": "identity", "Range": f"bytes={file.tell()}-"}
    async with http.stream("GET", part.url, headers=headers) as response:
        if response.status_code in (401, 403):
            raise UnreachableError("the repository is gated: accept its terms, and set hf_token")
        if response.raise_for_status().status_code != 206:
            file.truncate(0)
            file.seek(0)
        async for chunk in response.aiter_bytes(_BATCH):
            if file.tell() + len(chunk) > part.size:
                file.truncate(0)
                raise UnreachableError(f"{part.name} is longer than the hub said")
            await trio.to_thread.run_sync(file.write, chunk)
            on_progress(file.tell())


def _is_sound(part: Part, file: BinaryIO) -> bool:
    digest = hashlib.sha256() if part.sha256 else hashlib.sha1(b"blob %d\0" % part.size)
    file.seek(0)
    while chunk := file.read(_BATCH):
        trio.from_thread.check_cancelled()
        digest.update(chunk)
    os.fsync(file.fileno())
    return digest.hexdigest() == (part.sha256 or part.blob_id)
