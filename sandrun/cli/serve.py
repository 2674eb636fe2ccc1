"""`sandrun serve`, and the making of its key."""

import importlib.util
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sandrun.errors import SetupError

if TYPE_CHECKING:
    from sandrun.config import Settings

F = TypeVar("F", bound=Callable[..., Any])

SERVICE_CONFIG = Path("/etc/sandrun/sandrun.toml")

# For the commands that work beside the service, and have to find its state.
config_option = click.option(
    "--config",
    type=click.Path(path_type=Path),
    default=lambda: SERVICE_CONFIG if os.path.exists(SERVICE_CONFIG) else None,
    help=f"The service's settings.  [default: {SERVICE_CONFIG}, if it exists]",
)


def serve_options(command: F) -> F:
    for option in (
        click.option("--nats", metavar="URL", help="A pool's NATS servers, with commas."),
        click.option("--keyfile", metavar="FILE", help="The certificate's key."),
        click.option("--certfile", metavar="FILE", help="Serve HTTPS with this PEM certificate."),
        click.option("--worker-key", metavar="FILE", help="The Ed25519 key that signs receipts."),
        click.option("--config", type=click.Path(path_type=Path), help="A TOML file of settings."),
        click.option("--port", type=int, help="[default: 8443]"),
        click.option("--host", help="[default: 127.0.0.1]"),
    ):
        command = option(command)
    return command


@click.command()
@serve_options
def serve(config: Path | None, **flags: Any) -> None:
    """Run the service. Needs root."""
    start_service(config, flags)


def start_service(config: Path | None, flags: dict[str, Any]) -> None:
    settings = settings_for_root(config, flags)
    from sandrun.service import supervisor

    if settings.nats:
        need_nats()
    sys.exit(supervisor.serve(settings))


def need_nats() -> None:
    if importlib.util.find_spec("nats") is None:
        raise SetupError("a pool needs nats-py; install it with `pip install 'sandrun[pool]'`")


def settings_for_root(
    config: Path | None, flags: dict[str, Any], work: str = "making sandboxes"
) -> "Settings":
    """Raises SetupError unless this process can go on to make sandboxes."""
    from sandrun.config.loading import load_settings

    settings = load_settings(config, os.environ, flags)
    if os.geteuid() != 0:
        raise SetupError(f"{work} takes root; run the same command with sudo")
    try:
        importlib.import_module("pyseccomp")
    except RuntimeError as error:  # how pyseccomp says that its library is missing
        raise SetupError(f"{error}; install it with `apt install libseccomp2`") from None
    return settings


def create_key(config: Path | None, flags: dict[str, Any]) -> None:
    from sandrun.config.loading import load_settings
    from sandrun.jobs.key import generate_key

    path = load_settings(config, os.environ, flags).key_path
    worker_id = generate_key(path).worker_id
    click.echo(f"Key file: {path}\nWorker id: {worker_id}")
