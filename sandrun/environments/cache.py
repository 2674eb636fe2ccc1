"""The API process's view of the built images. Only the launcher changes them.

An image's name is its key, which is a digest of the build's inputs, and then a digest of the list
of what was installed. The directory is the only record, so `sandrun env build` can add to it
while the service runs.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import trio
from msgspec import Struct

from sandrun.clock import Clock
from sandrun.config import MB
from sandrun.errors import SandboxError
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.protocol import IMAGE_NAME

LIFE_SECONDS = 7 * 86400  # after which versions that aren't pinned are looked up again
_SWEEP_SECONDS = 3600


class Image(Struct, frozen=True):
    name: str
    size: int
    built_at: float
    used_at: float

    @property
    def key(self) -> str:
        return self.name.partition("-")[0]


class Cache:
    """The newest image of each key in `lasting` neither expires nor counts toward the cap."""

    def __init__(
        self,
        directory: int,
        launcher: LauncherClient,
        lasting: Collection[str],
        capacity_mb: int,
        clock: Clock,
    ) -> None:
        self._directory = directory
        self._launcher = launcher
        self._lasting = lasting
        self._capacity = capacity_mb * MB
        self._clock = clock
        self._holds: Counter[str] = Counter()
        self._newest: dict[str, Image] = {}
        self._listed_at: int | None = None
        self._due = trio.Event()
        self._crowded = False
        self._going: str | None = None

    def images(self) -> list[Image]:
        images = []
        for name in os.listdir(self._directory):
            if re.match(IMAGE_NAME, name):
                with suppress(FileNotFoundError):
                    file = os.stat(name, dir_fd=self._directory)
                    images.append(Image(name, file.st_blocks * 512, file.st_mtime, file.st_atime))
        return images

    def find(self, key: str) -> Image | None:
        if (changed_at := os.fstat(self._directory).st_mtime_ns) != self._listed_at:
            self._listed_at = changed_at
            self._newest = {i.key: i for i in sorted(self.images(), key=lambda i: i.built_at)}
        image = self._newest.get(key)
        if image is not None and image.name == self._going:
            return None
        expired = image is not None and image.built_at + LIFE_SECONDS < self._clock.now()
        return None if expired and key not in self._lasting else image

    def note_new_image(self) -> None:
        self._listed_at = None  # a directory's time is too coarse to tell two quick changes apart
        self._due.set()

    @contextmanager
    def hold(self, key: str) -> Iterator[None]:
        """No image of this key is removed meanwhile, nor one that is yet to be built."""
        self._holds[key] += 1
        try:
            yield
        finally:
            self._holds[key] -= 1
            if not self._holds[key]:
                del self._holds[key]
                if self._crowded:
                    self._due.set()

    async def keep_tidy(self) -> None:
        while True:
            self._due = trio.Event()
            with suppress(SandboxError):
                await self._sweep()
            with trio.move_on_after(_SWEEP_SECONDS):
                await self._due.wait()

    async def _sweep(self) -> None:
        def is_current(image: Image) -> bool:
            current = self.find(image.key)
            return current is not None and current.name == image.name

        images = [i for i in self.images() if not (i.key in self._lasting and is_current(i))]
        used = sum(image.size for image in images)
        self._crowded = used > self._capacity
        for image in sorted(images, key=lambda image: (is_current(image), image.used_at)):
            if image.key not in self._holds and (used > self._capacity or not is_current(image)):
                await self._discard(image)
                used -= image.size
        self._crowded = used > self._capacity

    async def _discard(self, image: Image) -> None:
        self._going = image.name  # a job that comes meanwhile must not count on it
        try:
            await self._launcher.discard(image.name)
        finally:
            self._going = self._listed_at = None
