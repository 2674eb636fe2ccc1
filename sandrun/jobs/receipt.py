"""Signs a job's result. See docs/receipts.md."""

import base64
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import msgspec
from msgspec import Struct

from sandrun.environments.gpus import GpuModel
from sandrun.formats.envelope import (
    OUTPUTS,
    PAYLOAD_TYPE,
    PREDICATE_TYPE,
    STATEMENT_TYPE,
    Envelope,
    Signature,
    Statement,
    Subject,
    signed_bytes,
)
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.record import NetworkUse, Output, Record
from sandrun.jobs.verdicts import CaseVerdict
from sandrun.sandbox.plan import Limits, Stream


class Isolation(Struct):
    namespaces: list[str]
    cgroup_version: int
    seccomp: str
    no_new_privs: bool
    capabilities: list[str]
    network: str
    tasks: int


class EnvironmentUsed(Struct):
    name: str
    digest: str | None


class Predicate(Struct):
    """Fields may be added. None may go, or change its meaning."""

    job_id: str
    job_hash: str
    manifest_sha256: str
    nonce: str | None
    worker_id: str
    entrypoint: str
    interpreter: str
    exit_code: int | None
    signal: str | None
    termination: str
    truncated: bool
    cpu_seconds: float
    memory_peak_bytes: int
    wall_time_ms: float
    submitted_at: datetime | None
    started_at: datetime | None
    finished_at: datetime | None
    limits: Limits
    environment: EnvironmentUsed
    isolation: Isolation | None
    cases: list[CaseVerdict] | None = None
    network: NetworkUse | None = None
    gpu: GpuModel | None = None
    resumes: int = 0


def sign(
    key: WorkerKey, record: Record, outputs: Iterable[Output], streams: Mapping[Stream, str]
) -> Envelope:
    digests = [*streams.items(), *((OUTPUTS + output.path, output.sha256) for output in outputs)]
    subjects = [Subject(name, {"sha256": sha256}) for name, sha256 in digests]
    statement = Statement(STATEMENT_TYPE, subjects, PREDICATE_TYPE, _predicate(record, key))
    payload = msgspec.json.encode(statement)
    signature = Signature(key.worker_id, _base64(key.sign(signed_bytes(payload))))
    return Envelope(PAYLOAD_TYPE, _base64(payload), [signature])


def _predicate(record: Record, key: WorkerKey) -> Predicate:
    ending = record.ending
    assert ending is not None
    return Predicate(
        job_id=record.id,
        job_hash=record.job_hash,
        manifest_sha256=record.manifest_sha256,
        nonce=record.nonce,
        worker_id=key.worker_id,
        entrypoint=record.entrypoint,
        interpreter=record.interpreter,
        exit_code=ending.exit_code,
        signal=ending.signal,
        termination=ending.termination,
        truncated=record.truncated,
        cpu_seconds=ending.cpu_seconds,
        memory_peak_bytes=ending.memory_peak_bytes,
        wall_time_ms=ending.wall_time_ms,
        submitted_at=_time(record.submitted_at),
        started_at=_time(record.started_at),
        finished_at=_time(record.finished_at),
        limits=record.limits,
        environment=EnvironmentUsed(record.environment, record.environment_digest),
        isolation=_isolation(record, record.cgroup_version) if record.cgroup_version else None,
        cases=None if record.cases is None else [case.without_text() for case in record.cases],
        network=record.network,
        gpu=record.gpu,
        resumes=record.resumes,
    )


def _isolation(record: Record, cgroup_version: int) -> Isolation:
    """A sandbox is entered wholly or not at all, so a job that ran had all of this."""
    return Isolation(
        namespaces=["cgroup", "ipc", "mount", "network", "pid", "user", "uts"],
        cgroup_version=cgroup_version,
        seccomp="allowlist",
        no_new_privs=True,
        capabilities=[],
        network="none" if record.network is None else "proxy",
        tasks=record.tasks,
    )


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
