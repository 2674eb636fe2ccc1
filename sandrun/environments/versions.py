"""Asks the host's tools about themselves. Like any program, they run in a sandbox."""

import os
import re
from collections.abc import Mapping

import trio

from sandrun.environments.menu import Toolchain
from sandrun.errors import SandboxError
from sandrun.sandbox.plan import Limits, Plan, Stream
from sandrun.sandbox.supply import Supply

_LIMITS = Limits(timeout=60, memory_mb=512, cpu_seconds=30, storage_mb=10)
_ANSWER_BYTES = 4096


async def ask(supply: Supply, command: list[str], *streams: Stream) -> str:
    """Returns the beginning of what the command prints on these streams, or "" if it fails."""
    printed = bytearray()

    def on_output(stream: Stream, data: bytes) -> None:
        if stream in streams:
            printed.extend(data[: _ANSWER_BYTES - len(printed)])

    nothing = os.open(os.devnull, os.O_RDONLY)
    try:
        async with supply.take(supply.base.server, _LIMITS.size) as sandbox:
            ending = await sandbox.run(Plan(command), nothing, _LIMITS, on_output, lambda _: None)
    finally:
        os.close(nothing)
    return printed.decode(errors="replace") if ending.succeeded else ""


class Versions:
    """Of the toolchains. They are asked when first wanted, which keeps start-up short."""

    def __init__(self, supply: Supply, toolchains: Mapping[str, Toolchain]) -> None:
        self._supply = supply
        self._toolchains = toolchains
        self._known: dict[str, str | None] = {}
        self._turn = trio.Lock()

    async def get(self) -> Mapping[str, str | None]:
        """None for one that doesn't say, or that can't be asked now."""
        # Shielded, or callers that hang up could have the tools started over and over.
        async with self._turn:
            with trio.CancelScope(shield=True):
                async with trio.open_nursery() as nursery:
                    for name in self._toolchains.keys() - self._known.keys():
                        nursery.start_soon(self._learn, self._toolchains[name])
        return {name: self._known.get(name) for name in self._toolchains}

    async def _learn(self, toolchain: Toolchain) -> None:
        command = [toolchain.program, *toolchain.language.version]
        try:
            answer = await ask(self._supply, command, "stdout", "stderr")
        except SandboxError:
            return
        found = re.search(r"\d+(\.\d+)+", answer)
        self._known[toolchain.name] = found and found[0]
