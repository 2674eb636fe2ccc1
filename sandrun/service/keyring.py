"""What the API process reads while it is still root."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sandrun.accounts.vault import Vault
from sandrun.agents.repository import git_directory
from sandrun.agents.roster import Roster, read_roster
from sandrun.config import Settings
from sandrun.environments.packages.indexes import read_sources
from sandrun.jobs.key import WorkerKey, generate_key, load_key
from sandrun.service.groundwork import IndexSources


@dataclass(frozen=True)
class Keyring:
    key: WorkerKey
    vault: Vault
    sources: IndexSources
    roster: Roster
    repository: Path | None

    @classmethod
    def read(cls, settings: Settings) -> Self:
        """Raises SetupError."""
        first_start = settings.worker_key is None and not settings.key_path.exists()
        return cls(
            generate_key(settings.key_path) if first_start else load_key(settings.key_path),
            Vault(settings.secret_path),
            read_sources(os.environ),
            read_roster(settings.agents_file),
            git_directory(settings.task_repository) if settings.task_repository else None,
        )
