"""Runs a job's cases one after another, each in a fresh sandbox."""

import hashlib

import trio
from msgspec.structs import replace

from sandrun.config import MB
from sandrun.jobs.execution import Execution
from sandrun.jobs.record import CaseOrder, Order
from sandrun.jobs.result import Result
from sandrun.jobs.verdicts import CaseResult, judge
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream, Termination

SHOWN_BYTES = 2048
_JUDGED_BYTES = 4 * MB  # four times what a whole manifest can expect
_NEWS_SECONDS = 0.25
# A case whose own limit is the ceiling gets a little less, after the cases before it.
_FAIR_SHARE = 0.9
_FIELDS: dict[Termination, str] = {"timeout": "timeout", "cpu_limit": "cpu_seconds"}


class _Printed:
    def __init__(self, execution: Execution) -> None:
        self.streams: dict[Stream, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
        self.digest = hashlib.sha256()
        self._execution = execution

    def write(self, stream: Stream, data: bytes) -> None:
        self._execution.log(stream, data)
        if len(self.streams[stream]) <= (_JUDGED_BYTES if stream == "stdout" else SHOWN_BYTES):
            self.streams[stream] += data
        if stream == "stdout":
            self.digest.update(data)

    def whole_stdout(self) -> bytes | None:
        stdout = self.streams["stdout"]
        return bytes(stdout) if len(stdout) <= _JUDGED_BYTES else None

    def shown(self, stream: Stream) -> str:
        return self.streams[stream][:SHOWN_BYTES].decode(errors="replace")


async def run_cases(execution: Execution, order: Order, plan: Plan) -> Result:
    """`plan` lacks the arguments. The job succeeds if every case gets a verdict, of any kind."""
    job, record = execution.job, execution.record
    assert record.cases is not None and order.ceiling is not None
    total, news_at = Ending("exited", exit_code=0), 0.0
    for number, case in enumerate(order.cases):
        left = replace(
            record.limits,
            timeout=min(record.limits.timeout, order.ceiling.timeout - total.wall_seconds),
            cpu_seconds=min(
                record.limits.cpu_seconds, order.ceiling.cpu_seconds - total.cpu_seconds
            ),
        )
        if left.timeout <= 0 or left.cpu_seconds <= 0:
            return _cut_short(total, "timeout" if left.timeout <= 0 else "cpu_limit", order, number)
        ending, result = await _run_case(execution, plan, case, left, record.cases[number].name)
        total = _add(total, ending)
        if (field := _FIELDS.get(ending.termination)) and _share(
            left, record.limits, field
        ) < _FAIR_SHARE:
            # What was left for it says nothing about whether it would have kept its own limit.
            record.cases[number] = replace(result, verdict=None)
            return _cut_short(total, ending.termination, order, number)
        record.cases[number] = result
        if result.verdict is None or job.stopped_for is not None:
            termination = job.stopped_for or ending.termination
            return Result(replace(total, termination=termination, exit_code=None))
        if trio.current_time() >= news_at:
            news_at = trio.current_time() + _NEWS_SECONDS
            job.advance()
    return Result(total)


def _share(left: Limits, own: Limits, field: str) -> float:
    return float(getattr(left, field) / getattr(own, field))


async def _run_case(
    execution: Execution, plan: Plan, case: CaseOrder, limits: Limits, name: str
) -> tuple[Ending, CaseResult]:
    printed = _Printed(execution)
    plan = replace(plan, command=[*plan.command, *case.args], stdin=case.stdin)
    async with execution.sandbox(limits) as sandbox:
        ending = await execution.run(sandbox, plan, limits, printed.write)
    # A program that ends between two readings of its cgroup can be over its limit all the same.
    if ending.termination == "exited" and ending.cpu_seconds > execution.record.limits.cpu_seconds:
        ending = replace(ending, termination="cpu_limit")
    return ending, CaseResult(
        name,
        judge(ending, case.expected, printed.whole_stdout()),
        ending.exit_code,
        ending.signal,
        ending.cpu_seconds,
        ending.memory_peak_bytes,
        ending.wall_time_ms,
        printed.digest.hexdigest(),
        printed.shown("stdout"),
        printed.shown("stderr"),
    )


def _add(total: Ending, ending: Ending) -> Ending:
    return replace(
        total,
        cpu_seconds=round(total.cpu_seconds + ending.cpu_seconds, 6),
        wall_seconds=total.wall_seconds + ending.wall_seconds,
        memory_peak_bytes=max(total.memory_peak_bytes, ending.memory_peak_bytes),
    )


def _cut_short(total: Ending, termination: Termination, order: Order, judged: int) -> Result:
    field = _FIELDS[termination]
    error = (
        f"Together the cases reached the {field} ceiling of {getattr(order.ceiling, field):g} s, "
        f"so {len(order.cases) - judged} of them have no verdict. The manifest's {field} limits "
        "each case."
    )
    return Result(replace(total, termination=termination, exit_code=None), error=error)
