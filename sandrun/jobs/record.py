"""A job as it is stored. Fields may be added, with defaults; none may change its meaning."""

import secrets
from typing import Literal

from msgspec import Struct

from sandrun.environments.gpus import GpuModel
from sandrun.environments.packages.recipe import Recipe
from sandrun.environments.progress import Progress
from sandrun.formats.entry import Entry
from sandrun.formats.envelope import Envelope
from sandrun.formats.manifest import GpuNeeds, Manifest
from sandrun.jobs.verdicts import CaseResult, Expected
from sandrun.network.upstream import Route
from sandrun.sandbox.plan import Ending, Limits
from sandrun.sandbox.protocol import TASKS

Status = Literal["queued", "running", "completed", "failed"]
OF_A_POOL = "pool"
"""The owner, on a worker, of the jobs that it runs for a pool."""


def new_job_id() -> str:
    return "job-" + secrets.token_hex(16)


class CaseOrder(Struct, frozen=True):
    args: list[str]
    stdin: tuple[int, int]
    expected: Expected | None


class Order(Struct, frozen=True):
    """What to run. It holds the caller's data, and is dropped when the job starts."""

    manifest: Manifest
    entrypoint: str
    interpreter: str | None
    """None for a file that is executed itself."""

    entries: list[Entry]
    stdin: tuple[int, int]
    cases: list[CaseOrder] = []
    ceiling: Limits | None = None
    """On the time that the cases take together."""


class Compilation(Struct, frozen=True):
    output: str
    exit_code: int | None
    cpu_seconds: float
    memory_peak_bytes: int
    wall_time_ms: float


class NetworkUse(Struct):
    allow: list[str]
    bytes: int = 0


class Output(Struct, frozen=True):
    """A file in the job's bundle of outputs."""

    path: str
    start: int
    size: int
    executable: bool
    sha256: str


class Skipped(Struct, frozen=True):
    path: str
    reason: str


class Replicas(Struct, frozen=True):
    agree: bool
    receipts: list[Envelope]


class Record(Struct, kw_only=True, omit_defaults=True):
    id: str
    owner: str
    job_hash: str
    manifest_sha256: str
    entrypoint: str
    interpreter: str
    environment: str
    nonce: str | None
    limits: Limits
    submitted_at: float
    kept: bool = False
    """Whether it has an account for its owner, and so lies in the state directory."""

    reserved_mb: int | None = None
    """Where it is more than the job's own limit."""

    companion: str | None = None
    """The kind of companion that attends it."""

    resumes: int = 0
    attempt: int = 1
    """In a pool, it changes when the job's output begins anew."""

    tasks: int = TASKS
    attached: bool = False
    route: Route | None = None
    """Its way through the upstream proxy. Without one, its connections are direct."""

    recipe: Recipe | None = None
    gpu_needs: GpuNeeds | None = None

    install: Progress | None = None
    gpu: GpuModel | None = None
    compile: Compilation | None = None
    cases: list[CaseResult] | None = None
    network: NetworkUse | None = None

    started_at: float | None = None
    environment_digest: str | None = None
    cgroup_version: int | None = None

    finished_at: float | None = None
    ending: Ending | None = None
    error: str | None = None
    truncated: bool = False
    skipped_outputs: list[Skipped] = []
    removed: list[str] | None = None
    """The input files that it removed. They are looked for only if this begins as a list."""

    worker_id: str | None = None
    signature: str | None = None
    replicas: Replicas | None = None

    @property
    def status(self) -> Status:
        if self.ending is None:
            return "queued" if self.started_at is None else "running"
        return "completed" if self.ending.succeeded else "failed"
