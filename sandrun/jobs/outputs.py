"""Copies a finished job's outputs from its sandbox into one bundle."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator

import trio

from sandrun.config import MB
from sandrun.formats.entry import Entry
from sandrun.formats.tree import DEPTH, FILES, PATH_BYTES
from sandrun.jobs.patterns import CACHES, Selection
from sandrun.jobs.record import Output, Skipped
from sandrun.sandbox.walk import Found
from sandrun.storage.spool import CHUNK, Writer

_SKIPS_LISTED = 100
_SLICE_SECONDS = 0.002


class Collector:
    """Whatever is selected and yet left behind is listed in `skipped`, with the reason."""

    def __init__(
        self, patterns: list[str] | None, inputs: list[Entry], storage_mb: int, bundle: Writer
    ) -> None:
        """Without `patterns`, it takes all that isn't among the `inputs`."""
        self.outputs: list[Output] = []
        self.skipped: list[Skipped] = []
        self._selection = Selection.of(["**"] if patterns is None else patterns)
        self._inputs = {entry.path: entry for entry in inputs} if patterns is None else {}
        self._found: set[str] = set()
        self._storage_mb = storage_mb
        self._bundle = bundle
        self._unlisted = 0
        self._pause_at = time.monotonic() + _SLICE_SECONDS

    async def collect(self, work: Found) -> None:
        if not self._selection.hopeless:
            await self._enter(work, "", self._selection)
        self.outputs.sort(key=lambda output: output.path)
        if self._unlisted:
            self.skipped.append(Skipped("", f"and {self._unlisted} more"))

    def removed(self) -> list[str]:
        return [
            path
            for path, entry in self._inputs.items()
            if entry.kind == "file"
            and path not in self._found
            and CACHES.isdisjoint(path.split("/"))
        ]

    async def add(self, path: str, content: Iterable[bytes]) -> None:
        """Adds a file that the service made, in place of any of the job's at that path."""
        start, digest = self._bundle.size, hashlib.sha256()
        for chunk in content:
            digest.update(chunk)
            self._bundle.write(chunk)
            await self._share_the_loop()
        self.outputs = [each for each in self.outputs if each.path.partition("/")[0] != path]
        self.outputs.append(
            Output(path, start, self._bundle.size - start, False, digest.hexdigest())
        )

    async def _enter(self, directory: Found, prefix: str, selection: Selection) -> None:
        async with directory.open() as fd:
            for name in sorted(os.listdir(fd)):
                await self._share_the_loop()
                if not (inner := selection.after(name)).hopeless:
                    with directory.child(name) as found:
                        await self._consider(found, prefix + name, inner)

    async def _consider(self, found: Found, path: str, selection: Selection) -> None:
        if not (found.is_directory or selection.matched) or await self._is_input(found, path):
            return
        if reason := self._obstacle(found, path):
            self._skip(path, reason)
        elif found.is_directory:
            await self._enter(found, path + "/", selection)
        else:
            start = self._bundle.size
            sha256 = await self._read(found, keep=True)
            self.outputs.append(Output(path, start, found.size, found.executable, sha256))

    async def _is_input(self, found: Found, path: str) -> bool:
        """By content: writing through a mapping leaves a file's times as they were."""
        entry = self._inputs.get(path)
        if entry is None or entry.kind == "directory":
            return False
        if not found.is_directory:
            self._found.add(path)
        if entry.kind == "link":
            return found.is_link
        same_size = found.is_file and found.size == entry.size
        return same_size and await self._read(found, keep=False) == entry.sha256

    def _obstacle(self, found: Found, path: str) -> str | None:
        try:
            length = len(path.encode())
        except UnicodeEncodeError:
            return "its name is not valid UTF-8"
        if length > PATH_BYTES or path.count("/") >= DEPTH:
            return f"its path is over the limit of {DEPTH} levels or {PATH_BYTES} bytes"
        if found.is_directory:
            return None
        if not found.is_file:
            return "it is a link" if found.is_link else "it is not a regular file"
        if len(self.outputs) >= FILES:
            return f"a job keeps {FILES:,} outputs at most"
        if self._bundle.size + found.size > self._storage_mb * MB:
            return f"with it, the outputs would be over the storage_mb limit of {self._storage_mb}"
        return None

    def _skip(self, path: str, reason: str) -> None:
        if len(self.skipped) < _SKIPS_LISTED:
            shown = os.fsencode(path)[:PATH_BYTES].decode(errors="backslashreplace")
            self.skipped.append(Skipped(shown, reason))
        else:
            self._unlisted += 1

    async def _read(self, file: Found, *, keep: bool) -> str:
        digest = hashlib.sha256()
        async with file.open() as fd:
            for chunk in _chunks(fd, file.size):
                digest.update(chunk)
                if keep:
                    self._bundle.write(chunk)
                await self._share_the_loop()
        return digest.hexdigest()

    async def _share_the_loop(self) -> None:
        """All of this is in memory, so short slices serve as well as a thread, and start sooner."""
        if time.monotonic() > self._pause_at:
            await trio.lowlevel.checkpoint()
            self._pause_at = time.monotonic() + _SLICE_SECONDS


def _chunks(fd: int, size: int) -> Iterator[bytes]:
    for offset in range(0, size, CHUNK):
        yield os.pread(fd, min(CHUNK, size - offset), offset)
