"""What the commands that talk to a server share: their options, and their output."""

import functools
import json
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    pass

Command = Callable[..., None]

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
outputs_option = click.option(
    "-o",
    "--outputs",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="sandrun-outputs",
    show_default=True,
    help="The folder for outputs. Files of the same names are replaced.",
)


def with_remote(command: Command) -> Command:
    """Adds the options that name a server, and passes the command its `remote`."""

    @click.option(
        "--server", metavar="URL", help="[default: SANDRUN_SERVER, or http://127.0.0.1:8443]"
    )
    @click.option("--token", help="A credential. Other users can't see it in SANDRUN_TOKEN.")
    @click.option(
        "--worker-id", metavar="KEY", help="The worker that must sign; or SANDRUN_WORKER_ID."
    )
    @functools.wraps(command)
    def wrapped(server: str | None, token: str | None, worker_id: str | None, **rest: Any) -> None:
        from sandrun.client.remote import Remote

        logging.basicConfig(format="sandrun: %(message)s")
        logging.getLogger("sandrun").setLevel(logging.INFO)
        command(Remote(server, token, worker_id), **rest)

    return wrapped


def say(text: str) -> None:
    """On stderr, so that stdout holds nothing but the job's."""
    click.secho(f"sandrun: {text}", err=True, dim=True)


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2))


def pass_on(stream: str, data: bytes) -> None:
    file = sys.stdout.buffer if stream == "stdout" else sys.stderr.buffer
    file.write(data)
    file.flush()
