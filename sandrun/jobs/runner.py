"""Takes one job through its sandboxes: the compiler's, then the program's or each case's."""

from msgspec.structs import replace

from sandrun.environments.catalogue import PYTHON, Catalogue
from sandrun.environments.provider import Site
from sandrun.errors import BuildError
from sandrun.jobs.cases import run_cases
from sandrun.jobs.compiler import PROGRAM, compile_program
from sandrun.jobs.execution import Execution, Means, NeverStartedError
from sandrun.jobs.job import Job
from sandrun.jobs.logs import LogWriter
from sandrun.jobs.outputs import Collector
from sandrun.jobs.record import Order
from sandrun.jobs.result import Result
from sandrun.sandbox.plan import Ending, Limits, Plan
from sandrun.sandbox.walk import work_directory


class Runner:
    def __init__(self, means: Means, catalogue: Catalogue) -> None:
        self._means = means
        self._catalogue = catalogue
        self._compiler_limits = Limits.of(means.settings, "compile")

    async def run(self, job: Job, site: Site) -> Result:
        """Whatever goes wrong, there is a result."""
        with LogWriter(job.store.spool, job.record.id) as logs:
            execution = Execution(self._means, job, site, logs)
            try:
                result = await self._run(execution, job.store.order(job.record.id))
            except NeverStartedError:
                result = Result(Ending(job.stopped_for or "cancelled"))
            except BuildError as error:
                result = Result(Ending("build_failed"), error=error.message)
            except Exception as error:
                result = Result.of_failure(error, execution.last_ending)
        return replace(result, streams=logs.digests())

    async def _run(self, execution: Execution, order: Order) -> Result:
        plan = await self._plan(execution, order)
        if order.cases:
            return await run_cases(execution, order, plan)
        record, companion = execution.record, execution.job.companion
        plan = replace(plan, command=[*plan.command, *order.manifest.args], stdin=order.stdin)
        async with execution.sandbox(record.limits) as sandbox:
            if companion is None:
                ending = await execution.run(sandbox, plan, record.limits, execution.log)
            else:
                ending = await execution.run_attended(sandbox, plan, companion)
            with execution.spool.writer(record.id, "outputs") as bundle:
                patterns, storage_mb = order.manifest.outputs, record.limits.storage_mb
                collector = Collector(patterns, order.entries, storage_mb, bundle)
                await collector.collect(work_directory(sandbox))
                for path, content in (companion.outputs(record) if companion else {}).items():
                    await collector.add(path, content)
        record.skipped_outputs = collector.skipped
        if record.removed is not None:
            record.removed = collector.removed()
        return Result(ending, collector.outputs)

    async def _plan(self, execution: Execution, order: Order) -> Plan:
        """All but the arguments and standard input. It compiles the program if need be."""
        site, manifest, script = execution.site, order.manifest, order.entrypoint
        variables = execution.variables | manifest.env
        if order.interpreter is None:
            return Plan([f"./{script}"], variables, entries=order.entries)
        toolchain = self._catalogue.toolchain(order.interpreter)
        if toolchain.language.compile is not None:
            built = await compile_program(execution, order, toolchain, self._compiler_limits)
            return Plan([PROGRAM], variables, entries=[*order.entries, *built])
        script = f"./{script}" if script.startswith(("-", "+")) else script
        program = site.python if toolchain.name == PYTHON else toolchain.program
        warm = (
            manifest.warm
            and toolchain.name == PYTHON
            and script.endswith(".py")
            and not toolchain.language.options
            and site.fittings is None
            and site.environment.can_fork(manifest.env)
        )
        return Plan([program, *toolchain.language.options, script], variables, warm, order.entries)
