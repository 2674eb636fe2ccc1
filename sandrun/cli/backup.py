"""`sandrun backup`."""

import os
import sys
from pathlib import Path
from typing import IO, TYPE_CHECKING

import click

from sandrun.cli.serve import config_option, settings_for_root
from sandrun.errors import SandrunError, SetupError

if TYPE_CHECKING:
    from sandrun.config import Settings


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, path_type=Path))
@config_option
def backup(file: Path, config: Path | None) -> None:
    """Copy the keys, accounts and kept jobs to a new tar FILE.

    With - it goes to stdout. The service may be running. To restore, unpack it as root into an
    empty state_dir.
    """
    settings = settings_for_root(config, {}, "reading the state")
    if str(file) == "-":
        sys.exit(_in_child(settings, sys.stdout.buffer))
    if file.exists():
        raise SetupError(f"{file} exists; name a new file")
    partial = file.with_name(f".{file.name}.{os.urandom(4).hex()}")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as target:
            if code := _in_child(settings, target):
                sys.exit(code)
            os.fsync(target.fileno())
        partial.replace(file)
    except OSError as error:
        raise SetupError(f"cannot write {file}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def _in_child(settings: "Settings", target: IO[bytes]) -> int:
    """The copying gives up root, which naming the finished file still takes."""
    from sandrun.service.backup import write_backup

    if pid := os.fork():
        return abs(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    code = 1
    try:
        jobs = write_backup(settings, target)
        target.flush()
        click.echo(f"Backed up the keys, the accounts and {jobs} kept jobs", err=True)
        code = 0
    except Exception as error:
        cause = error if isinstance(error, SandrunError) else f"the backup failed: {error}"
        click.echo(f"sandrun: {cause}", err=True)
    finally:
        os._exit(code)
