"""Handing in tasks, finding them, and taking them back."""

from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta, Struct
from quart import Response

from sandrun.agents.tasks import MAX_RETRIES, Priority, Status, Task
from sandrun.agents.workspace import Workspace
from sandrun.api.agents.files import ANY_FILE, WorkspaceFile, listing, send_file
from sandrun.api.bodies import read_document
from sandrun.api.context import address, caller, query, services
from sandrun.api.replies import reply
from sandrun.api.routes import Resource
from sandrun.api.shapes import Label

resource = Resource("Tasks")

_ALL, _ONE = "/api/tasks", "/api/tasks/<task_id>"
_READ, _WRITE = "tasks:read", "tasks:write"
_ERRORS = (409, 503)

Prompt = Annotated[str, Meta(max_length=5000, pattern=r"^\s*[^\s\x00][^\x00]*$")]
Tag = Annotated[str, Meta(min_length=1, max_length=50)]
Words = Annotated[str, Meta(max_length=1000)]


def instant(seconds: float) -> datetime:
    return datetime.fromtimestamp(round(seconds, 3), UTC)


class TaskTerms(Struct, rename="camel", kw_only=True):
    priority: Priority = "normal"
    timeout: Annotated[float, Meta(ge=1, le=3600)] = 300
    max_budget: Annotated[float, Meta(ge=0, le=100)] = 5
    tags: Annotated[list[Tag], Meta(max_length=10)] = []
    webhook_url: Annotated[str, Meta(max_length=2000)] | None = None
    agent: Label | None = None


class NewTask(TaskTerms, kw_only=True):
    prompt: Prompt


class NewTasks(TaskTerms, kw_only=True):
    prompts: Annotated[list[Prompt], Meta(min_length=1, max_length=20)]


class TaskStub(Struct, rename="camel"):
    id: str
    status: Status


class TaskSummary(TaskStub):
    prompt: str
    priority: Priority
    worktree: str | None
    cost_usd: float
    created_at: datetime
    completed_at: datetime | None
    duration_ms: int
    tags: list[str]
    queue_position: int | None

    @classmethod
    def of(cls, task: Task, positions: dict[str, int]) -> Self:
        task = services().agents.scheduler.current(task)
        fields: dict[str, Any] = msgspec.structs.asdict(task)
        fields |= {
            "prompt": task.prompt[:200] if cls is TaskSummary else task.prompt,
            "worktree": task.worker,
            "cost_usd": task.cost,
            "queue_position": positions.get(task.id),
            "token_input": task.input_tokens,
            "token_output": task.output_tokens,
            "retry_count": task.retries,
            "max_retries": MAX_RETRIES,
            "commit": task.commit_id,
            "events": [
                TaskEvent(e["type"], instant(e["timestamp"]), e["data"]) for e in task.events
            ],
        }
        for name in ("created_at", "started_at", "completed_at"):
            fields[name] = fields[name] and instant(fields[name])
        return cls(*map(fields.__getitem__, cls.__struct_fields__))


class TaskEvent(Struct, omit_defaults=True):
    type: str
    timestamp: datetime
    data: dict[str, Any] | None = None


class TaskDetails(TaskSummary):
    agent: str
    output: str
    error: str
    events: list[TaskEvent]
    started_at: datetime | None
    timeout: float
    max_budget: float
    token_input: int
    token_output: int
    retry_count: int
    max_retries: int
    commit: str | None


class TasksQuery(Struct):
    status: Status | None = None
    q: Words = ""
    tag: Tag | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class TaskSearch(Struct):
    q: Words
    limit: Annotated[int, Meta(ge=1, le=200)] = 100


class Done(Struct):
    ok: bool = True


def _submit(terms: TaskTerms, prompts: list[str]) -> list[TaskStub]:
    agents, principal = services().agents, caller()
    agent = terms.agent or services().settings.task_agent
    agents.attempts.agent(principal, agent)
    webhook = terms.webhook_url and agents.outbox.address(
        principal.owner, terms.webhook_url, "webhookUrl"
    )

    def make(prompt: str, task_id: str) -> Task:
        return Task(
            id=task_id,
            owner=principal.owner,
            principal=msgspec.to_builtins(principal),
            prompt=prompt,
            agent=agent,
            priority=terms.priority,
            timeout=terms.timeout,
            max_budget=terms.max_budget,
            tags=terms.tags,
            webhook=webhook or None,
            created_at=services().accounts.now(),
        )

    tasks = agents.scheduler.submit(principal, [partial(make, prompt) for prompt in prompts])
    return [TaskStub(task.id, task.status) for task in tasks]


@resource.route(
    "POST", _ALL, scope=_WRITE, body=NewTask, answer=TaskStub, statuses=[201], errors=_ERRORS
)
async def submit_task() -> Response:
    """Queue a task. `agent` names a bot, or one of the operator's commands."""
    services().accounts.tasks.take(address())
    new = await read_document(NewTask)
    return reply(_submit(new, [new.prompt])[0], 201)


@resource.route(
    "POST",
    f"{_ALL}/batch",
    scope=_WRITE,
    body=NewTasks,
    answer=list[TaskStub],
    statuses=[201],
    errors=_ERRORS,
)
async def submit_tasks() -> Response:
    """Queue several tasks on the same terms: all of them, or none."""
    services().accounts.tasks.take(address())
    new = await read_document(NewTasks)
    return reply(_submit(new, new.prompts), 201)


@resource.route("GET", _ALL, scope=_READ, query=TasksQuery, answer=list[TaskSummary])
async def list_tasks() -> Response:
    """The caller's tasks, the newest first. `q` looks in their prompts."""
    agents, asked = services().agents, query(TasksQuery)
    found = agents.tasks.find(caller(), asked.limit, asked.q, status=asked.status, tag=asked.tag)
    positions = agents.scheduler.positions()
    return reply([TaskSummary.of(task, positions) for task in found])


@resource.route("GET", f"{_ALL}/search", scope=_READ, query=TaskSearch, answer=list[TaskDetails])
async def search_tasks() -> Response:
    """The tasks whose prompt or output holds every word of `q`."""
    agents, asked = services().agents, query(TaskSearch)
    found = agents.tasks.find(caller(), asked.limit, asked.q, in_output=True)
    positions = agents.scheduler.positions()
    return reply([TaskDetails.of(task, positions) for task in found])


@resource.route("GET", _ONE, scope=_READ, answer=TaskDetails, errors=[404])
async def get_task(task_id: str) -> Response:
    """One task, with its output and its events."""
    agents = services().agents
    return reply(TaskDetails.of(agents.tasks.get(caller(), task_id), agents.scheduler.positions()))


@resource.route("DELETE", _ONE, scope=_WRITE, answer=Done, errors=[400, 404, 409])
async def cancel_task(task_id: str) -> Response:
    """Cancel a task that is pending."""
    agents = services().agents
    agents.scheduler.cancel(agents.tasks.get(caller(), task_id))
    return reply(Done())


def _workspace(task_id: str) -> Workspace:
    agents = services().agents
    return agents.workspaces.open(agents.tasks.get(caller(), task_id).id)


@resource.route("GET", f"{_ONE}/files", scope=_READ, answer=list[WorkspaceFile], errors=[404])
async def task_files(task_id: str) -> Response:
    """The files that its last attempt made or changed."""
    return listing(_workspace(task_id))


@resource.route(
    "GET", f"{_ONE}/files/<output:path>", scope=_READ, answer=ANY_FILE, errors=[400, 404]
)
async def task_file(task_id: str, path: str) -> Response:
    """One of them."""
    return send_file(_workspace(task_id), path)
