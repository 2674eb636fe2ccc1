"""Takes one job through a sandbox, and puts its ending into words."""

import logging
import os
from collections.abc import Mapping

from msgspec import Struct
from msgspec.structs import replace

from sandrun.clock import Clock
from sandrun.environments.environment import Environment
from sandrun.environments.languages import PYTHONS
from sandrun.errors import SandboxError, SandrunError
from sandrun.jobs.job import Job
from sandrun.jobs.logs import LogWriter
from sandrun.jobs.outputs import Collector
from sandrun.jobs.quota import Quota
from sandrun.jobs.record import Order, Output
from sandrun.jobs.store import Store
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream, Termination
from sandrun.sandbox.protocol import INODES, TASKS
from sandrun.sandbox.sandbox import Sandbox
from sandrun.sandbox.stock import Stock
from sandrun.sandbox.walk import work_directory

log = logging.getLogger(__name__)

_SENTENCES: dict[Termination, str] = {
    "exited": "The job exited with code {ending.exit_code}.",
    "signaled": "The job was killed by {ending.signal}.",
    "timeout": "The job was stopped at its timeout of {limits.timeout:g} s.",
    "cpu_limit": "The job was stopped at its cpu_seconds limit of {limits.cpu_seconds:g} s.",
    "memory_limit": "The job was stopped at its memory_mb limit of {limits.memory_mb} MB, "
    "which includes its files.",
    "cancelled": "The job was cancelled.",
    "interrupted": "The job was interrupted because the service stopped; submit it again.",
    "internal_error": "The service failed to run the job.",
}


def explain(ending: Ending, limits: Limits) -> str | None:
    if ending.succeeded:
        return None
    sentences = [_SENTENCES[ending.termination].format(ending=ending, limits=limits)]
    if ending.hit_storage_limit:
        sentences.append(
            f"It had reached its storage limit of {limits.storage_mb} MB or {INODES:,} files."
        )
    if ending.hit_task_limit:
        sentences.append(f"It had reached its task limit of {TASKS} processes and threads.")
    return " ".join(sentences)


class Result(Struct):
    ending: Ending
    outputs: list[Output] = []
    streams: dict[Stream, str] | None = None
    """Their digests, unless these have to be read from the spool."""

    cause: str | None = None
    """Of an internal error."""


class Runner:
    def __init__(
        self,
        environments: Mapping[str, Environment],
        stocks: Mapping[str, Stock],
        store: Store,
        quota: Quota,
        clock: Clock,
    ) -> None:
        self._environments = environments
        self._stocks = stocks
        self._store = store
        self._quota = quota
        self._clock = clock

    async def run(self, job: Job) -> Result:
        """Whatever goes wrong, there is a result."""
        result = Result(Ending("internal_error"))
        try:
            async with self._stocks[job.record.environment].take(job.record.limits.size) as sandbox:
                if job.stopped_for is not None:
                    return Result(Ending(job.stopped_for))
                job.sandbox = sandbox
                await self._run_in(sandbox, job, result)
            return result
        except SandrunError as error:
            result.cause = error.message
        except Exception:
            log.exception("a job ended as internal_error")
        result.ending = replace(result.ending, termination="internal_error")
        return result

    async def _run_in(self, sandbox: Sandbox, job: Job, result: Result) -> None:
        record, spool = job.record, self._store.spool
        environment = self._environments[record.environment]
        record.started_at = self._clock.now()
        record.environment_digest = environment.digest
        record.cgroup_version = sandbox.cgroup_version
        order = self._store.start(record)
        job.notify()
        charged = 0.0

        def on_output(stream: Stream, data: bytes) -> None:
            if logs.write(stream, data):
                job.notify()
            record.truncated = logs.truncated

        def on_cpu(total: float) -> None:
            nonlocal charged
            if total > charged:
                self._quota.cpu.add(record.owner, total - charged)
                charged = total

        plan, inputs = _plan(order, environment), spool.open(record.id, "inputs")
        try:
            with LogWriter(spool, record.id) as logs:
                result.ending = await sandbox.run(plan, inputs, record.limits, on_output, on_cpu)
        finally:
            os.close(inputs)
        result.streams = logs.digests()

        with spool.writer(record.id, "outputs") as bundle:
            collector = Collector(order, record.limits.storage_mb, bundle)
            await collector.collect(work_directory(sandbox))
        result.outputs, record.skipped_outputs = collector.outputs, collector.skipped


def _plan(order: Order, environment: Environment) -> Plan:
    manifest, script = order.manifest, order.entrypoint
    if order.interpreter is None:
        command = [f"./{script}"]
    elif order.interpreter in environment.interpreters:
        script = f"./{script}" if script.startswith(("-", "+")) else script
        command = [environment.interpreters[order.interpreter], script]
    else:
        raise SandboxError(f"{order.interpreter} is no longer installed")
    warm = (
        manifest.warm
        and order.interpreter in PYTHONS
        and script.endswith(".py")
        and environment.can_fork(manifest.env)
    )
    return Plan([*command, *manifest.args], manifest.env, warm, order.entries, order.stdin)
