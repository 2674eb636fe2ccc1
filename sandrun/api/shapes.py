"""The documents that the routes answer with."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from sandrun.environments.gpus import GpuModel
from sandrun.environments.progress import Progress
from sandrun.jobs.desk import Desk
from sandrun.jobs.record import Compilation, NetworkUse, Output, Record, Replicas, Skipped, Status
from sandrun.jobs.verdicts import CaseResult
from sandrun.sandbox.plan import Limits, Termination

Label = Annotated[str, Meta(min_length=1, max_length=200)]


class Outcome(Struct):
    status: str


class Accepted(Struct):
    job_id: str
    status: Status


class ExecutionMetadata(Struct):
    environment: str
    interpreter: str
    cpu_seconds: float = 0
    memory_peak_bytes: int = 0
    wall_time_ms: float = 0
    exit_code: int | None = None
    signal: str | None = None

    @classmethod
    def of(cls, record: Record) -> Self:
        if (ending := record.ending) is None:
            return cls(record.environment, record.interpreter)
        return cls(
            record.environment,
            record.interpreter,
            ending.cpu_seconds,
            ending.memory_peak_bytes,
            ending.wall_time_ms,
            ending.exit_code,
            ending.signal,
        )


class OutputFile(Struct, tag="file"):
    path: str
    size_bytes: int
    sha256_hash: str

    @classmethod
    def of(cls, output: Output) -> Self:
        return cls(output.path, output.size, output.sha256)


class OutputFolder(Struct, tag="directory"):
    path: str
    files: list[str]


class WorkerMetadata(Struct):
    worker_id: str
    signature: str | None


class JobStatus(Struct):
    job_id: str
    status: Status
    queue_position: int | None
    termination: Termination | None
    error: str | None
    truncated: bool
    execution_metadata: ExecutionMetadata
    limits: Limits
    job_hash: str
    output_files: dict[str, OutputFile]
    skipped_outputs: list[Skipped]
    install: Progress | None
    compile: Compilation | None
    cases: list[CaseResult] | None
    network: NetworkUse | None
    gpu: GpuModel | None
    worker_metadata: WorkerMetadata
    attempt: int
    replicas: Replicas | None

    @classmethod
    def of(cls, record: Record, jobs: Desk) -> Self:
        outputs = jobs.stores.of(record).outputs(record.id) if record.ending else []
        return cls(
            job_id=record.id,
            status=record.status,
            queue_position=jobs.queue_position(record.id),
            termination=record.ending.termination if record.ending else None,
            error=record.error,
            truncated=record.truncated,
            execution_metadata=ExecutionMetadata.of(record),
            limits=record.limits,
            job_hash=record.job_hash,
            output_files={output.path: OutputFile.of(output) for output in outputs},
            skipped_outputs=record.skipped_outputs,
            install=record.install,
            compile=record.compile,
            cases=record.cases,
            network=record.network,
            gpu=record.gpu,
            worker_metadata=WorkerMetadata(record.worker_id or jobs.worker_id, record.signature),
            attempt=record.attempt,
            replicas=record.replicas,
        )


class JobResult(JobStatus):
    stdout: str
    stderr: str


class JobLogs(Accepted):
    stdout: str
    stderr: str


class OutputList(Struct):
    job_id: str
    status: Status
    outputs: list[OutputFile | OutputFolder]
    files: list[str]

    @classmethod
    def of(cls, record: Record, outputs: Sequence[Output]) -> Self:
        top: dict[str, OutputFile | OutputFolder] = {}
        for output in outputs:
            name, slash, rest = output.path.partition("/")
            entry = OutputFolder(name + slash, []) if slash else OutputFile.of(output)
            if isinstance(entry := top.setdefault(name, entry), OutputFolder):
                entry.files.append(rest)
        return cls(record.id, record.status, list(top.values()), [o.path for o in outputs])


class TextFrame(Struct):
    type: Literal["stdout", "stderr"]
    data: str


class BytesFrame(Struct):
    type: Literal["stdout", "stderr"]
    data: bytes


class StatusFrame(Struct):
    type: Literal["status", "end"]
    job: JobStatus
