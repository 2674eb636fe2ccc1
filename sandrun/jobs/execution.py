"""What all the sandboxes of one job share: its site, its logs, its network and its bill."""

import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio
from msgspec.structs import replace

from sandrun.clock import Clock
from sandrun.config import Settings
from sandrun.environments.provider import Site
from sandrun.jobs.companion import Companion
from sandrun.jobs.job import Job
from sandrun.jobs.logs import LogWriter
from sandrun.jobs.quota import Quota
from sandrun.network.proxy import Proxy
from sandrun.network.upstream import Egress
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream
from sandrun.sandbox.runtime import GATE
from sandrun.sandbox.sandbox import Sandbox
from sandrun.sandbox.supply import Supply

OnOutput = Callable[[Stream, bytes], None]

_PROXY_VARIABLES = {
    **dict.fromkeys(["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"], GATE),
    **dict.fromkeys(["NO_PROXY", "no_proxy"], "localhost,127.0.0.1,::1"),
    "NODE_USE_ENV_PROXY": "1",
}


@dataclass(frozen=True)
class Means:
    """The services that running a job takes."""

    settings: Settings
    supply: Supply
    egress: Egress
    quota: Quota
    clock: Clock


class NeverStartedError(Exception):
    """The job was stopped while its first sandbox was being made."""


class Execution:
    def __init__(self, means: Means, job: Job, site: Site, logs: LogWriter) -> None:
        self.job = job
        self.record = job.record
        self.site = site
        self.spool = job.store.spool
        self.last_ending: Ending | None = None
        self._start_is_stored = True
        self._means = means
        self._logs = logs
        self._on_output: OnOutput = self.log
        self._proxy = None
        if (network := job.record.network) is not None:
            most_mb = means.settings.network_mb
            self._proxy = Proxy(means.egress, job.record.route, network.allow, most_mb, self._tell)

    @property
    def variables(self) -> dict[str, str]:
        """What the program gets beyond its runtime's and its manifest's."""
        return self.site.variables | (_PROXY_VARIABLES if self._proxy else {})

    @asynccontextmanager
    async def sandbox(self, limits: Limits) -> AsyncIterator[Sandbox]:
        """The job is `running` from its first one on."""
        job, site = self.job, self.site
        async with self._means.supply.take(site.server, limits.size, site.fittings) as sandbox:
            if self.record.started_at is None:
                self._start(sandbox)
            job.sandbox = sandbox
            if job.stopped_for is not None:
                sandbox.stop(job.stopped_for)
            yield sandbox

    def _start(self, sandbox: Sandbox) -> None:
        if self.job.stopped_for is not None:
            raise NeverStartedError
        self.record.started_at = self._means.clock.now()
        self.record.environment_digest = self.site.digest
        self.record.cgroup_version = sandbox.cgroup_version
        self._start_is_stored = False

    def _store_start(self) -> None:
        """The job is under way by now. But it can do nothing that lasts without this process."""
        if not self._start_is_stored:
            self._start_is_stored = True
            self.job.store.update(self.record)
            self.job.notify()

    def log(self, stream: Stream, data: bytes) -> None:
        if self._logs.write(stream, data):
            self.job.notify()
        self.record.truncated = self._logs.truncated

    def _tell(self, line: str) -> None:
        self._on_output("stderr", line.encode())

    async def run(
        self,
        sandbox: Sandbox,
        plan: Plan,
        limits: Limits,
        on_output: OnOutput,
        *,
        online: bool = True,
        channel: int | None = None,
    ) -> Ending:
        charged = 0.0

        def on_cpu(total: float) -> None:
            nonlocal charged
            if total > charged:
                self._means.quota.cpu.add(self.record.owner, total - charged)
                self.job.cpu_seconds += total - charged
                charged = total

        self._on_output = on_output
        gate = self._proxy.serve if self._proxy and online else None
        inputs = self.spool.open(self.record.id, "inputs")
        try:
            self.last_ending = await sandbox.run(
                plan, inputs, limits, on_output, on_cpu, gate, channel, self._store_start
            )
        finally:
            os.close(inputs)
        if self._proxy and self.record.network:
            self.record.network.bytes = self._proxy.used_bytes
        return self.last_ending

    async def run_attended(self, sandbox: Sandbox, plan: Plan, companion: Companion) -> Ending:
        """A program that was asked to end, and did, has still ended for that reason."""
        ours, theirs = trio.socket.socketpair()
        with ours, theirs:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(companion.attend, self.job, trio.SocketStream(ours))
                ending = await self.run(
                    sandbox, plan, self.record.limits, self.log, channel=theirs.fileno()
                )
                nursery.cancel_scope.cancel()
        if self.job.stopped_for in ("cancelled", "timeout"):
            return replace(ending, termination=self.job.stopped_for)
        return ending
