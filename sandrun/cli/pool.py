"""`sandrun pool`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sandrun.cli.serve import need_nats, serve_options
from sandrun.errors import SetupError

if TYPE_CHECKING:
    from sandrun.config import Settings
    from sandrun.jobs.key import WorkerKey

_PATH = click.Path(path_type=Path)


def _own_key(settings: "Settings") -> "WorkerKey":
    """The default one is made at its first use, where a user who isn't root can write."""
    from sandrun.jobs.key import generate_key, load_key

    if settings.worker_key:
        return load_key(Path(settings.worker_key))
    home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
    path = Path(home, "sandrun/gateway-key.pem")
    return load_key(path) if path.exists() else generate_key(path)


@click.group(invoke_without_command=True)
@click.option("--workers", "listing", type=_PATH, help="The JSON file that lists them.")
@serve_options
@click.pass_context
def pool(
    context: click.Context, /, listing: Path | None, config: Path | None, **flags: Any
) -> None:
    """Run a gateway to many workers. Needs no root.

    Its key is --worker-key, or else ~/.local/state/sandrun/gateway-key.pem.
    """
    if context.invoked_subcommand is not None:
        if listing or config or any(value is not None for value in flags.values()):
            raise click.UsageError(f"put the options after `{context.invoked_subcommand}`")
        return
    from sandrun.config.loading import load_settings

    settings = load_settings(config, os.environ, flags)
    if not (settings.nats and listing):
        raise click.UsageError("a gateway needs --nats and --workers")
    need_nats()
    from sandrun.service.gateway import run_gateway

    run_gateway(settings, _own_key(settings), listing)


@pool.command("config")
@click.option("--workers", "listing", type=_PATH, default="workers.json", show_default=True)
@click.option(
    "--gateway", "gateways", metavar="ID", multiple=True, help="[default: that of this user's key]"
)
@click.option("--worker-key", metavar="FILE", help="The gateway's key.")
@click.option("--config", type=_PATH, help="The gateway's settings.")
def print_config(
    listing: Path, gateways: tuple[str, ...], config: Path | None, **flags: Any
) -> None:
    """Print the NATS configuration that lets just these keys in."""
    from sandrun.config.loading import load_settings
    from sandrun.pool.members import plain_id, read_listings
    from sandrun.pool.names import server_config

    settings = load_settings(config, os.environ, flags)
    workers = [each.worker_id for each in read_listings(listing)]
    try:
        own = dict.fromkeys(map(plain_id, gateways or [_own_key(settings).worker_id]))
    except ValueError as error:
        raise SetupError(f"--gateway: {error}") from None
    if own.keys() & workers:
        raise SetupError("a gateway's key can't be a worker's too; give it one of its own")
    click.echo(server_config(own, workers, settings.pool_memory_mb), nl=False)
