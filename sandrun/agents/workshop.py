"""Runs a job on a workspace's files, and takes back what it changed."""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from sandrun.agents.turn import Turn
from sandrun.agents.workspace import File
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.formats.manifest import Manifest
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.errands import Ended, Errands
from sandrun.jobs.record import Record

_LEAST_CPU_SECONDS = 0.05


class Work(NamedTuple):
    record: Record
    stdout: str
    stderr: str
    files: list[str]
    faults: list[str]
    """Of the job, and of keeping its files."""

    lost_files: bool


class Workshop:
    def __init__(self, errands: Errands, cpu_price: float) -> None:
        self._errands = errands
        self._cpu_price = cpu_price

    def cpu_seconds(self, turn: Turn, wanted: float) -> float:
        """As many as the budget pays for."""
        return min(wanted, turn.budget.affordable(self._cpu_price, _LEAST_CPU_SECONDS))

    def charge(self, turn: Turn, record: Record) -> None:
        turn.budget.spend(self._cpu_price * (record.ending.cpu_seconds if record.ending else 0))

    async def run(
        self,
        turn: Turn,
        manifest: Manifest,
        own: Mapping[str, bytes],
        allowance: Allowance,
        printed_bytes: int,
    ) -> Work:
        """`own` are files for this job alone."""
        seconds = self.cpu_seconds(turn, manifest.cpu_seconds or allowance.usual.cpu_seconds)
        files = await turn.workspace.read_all()
        async with self._errands.run(
            turn.principal,
            replace(manifest, cpu_seconds=seconds),
            {file.path: file.content for file in files} | dict(own),
            executable={file.path for file in files if file.executable},
            allowance=allowance,
            keep=True,
            on_end=lambda record: self.charge(turn, record),
            removed=[],
        ) as job:
            stdout, stderr = (
                job.printed(stream, printed_bytes).decode(errors="replace")
                for stream in ("stdout", "stderr")
            )
            return Work(job.record, stdout, stderr, *await self._take_back(turn, job, own))

    async def _take_back(
        self, turn: Turn, job: Ended, own: Mapping[str, bytes]
    ) -> tuple[list[str], list[str], bool]:
        faults = [job.record.error] if job.record.error else []
        faults += [f"{s.path} was not kept: {s.reason}." for s in job.record.skipped_outputs[:10]]
        turn.workspace.remove(path for path in job.record.removed or () if path not in own)
        outputs = [output for output in job.outputs if output.path not in own]
        lost = False
        try:
            if sum(output.size for output in outputs) > turn.workspace.most_mb << 20:
                raise TooLargeError(f"they are over workspace_mb, {turn.workspace.most_mb} MB")
            await turn.workspace.write(File(o.path, job.read(o), o.executable) for o in outputs)
        except (BadRequestError, TooLargeError) as error:
            faults.append(f"Not all files were kept: {error.message}.")
            lost = True
        kept = turn.workspace.sizes()
        return [output.path for output in outputs if output.path in kept], faults, lost
