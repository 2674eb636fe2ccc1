"""`sandrun status`, `logs`, `download` and `stop`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sandrun.cli.remote import json_option, outputs_option, pass_on, print_json, with_remote

if TYPE_CHECKING:
    from sandrun.client.remote import Remote


def _show(job: dict[str, Any], as_json: bool) -> None:
    from sandrun.client import summary

    if as_json:
        return print_json(job)
    files = (
        f"output {path!r}: {f['size_bytes']:,} bytes" for path, f in job["output_files"].items()
    )
    return click.echo("\n".join([summary.headline(job), *summary.remarks(job), *files]))


@click.command()
@click.argument("job_id")
@json_option
@with_remote
def status(remote: "Remote", job_id: str, as_json: bool) -> None:
    """Show a job's state."""
    _show(remote.get("status", job_id), as_json)


@click.command()
@click.argument("job_id")
@click.option("--erase", is_flag=True, help="Also erase its logs, outputs and receipt.")
@json_option
@with_remote
def stop(remote: "Remote", job_id: str, erase: bool, as_json: bool) -> None:
    """Stop a job."""
    _show(remote.stop(job_id, erase=erase), as_json)


@click.command()
@click.argument("job_id")
@click.option("-f", "--follow", is_flag=True, help="Go on until the job ends.")
@json_option
@with_remote
def logs(remote: "Remote", job_id: str, follow: bool, as_json: bool) -> None:
    """Print a job's stdout and stderr."""
    if follow:
        for stream, data in remote.events(job_id):
            if not as_json:
                pass_on(stream, data)
    if as_json:
        print_json(remote.get("logs", job_id))
    elif not follow:
        for stream in ("stdout", "stderr"):
            pass_on(stream, remote.printed(job_id, stream))


@click.command()
@click.argument("job_id")
@click.argument("paths", metavar="[PATH]...", nargs=-1)
@outputs_option
@json_option
@with_remote
def download(
    remote: "Remote", job_id: str, paths: tuple[str, ...], folder: Path, as_json: bool
) -> None:
    """Save a job's outputs, checked against its receipt."""
    from sandrun.client.saving import place_for

    for path in paths:
        remote.save(job_id, path, place_for(path, folder))
    saved = [str(folder / path) for path in paths or remote.save_all(job_id, folder)]
    if as_json:
        print_json({"job_id": job_id, "saved": saved})
    else:
        click.echo("\n".join(saved) or "The job has no outputs.")


@click.command()
@with_remote
def mcp(remote: "Remote") -> None:
    """Let an assistant run code: an MCP server on stdin and stdout."""
    try:
        from sandrun.client.assistant import create_server
    except ModuleNotFoundError as error:
        raise click.ClickException(
            f"{error.name} is missing; install sandrun with its extra, as in `pip install '.[mcp]'`"
        ) from None
    create_server(remote).run("stdio")
