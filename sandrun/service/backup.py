"""Copies the state into a tar file, as it is at one moment, while the service runs."""

import io
import os
import tarfile
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO

from sandrun.config import Settings
from sandrun.errors import SetupError
from sandrun.service.directories import SPOOL, STATE_FILE
from sandrun.service.state import open_state
from sandrun.storage.database import Database
from sandrun.storage.spool import PARTS


def write_backup(settings: Settings, target: IO[bytes]) -> int:
    """Begins as root, and gives that up. Returns the number of jobs. Raises OSError too."""
    if not settings.secret_path.exists():
        raise SetupError(f"{settings.state_dir} holds no state yet; check state_dir and --config")
    keys = {"worker-key.pem": settings.key_path, settings.secret_path.name: settings.secret_path}
    contents = {name: path.read_bytes() for name, path in keys.items()}
    live, data = open_state(settings)
    with (
        tarfile.open(fileobj=target, mode="w|") as tar,
        tempfile.TemporaryDirectory(prefix="backup-", dir=data) as scratch,
    ):
        for name, content in contents.items():
            _add(tar, name, io.BytesIO(content), uid=0)
        for folder in (data.name, f"{data.name}/{SPOOL}"):
            _add(tar, folder, None, os.getuid())
        live.copy_to(snapshot := Path(scratch, STATE_FILE))
        with closing(Database(snapshot)) as copy:
            jobs = _add_jobs(tar, live, copy, data)
        with open(snapshot, "rb") as file:
            _add(tar, f"{data.name}/{STATE_FILE}", file, os.getuid())
    return jobs


def _add_jobs(tar: tarfile.TarFile, live: Database, copy: Database, data: Path) -> int:
    """The files of an ended job never change, but they can go. The copy then loses the job too."""
    copy.change("DELETE FROM jobs WHERE expires_at IS NULL")
    copy.change("DELETE FROM uploads")  # which last for hours, and may be huge
    for (job_id,) in copy.query("SELECT id FROM jobs"):
        with ExitStack() as opened:
            files = {}
            with live.transaction():  # a job is erased under the same lock
                if not live.query("SELECT 1 FROM jobs WHERE id = ?", job_id):
                    copy.change("DELETE FROM jobs WHERE id = ?", job_id)
                    continue
                for name in (f"{SPOOL}/{job_id}.{part}" for part in PARTS):
                    with suppress(FileNotFoundError):
                        files[name] = opened.enter_context(open(data / name, "rb"))
            for name, file in files.items():
                _add(tar, f"{data.name}/{name}", file, os.getuid())
    return int(copy.query("SELECT count(*) FROM jobs")[0][0])


def _add(tar: tarfile.TarFile, name: str, content: IO[bytes] | None, uid: int) -> None:
    member = tarfile.TarInfo(name)
    member.uid = member.gid = uid
    member.mtime = int(time.time())
    if content is None:
        member.type, member.mode = tarfile.DIRTYPE, 0o700
    else:
        member.size, member.mode = content.seek(0, os.SEEK_END), 0o600
        content.seek(0)
    tar.addfile(member, content)
