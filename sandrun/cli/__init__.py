"""The `sandrun` command. Each subcommand imports what it needs only when it runs."""

import sys
from pathlib import Path
from typing import Any

import click

from sandrun import __version__
from sandrun.cli.env import env
from sandrun.cli.serve import create_key, serve, serve_options, start_service
from sandrun.cli.verify import verify
from sandrun.errors import SandrunError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SandrunError as error:
            click.echo(" ".join(filter(None, ["sandrun:", error.message, error.details])), err=True)
            sys.exit(1)


@click.group(cls=_Commands, invoke_without_command=True, commands=[serve, env, verify])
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
