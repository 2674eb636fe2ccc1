"""One sandbox as the API process sees it: a handful of descriptors that serve a single job."""

import os
import select
import signal
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from sandrun.errors import SandboxError
from sandrun.sandbox import kernel, protocol
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.meter import Meter
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream, Termination, read_wait_status

_REPORT = struct.Struct("qq")  # sr_report in native/sandbox.h
_PIPE_BYTES = 1 << 16
_CORES = os.cpu_count() or 1
_SETUP_SECONDS = 300  # a fork server may be importing gigabytes first
_TEARDOWN_SECONDS = 30

# CPU time is read when the limit could first be reached, but within these intervals.
_SHORTEST_CHECK, _LONGEST_CHECK = 0.01, 0.25
# A job that keeps printing a few bytes at a time is read in batches, or it would keep the API
# process busy at no cost to its own quota.
_UNPACED_READS, _PACE_SECONDS, _SMALL_READ = 200, 0.002, _PIPE_BYTES // 4

Gate = Callable[[trio.SocketListener], Awaitable[None]]
"""Serves the connections that a job makes to `runtime.GATE`. It is cancelled when the job ends."""


class Sandbox:
    """Made and closed by `Stock`. In between: `run` once, then read `work`."""

    def __init__(
        self,
        launcher: LauncherClient,
        prepared: protocol.Prepared,
        fds: list[int],
        size: protocol.Size,
    ) -> None:
        report, start, stdout, stderr, self.work, *gauges = fds
        self._blank = gauges.pop() if len(gauges) > len(prepared.gauges) else None
        self.size = size
        self.cgroup_version = prepared.cgroup_version
        self._launcher = launcher
        self._number = prepared.sandbox
        self._report = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET, 0, report)
        self._start = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET, 0, start)
        self._pipes: dict[int, Stream] = {stdout: "stdout", stderr: "stderr"}
        self._meter = Meter(
            prepared.cgroup_version, dict(zip(prepared.gauges, gauges, strict=True))
        )
        self._fds = [stdout, stderr, self.work, *gauges]
        self._events = select.epoll()
        self._plan = open(os.memfd_create("plan"), "wb")  # noqa: SIM115
        self._init: int | None = None
        self._stopped_for: Termination | None = None

    async def wait_until_ready(self) -> None:
        """Raises SandboxError, with the step's name, if any layer could not be applied."""
        word, fds = b"no word in time", list[int]()
        with trio.move_on_after(_SETUP_SECONDS):
            await trio.lowlevel.wait_readable(self._start)
            word, fds = protocol.receive(self._start)
        if word != b"ready":
            raise SandboxError(word.decode(errors="replace") or "the sandbox died while being made")
        [self._init] = fds
        for fd in (*self._pipes, self._report.fileno(), self._meter.alarm):
            if fd is not None:
                self._events.register(fd, select.EPOLLIN)
        self._meter.zero()

    def is_alive(self) -> bool:
        """Before `run`, any event means that something has killed the sandbox."""
        return not self._events.poll(0)

    async def resize(self, size: protocol.Size) -> None:
        if size != self.size:
            await self._launcher.resize(self._number, size)
            self.size = size

    async def unlock(self, file: int) -> None:
        """Makes readable a file or directory that the job has locked."""
        await self._launcher.unlock(self._number, file)

    async def publish(self, name: str) -> None:
        """After `run`, keeps the blank image as it now is. Raises SandboxError."""
        assert self._blank is not None
        try:  # here, so that the launcher doesn't have to wait for the disk
            await trio.to_thread.run_sync(kernel.flush, self._blank)
        except OSError as error:
            raise SandboxError(f"cannot {error.strerror}; is state_dir's disk full?") from None
        await self._launcher.publish(self._number, self._blank, name)

    def stop(self, reason: Termination) -> None:
        """Has PID 1 kill everything. The first reason given is the job's termination."""
        if self._stopped_for is None:
            self._stopped_for = reason
            with suppress(OSError):
                self._report.shutdown(socket.SHUT_WR)

    async def run(
        self,
        plan: Plan,
        bundle: int,
        limits: Limits,
        on_output: Callable[[Stream, bytes], None],
        on_cpu: Callable[[float], None],
        gate: Gate | None = None,
        channel: int | None = None,
        on_begun: Callable[[], None] = lambda: None,
    ) -> Ending:
        """Returns when none of the job's processes is left. `on_cpu` gets the total so far.

        The program finds `channel` as its descriptor 3. `on_begun` is called while it starts,
        before anything of it is heard.
        """
        began = trio.current_time()
        fds = [bundle] if channel is None else [bundle, channel]
        self._begin(plan, fds, b"!" if gate is None else b"g")
        on_begun()
        watch = partial(self._watch, began + limits.timeout, limits.cpu_seconds, on_output, on_cpu)
        if gate is None:
            await watch()
        else:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_gate, gate)
                await watch()
                nursery.cancel_scope.cancel()
        wall_seconds = trio.current_time() - began

        report, _ = protocol.receive(self._report)
        if not report:  # PID 1 was killed, and the kernel is ending the rest
            await self._wait_until_empty()
        for pipe in list(self._pipes):
            while self._read(pipe, on_output):
                await trio.lowlevel.checkpoint()
        ending = self._ending(report, wall_seconds)
        on_cpu(ending.cpu_seconds)
        return ending

    def _begin(self, plan: Plan, fds: list[int], word: bytes) -> None:
        self._plan.write(plan.pack())
        self._plan.flush()
        with suppress(ConnectionError):  # the report socket will tell
            protocol.send(self._start, word, [self._plan.fileno(), *fds])

    async def _keep_gate(self, gate: Gate) -> None:
        """The listener comes from the job's process, before any of the job's code has run."""
        await trio.lowlevel.wait_readable(self._start)
        for fd in protocol.receive(self._start)[1]:
            with trio.socket.socket(fileno=fd) as listening:
                await gate(trio.SocketListener(listening))

    async def _watch(
        self,
        deadline: float,
        cpu_limit: float,
        on_output: Callable[[Stream, bytes], None],
        on_cpu: Callable[[float], None],
    ) -> None:
        """Passes on output and enforces the limits, until the report socket has news."""
        check_at = min(deadline, _next_check(cpu_limit))
        small_reads = 0
        while True:
            with trio.move_on_at(check_at):
                await trio.lowlevel.wait_readable(self._events.fileno())
            size = 0
            for fd, _ in self._events.poll(0):
                if fd in self._pipes:
                    size += self._read(fd, on_output)
                elif fd != self._meter.alarm:
                    return
                elif self._meter.ran_out_of_memory():
                    self._events.unregister(fd)
                    self.stop("memory_limit")
            if (now := trio.current_time()) >= check_at:
                on_cpu(used := self._meter.cpu_seconds())
                if used >= cpu_limit or now >= deadline:
                    self.stop("cpu_limit" if used >= cpu_limit else "timeout")
                    deadline = cpu_limit = float("inf")
                check_at = min(deadline, _next_check(cpu_limit - used))
            if 0 < size < _SMALL_READ and (small_reads := small_reads + 1) > _UNPACED_READS:
                await trio.sleep(_PACE_SECONDS)

    def _read(self, pipe: int, on_output: Callable[[Stream, bytes], None]) -> int:
        try:
            data = os.read(pipe, _PIPE_BYTES)
        except BlockingIOError:
            return 0
        if data:
            on_output(self._pipes[pipe], data)
        else:
            self._events.unregister(pipe)
            del self._pipes[pipe]
        return len(data)

    def _ending(self, report: bytes, wall_seconds: float) -> Ending:
        status, largest_rss_kb = _REPORT.unpack(report) if report else (signal.SIGKILL, 0)
        exit_code, signal_name = read_wait_status(status)
        termination: Termination = "signaled" if signal_name else "exited"
        if self._meter.ran_out_of_memory():
            termination = "memory_limit"
        elif self._stopped_for is not None and signal_name == "SIGKILL":
            termination = self._stopped_for
        elif not report:
            termination = "interrupted"
        storage = os.fstatvfs(self.work)
        return Ending(
            termination,
            exit_code,
            signal_name,
            cpu_seconds=round(self._meter.cpu_seconds(), 6),
            memory_peak_bytes=self._meter.peak_bytes() or largest_rss_kb * 1024,
            wall_seconds=wall_seconds,
            hit_storage_limit=storage.f_bavail == 0 or storage.f_favail == 0,
            hit_task_limit=self._meter.hit_task_limit(),
        )

    async def _wait_until_empty(self) -> None:
        """PID 1 ends only after every other process of its namespace."""
        if self._init is not None:
            await trio.lowlevel.wait_readable(self._init)

    async def close(self) -> None:
        """Ends whatever still runs, and gives the cgroup, the tmpfs and the uid back."""
        self._report.close()
        self._start.close()
        self._events.close()
        self._plan.close()
        with trio.move_on_after(_TEARDOWN_SECONDS, shield=True):
            await self._wait_until_empty()
        for fd in self._fds if self._init is None else [*self._fds, self._init]:
            os.close(fd)
        if self._blank is not None:  # the last to let go of a filesystem waits for its unmounting
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(os.close, self._blank)
        with suppress(SandboxError):  # a launcher that has gone holds nothing
            await self._launcher.release(self._number)


def _next_check(cpu_left: float) -> float:
    return trio.current_time() + min(max(cpu_left / _CORES, _SHORTEST_CHECK), _LONGEST_CHECK)
