"""The `sandrun` command. Each subcommand imports what it needs only when it runs."""

import sys
from itertools import chain
from pathlib import Path
from typing import Any

import click

from sandrun import __version__
from sandrun.cli.backup import backup
from sandrun.cli.chat import chat
from sandrun.cli.env import env
from sandrun.cli.host import doctor, install_service
from sandrun.cli.jobs import download, logs, mcp, status, stop
from sandrun.cli.keys import keys
from sandrun.cli.models import models
from sandrun.cli.modules import module
from sandrun.cli.pool import pool
from sandrun.cli.run import run
from sandrun.cli.serve import create_key, serve, serve_options, start_service
from sandrun.cli.verify import verify
from sandrun.errors import SandrunError

_GROUPS: dict[str, list[click.Command]] = {
    "Use a server": [run, status, logs, download, stop, verify, module, chat, mcp],
    "Be a server": [serve, pool, doctor, install_service, env, keys, models, backup],
}


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(str(c.name), c.get_short_help_str(80)) for c in commands])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SandrunError as error:
            click.echo(f"sandrun: {error}", err=True)
            sys.exit(1)


@click.group(cls=_Commands, invoke_without_command=True, commands=list(chain(*_GROUPS.values())))
@serve_options
@click.option("--generate-key", is_flag=True, help="Make a worker key, print its id, and exit.")
@click.version_option(__version__, prog_name="sandrun")
@click.pass_context
def main(context: click.Context, /, generate_key: bool, config: Path | None, **flags: Any) -> None:
    """Runs strangers' code on this host: isolated, fast, with a signed receipt.

    With options and no command, it serves.
    """
    has_options = generate_key or config or any(value is not None for value in flags.values())
    if context.invoked_subcommand is not None:
        if has_options:
            raise click.UsageError(f"put the options after `{context.invoked_subcommand}`")
    elif generate_key:
        create_key(config, flags)
    elif has_options:
        start_service(config, flags)
    else:
        click.echo(context.get_help())
