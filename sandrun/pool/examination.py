"""Holds what a worker sent against its receipt, and both against the job that was accepted."""

import hashlib

import msgspec
from msgspec.structs import replace

from sandrun.config import MB
from sandrun.errors import SandrunError, VerificationError
from sandrun.formats.envelope import OUTPUTS, Envelope
from sandrun.formats.tree import FILES
from sandrun.formats.verify import Receipt, open_receipt
from sandrun.jobs.record import Output, Record
from sandrun.pool import messages as say
from sandrun.pool.board import PoolJob, Run
from sandrun.pool.jetstream import JetStream
from sandrun.pool.tape import Kind, TapeReader

_BESIDE_THE_OUTPUTS = 256 * MB  # both streams a byte at a time, and the records
_WHILE_RUNNING = ("install", "gpu", "compile", "cases", "network", "started_at", "truncated")
_AT_THE_END = ("finished_at", "ending", "error", "skipped_outputs", "environment_digest")


def read_tape(jetstream: JetStream, job: PoolJob, run: Run) -> TapeReader:
    most = job.terms.record.limits.storage_mb * MB + _BESIDE_THE_OUTPUTS
    return TapeReader(jetstream, run.tape, job.terms.inputs_at, most)


def with_progress(ours: Record, theirs: Record) -> Record:
    """A worker has no say in the rest."""
    return replace(ours, **{name: getattr(theirs, name) for name in _WHILE_RUNNING})


def with_outcome(ours: Record, outcome: say.Outcome) -> tuple[Record, Envelope]:
    envelope = msgspec.json.decode(outcome.receipt, type=Envelope)
    ended = {name: getattr(outcome.record, name) for name in _AT_THE_END}
    signer = {"worker_id": envelope.signatures[0].keyid, "signature": envelope.signatures[0].sig}
    return replace(with_progress(ours, outcome.record), **ended, **signer), envelope


async def examine(tape: TapeReader, ours: Record, worker_id: str) -> say.Outcome:
    """Raises VerificationError, or UnavailableError if it can't tell."""
    streams = {int(kind): hashlib.sha256() for kind in (Kind.STDOUT, Kind.STDERR)}
    outcome: say.Outcome | None = None
    files = _Files([])
    async for kind, data in tape.frames():
        if kind in streams:
            streams[kind].update(data)
        elif kind == Kind.OUTCOME:
            outcome = say.decode(data, say.Outcome) if outcome is None else None
            if outcome is None:
                raise VerificationError("its outcome is malformed")
            files = _Files(outcome.outputs)
        elif kind == Kind.BYTES:
            files.add(data)
    if outcome is None or not tape.has_ended:
        raise VerificationError("a part of it is missing")
    try:
        receipt = open_receipt(outcome.receipt, worker_id)
        with_outcome(ours, outcome)
    except (SandrunError, msgspec.DecodeError, ValueError) as error:
        raise VerificationError(str(error)[:300]) from None
    if (receipt.job.job_id, receipt.job.job_hash) != (ours.id, ours.job_hash):
        raise VerificationError("the receipt is that of another job")
    digests = {Kind(kind).name.lower(): digest.hexdigest() for kind, digest in streams.items()}
    if receipt.subjects != digests | files.subjects():
        raise VerificationError("the logs or the outputs differ from those in the receipt")
    _check_record(outcome.record, receipt)
    return outcome


def _check_record(record: Record, receipt: Receipt) -> None:
    ending, signed = record.ending, receipt.predicate
    if ending is None or record.finished_at is None:
        raise VerificationError("its record has no end")
    cases = record.cases and msgspec.to_builtins([case.without_text() for case in record.cases])
    told = (ending.termination, ending.exit_code, ending.cpu_seconds, cases)
    if told != tuple(map(signed.get, ("termination", "exit_code", "cpu_seconds", "cases"))):
        raise VerificationError("its record differs from the receipt")


class _Files:
    """Hashes the outputs, whose bytes come one file after the other."""

    def __init__(self, outputs: list[Output]) -> None:
        at = 0
        for output in outputs:
            if output.start != at or output.size < 0 or "\0" in output.path:
                raise VerificationError("its list of outputs is malformed")
            if not {"", ".", ".."}.isdisjoint(output.path.split("/")):
                raise VerificationError("an output's path leaves the job's folder")
            at += output.size
        if len({output.path for output in outputs}) != len(outputs) or len(outputs) > FILES:
            raise VerificationError("its list of outputs is malformed")
        self._outputs = outputs
        self._number = self._at = 0
        self._digest = hashlib.sha256()

    def add(self, data: bytes) -> None:
        rest = memoryview(data)
        while self._number < len(self._outputs):
            output = self._outputs[self._number]
            piece = rest[: output.start + output.size - self._at]
            self._digest.update(piece)
            self._at, rest = self._at + len(piece), rest[len(piece) :]
            if self._at < output.start + output.size:
                return
            if self._digest.hexdigest() != output.sha256:
                raise VerificationError("an output differs from its digest")
            self._number, self._digest = self._number + 1, hashlib.sha256()
        if rest:
            raise VerificationError("it sent bytes that belong to no output")

    def subjects(self) -> dict[str, str]:
        """Of those that have come whole."""
        self.add(b"")
        if self._number < len(self._outputs):
            raise VerificationError("an output is missing")
        return {OUTPUTS + output.path: output.sha256 for output in self._outputs}


def agree(receipts: list[Receipt]) -> bool:
    """In their ending, stdout, files and cases' outputs. Stderr is for warnings and timings."""

    def essence(receipt: Receipt) -> object:
        cases = [(c["verdict"], c["stdout_sha256"]) for c in receipt.predicate.get("cases") or ()]
        return (
            receipt.job.termination,
            receipt.job.exit_code,
            receipt.subjects | {"stderr": ""},
            cases,
        )

    return all(essence(each) == essence(receipts[0]) for each in receipts)
