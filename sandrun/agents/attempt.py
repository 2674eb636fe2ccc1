"""One attempt at a task: by a bot, or by one of the operator's commands."""

from collections.abc import Callable

import msgspec
import trio
from msgspec.structs import replace

from sandrun.accounts.credentials import Accounts
from sandrun.accounts.principal import Principal
from sandrun.agents.bots import DEFAULT, Bot, Bots
from sandrun.agents.budget import Budget, Purse
from sandrun.agents.loop import Conversation, Loop
from sandrun.agents.repository import Checkout, Repository
from sandrun.agents.roster import Command, Roster
from sandrun.agents.tasks import Task
from sandrun.agents.transcript import Message, Object, clip
from sandrun.agents.turn import Turn
from sandrun.agents.workshop import Workshop
from sandrun.agents.workspace import Workspace, Workspaces
from sandrun.errors import BadRequestError, ForbiddenError, SandrunError, TooLargeError
from sandrun.formats.manifest import Manifest, Network
from sandrun.jobs.allowance import Allowance

_OUTPUT_CHARACTERS = 64_000
_BUILT_IN = "claude-sdk"  # what programs for other schedulers call theirs
_SCRIPT = ".sandrun-agent.sh"
_PROMPT = "{prompt}"
_SPARE_SECONDS = 10  # a command's job ends by its own timeout, and so keeps what it printed


class Attempts:
    def __init__(
        self,
        loop: Loop,
        bots: Bots,
        roster: Roster,
        workshop: Workshop,
        allowance: Allowance,
        workspaces: Workspaces,
        repository: Repository | None,
        accounts: Accounts,
    ) -> None:
        self.repository = repository
        self._loop = loop
        self._bots = bots
        self._commands = roster.commands
        self._workshop = workshop
        self._allowance = allowance
        self._workspaces = workspaces
        self._accounts = accounts

    def agent(self, principal: Principal, name: str) -> Bot | Command:
        """Anyone may be able to sign in, so the operator's own things aren't for plain users."""
        agents: dict[str, Bot | Command] = {_BUILT_IN: self._bots.get(DEFAULT)}
        agents |= {**self._bots.by_id(), **self._commands}
        if (agent := agents.get(name)) is None:
            known = ", ".join(each for each in agents if each != _BUILT_IN)
            raise BadRequestError(f"agent {name} is no bot and no command; there are {known}")
        if (self.repository or isinstance(agent, Command)) and self._accounts.is_plain(principal):
            what = "work on its repository" if self.repository else "run its commands"
            raise ForbiddenError(f"only admins, and keys that they make, may have this host {what}")
        return agent

    def prepare(
        self, task: Task, total: Purse, on_event: Callable[[Object], None]
    ) -> tuple[Turn, Bot | Command]:
        principal = msgspec.convert(task.principal, Principal)
        self._accounts.check_standing(principal)
        agent = self.agent(principal, task.agent)
        bot = agent if isinstance(agent, Bot) else Bot(id=DEFAULT)
        own = Purse("the task's maxBudget", "max_cost", task.max_budget, task.cost)
        budget = Budget(bot.max_steps, bot.max_tokens, own, total)
        return Turn(principal, self._workspaces.open(task.id), budget, on_event), agent

    async def make(self, task: Task, turn: Turn, agent: Bot | Command, branch: str) -> None:
        """Sets the task's output and commit. Raises trio.TooSlowError or a SandrunError."""
        workspace, checkout = turn.workspace, None
        workspace.remove(workspace.sizes())  # what an earlier attempt left
        try:
            with trio.fail_after(task.timeout + _SPARE_SECONDS * isinstance(agent, Command)):
                if self.repository:
                    checkout, files = await self.repository.check_out(branch, workspace.most_mb)
                    await workspace.write(files, changed=False)
                    del files
                if isinstance(agent, Command):
                    await self._run_command(task, turn, agent)
                else:
                    talk = Conversation(agent, Message("user", task.prompt))
                    task.output = clip(await self._loop.answer(turn, talk), _OUTPUT_CHARACTERS)
            if checkout is not None:
                task.commit_id = await self._commit(task, workspace, checkout)
        finally:
            workspace.remove(workspace.sizes().keys() - workspace.sizes(changed=True).keys())

    async def _commit(self, task: Task, workspace: Workspace, checkout: Checkout) -> str | None:
        assert self.repository is not None
        subject = " ".join(task.prompt.split())[:72]
        message = f"{subject}\n\nTask: {task.id}\nOwner: {task.owner}\n"
        removed = sorted(checkout.paths - workspace.sizes().keys())
        changed = await workspace.read_all(changed=True)
        return await self.repository.commit(checkout, message, changed, removed)

    async def _run_command(self, task: Task, turn: Turn, command: Command) -> None:
        as_argument = _PROMPT in command.command
        manifest = Manifest(
            entrypoint=_SCRIPT,
            args=[task.prompt if word == _PROMPT else word for word in command.command],
            env=command.env,
            stdin=None if as_argument else task.prompt,
            timeout=min(task.timeout, self._allowance.ceiling.timeout),
            network=Network(command.hosts) if command.hosts else None,
        )
        allowance = replace(self._allowance, hosts=tuple(command.hosts))
        own = {_SCRIPT: f'rm {_SCRIPT}\nexec "$@"\n'.encode()}
        work = await turn.patiently(
            lambda: self._workshop.run(turn, manifest, own, allowance, _OUTPUT_CHARACTERS)
        )
        task.output, ending = work.stdout, work.record.ending
        turn.emit("tool_result", name=task.agent, failed=bool(work.faults), job_id=work.record.id)
        if ending is not None and ending.termination == "timeout":
            raise trio.TooSlowError
        if work.record.status == "failed":
            turn.budget.affordable(0)  # which says so, if it was the budget that ran out
            raise SandrunError(" ".join([*work.faults, work.stderr[-1000:].strip()]).strip())
        if work.lost_files:
            raise TooLargeError(" ".join(work.faults))
