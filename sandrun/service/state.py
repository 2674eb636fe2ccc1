"""Opens the state for a command, whether or not the service is running."""

import os
from pathlib import Path

from sandrun.config import Settings
from sandrun.service.confinement import give_up_root
from sandrun.service.directories import STATE_FILE, data_directory
from sandrun.storage.database import Database


def open_state(settings: Settings) -> tuple[Database, Path]:
    """This process gives up root for it: root never reads what the API process could shape."""
    os.umask(0o022)
    data = data_directory(settings)
    give_up_root(settings.first_uid, [data])
    return Database(data / STATE_FILE, shared=True), data
