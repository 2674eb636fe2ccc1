"""Compiles a job in a sandbox of its own, and adds the program to the job's inputs."""

import posixpath
from pathlib import PurePosixPath

from msgspec.structs import replace

from sandrun.environments.menu import Toolchain
from sandrun.errors import BuildError
from sandrun.formats.entry import Entry
from sandrun.jobs.execution import Execution
from sandrun.jobs.outputs import Collector
from sandrun.jobs.record import Compilation, Order, Output
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream
from sandrun.sandbox.runtime import HOME, WORK
from sandrun.sandbox.walk import work_directory

_FOLDER = ".sandrun-build"
PROGRAM = f"{HOME}/{_FOLDER}/program"  # outside /work, where it would count as an output
_OUTPUT_BYTES = 64_000


async def compile_program(
    execution: Execution, order: Order, toolchain: Toolchain, limits: Limits
) -> list[Entry]:
    """Returns the program's files: none if the job was stopped. Raises BuildError."""
    record, printed = execution.record, bytearray()

    def on_output(_: Stream, data: bytes) -> None:
        printed.extend(data[: _OUTPUT_BYTES - len(printed)])

    # The upload comes on top of the room that the compiler is given.
    limits = replace(limits, storage_mb=limits.storage_mb + record.limits.storage_mb)
    async with execution.sandbox(limits) as sandbox:
        plan = _plan(execution, order, toolchain)
        ending = await execution.run(sandbox, plan, limits, on_output, online=False)
        output = printed.decode(errors="replace")
        record.compile = Compilation(
            output,
            ending.exit_code,
            ending.cpu_seconds,
            ending.memory_peak_bytes,
            ending.wall_time_ms,
        )
        execution.job.advance()
        if execution.job.stopped_for is not None:
            return []
        if not ending.succeeded:
            raise BuildError(_explain(ending, limits, output))
        start = execution.spool.size(record.id, "inputs")
        with execution.spool.writer(record.id, "inputs") as bundle:
            collector = Collector([_FOLDER], [], record.limits.storage_mb, bundle)
            await collector.collect(work_directory(sandbox))
    for skipped in collector.skipped:
        raise BuildError(f"The compiler's {skipped.path} can't be kept: {skipped.reason}.")
    if f"{_FOLDER}/program" not in (file.path for file in collector.outputs):
        raise BuildError("The compiler made no program.")
    return _entries(collector.outputs, start)


def _plan(execution: Execution, order: Order, toolchain: Toolchain) -> Plan:
    folder = posixpath.dirname(order.entrypoint)
    others = (
        entry.path
        for entry in order.entries
        if entry.kind == "file"
        and entry.path.lower().endswith(toolchain.language.extensions)
        and entry.path.startswith(folder and f"{folder}/")
    )
    # With ./ in front, no name can pass for an option.
    sources = [f"./{path}" for path in dict.fromkeys([order.entrypoint, *sorted(others)])]
    variables = {
        "COMPILER": toolchain.program,
        "ENTRYPOINT": sources[0],
        "BUILD": f"{WORK}/{_FOLDER}",
        "MEMORY_MB": str(execution.record.limits.memory_mb),
    }
    script = f'mkdir -p "$BUILD"\n{toolchain.language.compile}'
    command = ["/bin/sh", "-ec", script, "compile", *sources]
    variables = execution.site.variables | order.manifest.env | variables
    return Plan(command, variables, entries=order.entries)


def _explain(ending: Ending, limits: Limits, output: str) -> str:
    if limit := limits.reached(ending.termination):
        return f"The compiler was stopped at {limit}."
    lines = output.strip().splitlines() or ["it gave no reason"]
    telling = (line for line in lines if "error" in line.lower() or "undefined" in line)
    first = next(telling, next((line for line in lines if not line.startswith("#")), lines[0]))
    return f"The program doesn't compile: {first[:500]}"


def _entries(files: list[Output], start: int) -> list[Entry]:
    folders = {str(folder) for file in files for folder in PurePosixPath(file.path).parents[:-1]}
    return [
        *(Entry(f"{HOME}/{folder}", "directory") for folder in sorted(folders)),
        *(Entry(f"{HOME}/{f.path}", "file", start + f.start, f.size, f.executable) for f in files),
    ]
