"""One llama.cpp process, in a sandbox without a network."""

import math
import os
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import trio

from sandrun.environments.engine import Engine
from sandrun.errors import UnreachableError
from sandrun.formats.entry import Entry
from sandrun.models import boot, link
from sandrun.models.placement import Placement
from sandrun.sandbox.plan import Ending, Limits, Plan
from sandrun.sandbox.protocol import Fittings
from sandrun.sandbox.stock import Stock

_SOCKET = "llama.sock"
_LOG_BYTES, _LOG_LINES = 8192, 15
_POLL_SECONDS = 0.02  # llama.cpp has no other way to say that it is ready
_STORAGE_MB = 128  # for drivers' caches of compiled kernels


@dataclass(frozen=True)
class Means:
    stock: Stock
    python: str
    engine: Engine | None
    threads: int
    load_seconds: float


@dataclass
class Slot:
    """llama.cpp keeps a slot's last prompt, and tells its next caller how much of that matched."""

    number: int
    owner: str | None = None
    """Of that prompt, where it is certain."""


class Backend:
    def __init__(self, means: Means, placement: Placement) -> None:
        self.ready_at: float | None = None
        self._means = means
        self._placement = placement
        self._key = secrets.token_hex(16)
        self._log = b""
        self._work: int | None = None
        self._free = [Slot(number) for number in range(placement.parallel)]

    @property
    def is_ready(self) -> bool:
        return self.ready_at is not None and self._work is not None

    async def run(self, files: list[BinaryIO], on_ready: Callable[[], None]) -> str:
        """Returns why the process ended. Raises SandboxError."""
        placement = self._placement
        limits = Limits(math.inf, placement.memory_mb * 3 // 2, math.inf, _STORAGE_MB)
        fittings = Fittings(gpus=tuple(g.model.device_id for g in placement.gpus), engine=True)
        script = Path(boot.__file__).read_bytes()  # noqa: ASYNC240
        ours, theirs = socket.socketpair()
        with ours, theirs, open(os.memfd_create("boot"), "wb", 0) as bundle:  # noqa: ASYNC230
            socket.send_fds(ours, [b"."], [file.fileno() for file in files])
            plan = self._plan(bundle.write(script))
            async with (
                self._means.stock.take(limits.size, fittings) as sandbox,
                trio.open_nursery() as nursery,
            ):
                self._work = sandbox.work
                try:
                    nursery.start_soon(self._bring_up, on_ready, sandbox.stop)
                    ending = await sandbox.run(
                        plan,
                        bundle.fileno(),
                        limits,
                        self._note,
                        lambda _: None,
                        channel=theirs.fileno(),
                    )
                finally:
                    self._work = None
                    nursery.cancel_scope.cancel()
        return self._explain(ending, limits)

    def _plan(self, script_bytes: int) -> Plan:
        placement, engine = self._placement, self._means.engine
        assert engine is not None
        flags = {
            "host": _SOCKET,
            "ctx-size": placement.context_size * placement.parallel,
            "parallel": placement.parallel,
            "n-gpu-layers": placement.gpu_layers,
            "threads": self._means.threads,
            "threads-http": placement.parallel + 4,
            "cache-ram": 0,  # that cache would be shared by all callers
        }
        if placement.embedding:
            flags |= dict.fromkeys(["batch-size", "ubatch-size"], placement.context_size)
            flags |= {"pooling": "mean"} if placement.needs_pooling else {}
        command = [
            self._means.python,
            "boot.py",
            engine.program or "-",
            "--jinja",
            "--slots",
            "--no-webui",
        ]
        command += [word for flag, value in flags.items() for word in (f"--{flag}", str(value))]
        command += ["--embeddings"] * placement.embedding
        variables = engine.variables | {
            "LLAMA_API_KEY": self._key,
            "OMP_NUM_THREADS": str(self._means.threads),
        }
        for name in {name for gpu in placement.gpus for name in gpu.variables}:
            variables[name] = ",".join(gpu.variables[name] for gpu in placement.gpus)
        return Plan(command, variables, entries=[Entry("boot.py", "file", size=script_bytes)])

    def _note(self, _: str, data: bytes) -> None:
        if self.ready_at is None:  # later lines may quote a prompt
            self._log = (self._log + data)[-_LOG_BYTES:]

    async def _bring_up(self, on_ready: Callable[[], None], stop: Callable[..., None]) -> None:
        with trio.move_on_after(self._means.load_seconds):
            while not await self._is_healthy():  # noqa: ASYNC110
                await trio.sleep(_POLL_SECONDS)
            self.ready_at = trio.current_time()
            on_ready()
            return
        stop("timeout")

    async def _is_healthy(self) -> bool:
        with suppress(UnreachableError):
            async with self.connect() as line:
                await line.send("/health")
                return line.status == 200
        return False

    def _explain(self, ending: Ending, limits: Limits) -> str:
        cause = {
            "timeout": f"wasn't ready within model_load_seconds, {self._means.load_seconds:g} s",
            "memory_limit": f"went over its {limits.memory_mb} MB of memory",
            "exited": f"exited with code {ending.exit_code}",
        }.get(ending.termination, f"was killed by {ending.signal}")
        if self.ready_at is not None:
            return f"llama.cpp {cause}"
        tail = self._log.decode(errors="replace").strip().splitlines()[-_LOG_LINES:]
        return "\n".join([f"llama.cpp {cause}. The end of its log:", *tail])

    def connect(self) -> AbstractAsyncContextManager[link.Line]:
        if self._work is None:
            raise link.lost()
        return link.open_line(self._work, _SOCKET, self._key)

    @contextmanager
    def slot(self, owner: str) -> Iterator[Slot]:
        """The owner's own, else the one unused for longest. The queue sees that one is free."""
        slot = next((each for each in reversed(self._free) if each.owner == owner), self._free[0])
        self._free.remove(slot)
        try:
            yield slot
        finally:
            self._free.append(slot)
