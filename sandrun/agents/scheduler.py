"""Owns every accepted task until it has a final state."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import get_args

import trio

from sandrun.accounts.principal import ADMIN, Principal
from sandrun.agents.attempt import Attempts
from sandrun.agents.budget import Budget, Purse, SpentError
from sandrun.agents.outbox import Outbox
from sandrun.agents.rounds import Rounds
from sandrun.agents.tasks import MAX_RETRIES, Priority, Task, Tasks
from sandrun.agents.transcript import Object
from sandrun.agents.workspace import Workspaces
from sandrun.config import Settings
from sandrun.errors import (
    BadRequestError,
    ConflictError,
    RateLimitError,
    SandrunError,
    UnavailableError,
)
from sandrun.events import Bus
from sandrun.queue import FairQueue, Standing, Ticket

log = logging.getLogger(__name__)

_SECONDS_OF_A_LEVEL = 300
_PROGRESS_SECONDS = 10
_OF_AN_OWNER = 200
_LOGGED = ("tool_result", "fallback", "approval_request", "approval_resolved", "rate_limit_wait")
_NOT_LOGGED = ("type", "id", "result", "args", "files")


def urgency(standing: Standing) -> float:
    """Five minutes of waiting are worth a level of priority, so none starves."""
    return get_args(Priority).index(standing.owner) + standing.waited / _SECONDS_OF_A_LEVEL


@dataclass
class Worker:
    name: str
    task: Task | None = None
    finished: int = 0


@dataclass
class _Live:
    task: Task
    ticket: Ticket | None = None
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    over: trio.Event = field(default_factory=trio.Event)


class Scheduler:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        tasks: Tasks,
        attempts: Attempts,
        workspaces: Workspaces,
        rounds: Rounds,
        outbox: Outbox,
        now: Callable[[], float],
    ) -> None:
        self.bus = Bus[tuple[str, Object]]()
        """Each event with its task's owner."""

        self.workers = [Worker(f"worker-{n + 1}") for n in range(settings.task_workers)]
        self.queue = FairQueue(len(self.workers), 0, urgency)  # a line for each priority
        self._nursery = nursery
        self._most = settings.queue_length
        self._tasks = tasks
        self._attempts = attempts
        self._workspaces = workspaces
        self._rounds = rounds
        self._outbox = outbox
        self._now = now
        self._live: dict[str, _Live] = {}
        self._open: Counter[str] = Counter()
        self._draining = False
        limit, spent = settings.task_total_budget or math.inf, tasks.totals(ADMIN).cost
        self._total = Purse("this host's task_total_budget", "total_budget", limit, spent)

    def resume(self) -> None:
        """An attempt that a crash cut off counts, since it may have been the cause."""
        left = self._tasks.unfinished()
        self._open.update(task.owner for task in left)
        for task in left:
            if task.status == "running":
                self._after_failure(task, "the service stopped during the task", may_pass=True)
                self._store(task)
            if task.status == "pending":
                self._enqueue(task)

    def submit(self, principal: Principal, make: list[Callable[[str], Task]]) -> list[Task]:
        """All of them, or none. Each of `make` gets the id of its task."""
        if self._draining:
            raise UnavailableError("the service is shutting down")
        if self._open[principal.owner] + len(make) > _OF_AN_OWNER and not principal.admin:
            raise RateLimitError(f"Too many pending or running tasks ({_OF_AN_OWNER})", 30)
        if len(self._live) + len(make) > self._most:
            raise UnavailableError(f"the queue is full ({self._most} tasks)", 30)
        try:
            self._total.check()
        except SpentError as error:
            raise ConflictError(error.message) from None
        with self._tasks.table.database.transaction():
            tasks = [
                self._tasks.table.add(each(self._workspaces.create(principal))) for each in make
            ]
        self._open[principal.owner] += len(tasks)
        for task in tasks:
            self._enqueue(task)
        return tasks

    def _enqueue(self, task: Task) -> None:
        live = self._live[task.id] = _Live(task)
        self._join(live)
        self._nursery.start_soon(self._see_through, live)

    def _join(self, live: _Live) -> Ticket:
        live.ticket = self.queue.join(live.task.priority, 0)
        self._tell(live.task, "task_queued", queueSize=self.queue.waiting)
        return live.ticket

    def _leave(self, live: _Live) -> None:
        if live.ticket is not None:
            self.queue.leave(live.ticket)
            live.ticket = None

    def _tell(self, task: Task, kind: str, **fields: object) -> None:
        self.bus.publish((task.owner, {"type": kind, "taskId": task.id, **fields}))

    def current(self, task: Task) -> Task:
        """With the figures of an attempt that is under way."""
        return self._live[task.id].task if task.id in self._live else task

    def positions(self) -> dict[str, int]:
        """Of the tasks that wait. All age alike, so this order holds until another comes."""
        now = trio.current_time()
        waiting = {
            task_id: urgency(Standing(ticket.owner, now - ticket.joined_at, 0, 0))
            for task_id, live in self._live.items()
            if (ticket := live.ticket) and not ticket.granted.is_set()
        }
        order = sorted(waiting, key=waiting.__getitem__, reverse=True)
        return {task_id: number for number, task_id in enumerate(order, 1)}

    async def _see_through(self, live: _Live) -> None:
        task = live.task
        with live.scope:
            while task.status == "pending":
                try:
                    await (live.ticket or self._join(live)).granted.wait()
                    await trio.lowlevel.checkpoint_if_cancelled()
                    worker = await self._attempt(task)
                    worker.finished += task.status != "pending"
                finally:
                    self._leave(live)
                await self._store_surely(task)
                if task.status == "pending":
                    await trio.sleep(2 ** (task.retries - 1))
        if task.status == "running":  # the next process begins it anew
            task.status = "pending"
            with suppress(UnavailableError):
                self._store(task)
        del self._live[task.id]
        live.over.set()

    async def _attempt(self, task: Task) -> Worker:
        worker = next(each for each in self.workers if each.task is None)
        worker.task, task.worker, task.status = task, worker.name, "running"
        task.started_at = self._now()
        self._tasks.note(task, "start", worker=worker.name)
        try:
            await self._work(task, worker)
            task.status, task.error = "success", ""
        except trio.TooSlowError:
            task.status, task.error = "timeout", f"it reached its timeout of {task.timeout:g} s"
        except SandrunError as error:
            may_pass = error.status >= 429 and not isinstance(error, SpentError)
            self._after_failure(task, str(error), may_pass=may_pass)
        except Exception:
            log.exception("a task failed")
            self._after_failure(task, "the service failed to run the task", may_pass=False)
        finally:
            worker.task = None
        return worker

    async def _work(self, task: Task, worker: Worker) -> None:
        began, before = (
            trio.current_time(),
            (task.duration_ms, task.input_tokens, task.output_tokens),
        )

        def count(budget: Budget) -> int:
            elapsed_ms = round(1000 * (trio.current_time() - began))
            task.cost, task.duration_ms = budget.cost, before[0] + elapsed_ms
            task.input_tokens = before[1] + budget.input_tokens
            task.output_tokens = before[2] + budget.output_tokens
            return elapsed_ms

        def report() -> None:
            elapsed_ms = count(turn.budget)
            with suppress(UnavailableError):
                self._tasks.save(task)
            tokens = {"tokenInput": task.input_tokens, "tokenOutput": task.output_tokens}
            self._tell(task, "task_progress", elapsedMs=elapsed_ms, costUsd=task.cost, **tokens)

        def on_event(event: Object) -> None:
            if event["type"] in _LOGGED:
                data = {key: value for key, value in event.items() if key not in _NOT_LOGGED}
                self._tasks.note(task, event["type"], **data)
                report()

        async def keep_reporting(task_status: trio.TaskStatus[trio.CancelScope]) -> None:
            with trio.CancelScope() as scope:
                task_status.started(scope)
                while True:
                    report()
                    await trio.sleep(_PROGRESS_SECONDS)

        turn, agent = self._attempts.prepare(task, self._total, on_event)
        reporting: trio.CancelScope = await self._nursery.start(keep_reporting)
        try:
            await self._attempts.make(task, turn, agent, worker.name)
        finally:
            reporting.cancel()
            count(turn.budget)

    def _after_failure(self, task: Task, cause: str, *, may_pass: bool) -> None:
        task.status, task.error = "failed", cause
        if may_pass and self._draining:
            task.status = "pending"
        elif may_pass and task.retries < MAX_RETRIES:
            task.status, task.retries = "pending", task.retries + 1
            self._tasks.note(task, "retry", error=cause)

    async def _store_surely(self, task: Task) -> None:
        while True:
            with suppress(UnavailableError):  # expiry will make room
                return self._store(task)
            await trio.sleep(1)

    def _store(self, task: Task) -> None:
        if task.status == "pending":
            return self._tasks.save(task)
        if task.completed_at is None:
            task.completed_at = self._now()
            self._tasks.note(task, "complete" if task.status == "success" else task.status)
        final: Object = {"status": task.status, "costUsd": task.cost}
        with self._tasks.table.database.transaction():
            self._tasks.save(task)
            self._tasks.count_ended(task)
            self._rounds.close_if_due(task.owner, is_quiet=self._open[task.owner] == 1)
            if task.webhook:
                told = {"type": "task_final", "taskId": task.id, "owner": task.owner} | final
                told |= {"output": task.output, "error": task.error, "commit": task.commit_id}
                self._outbox.send(task.owner, task.webhook, told, task.id)
        self._open -= Counter([task.owner])
        return self._tell(task, "task_final", **final)

    def cancel(self, task: Task) -> None:
        if (status := self.current(task).status) == "running":
            raise ConflictError("Task is currently running and cannot be cancelled")
        if status != "pending":
            raise BadRequestError(f"Task cannot be cancelled: its status is {status}")
        task.status = "cancelled"
        self._store(task)
        if live := self._live.get(task.id):
            live.task.status = task.status
            live.scope.cancel()
            self._leave(live)

    async def drain(self, seconds: float) -> None:
        self._draining = True
        self.queue.close()
        remaining = list(self._live.values())
        with trio.move_on_after(seconds):
            for live in remaining:
                if live.task.status == "running":
                    await live.over.wait()
        for live in remaining:
            live.scope.cancel()
        for live in remaining:
            await live.over.wait()
