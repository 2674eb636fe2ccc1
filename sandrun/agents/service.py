"""Puts the parts together."""

import time
from contextlib import suppress
from pathlib import Path

import trio

from sandrun.accounts.credentials import Accounts
from sandrun.accounts.vault import Vault
from sandrun.agents.approvals import Approvals
from sandrun.agents.attempt import Attempts
from sandrun.agents.bots import Bots
from sandrun.agents.channels import Channels
from sandrun.agents.chats import Chats
from sandrun.agents.loop import Loop
from sandrun.agents.minds import Minds
from sandrun.agents.outbox import Outbox
from sandrun.agents.repository import Repository
from sandrun.agents.roster import Roster
from sandrun.agents.rounds import Rounds
from sandrun.agents.scheduler import Scheduler
from sandrun.agents.tasks import Tasks
from sandrun.agents.tools import Tools
from sandrun.agents.workshop import Workshop
from sandrun.agents.workspace import Workspaces
from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.errors import UnavailableError
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.service import Jobs
from sandrun.models.service import Models
from sandrun.modules.service import Modules
from sandrun.storage.database import Database


class Agents:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        roster: Roster,
        git_directory: Path | None,
        database: Database,
        vault: Vault,
        key: WorkerKey,
        catalogue: Catalogue,
        accounts: Accounts,
        jobs: Jobs,
        models: Models,
        modules: Modules,
    ) -> None:
        now, workshop = time.time, Workshop(modules.errands, settings.cpu_price)
        self.bots = Bots(database)
        self.minds = Minds(settings, roster, models)
        self.approvals = Approvals()
        self.workspaces = workspaces = Workspaces(settings, database)
        allowance = Allowance.of(settings, authenticated=True)
        tools = Tools(workshop, allowance, catalogue, jobs, modules, self.bots)
        loop = Loop(self.minds, tools, self.approvals)

        self.tasks = tasks = Tasks(database, now)
        self.outbox = Outbox(nursery, database, modules.fetcher, vault, key, tasks.note_delivery)
        self.channels = Channels(database, workspaces, now)
        self.chats = Chats(nursery, loop, self.channels, workspaces, self.outbox)
        repository = Repository(git_directory) if git_directory else None
        self.attempts = Attempts(
            loop, self.bots, roster, workshop, modules.allowance, workspaces, repository, accounts
        )
        self.rounds = Rounds(tasks, now)
        self.scheduler = Scheduler(
            nursery, settings, tasks, self.attempts, workspaces, self.rounds, self.outbox, now
        )
        self.scheduler.resume()
        nursery.start_soon(self._expire, settings.retention_days * 86_400)

    async def _expire(self, seconds: float) -> None:
        while True:
            horizon = time.time() - seconds
            with suppress(UnavailableError):
                self.rounds.expire(horizon)
                for each in self.tasks.ended_before(horizon) + self.channels.unused_since(horizon):
                    if not self.chats.is_busy(each):
                        self.workspaces.remove(each)
                    await trio.lowlevel.checkpoint()
            await trio.sleep(min(60, seconds))
