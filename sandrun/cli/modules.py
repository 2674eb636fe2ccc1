"""`sandrun module`."""

import json
import os
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote

import click

from sandrun.cli.admin import Admin, with_admin
from sandrun.cli.remote import json_option, print_json, say
from sandrun.errors import BadRequestError

_POLL_SECONDS = 0.2


@click.group()
def module() -> None:
    """Install and run the modules of a running service."""


@module.command()
@click.argument("source", metavar="FOLDER_OR_GIT_URL")
@click.argument("subfolder", required=False)
@with_admin
def install(admin: Admin, source: str, subfolder: str | None) -> None:
    """Install a module, or replace the one with its id."""
    if "://" in source or source.startswith("git@"):
        made = admin.call("POST", "/modules/install-git", repo_url=source, module_name=subfolder)
    else:
        from sandrun.modules.registry import package_of_folder

        archive = package_of_folder(Path(source, subfolder or "")).archive
        headers = {"Content-Type": "application/gzip"}
        made = admin.transport.document(
            "POST", "/modules/install", content=archive, headers=headers
        )
    click.echo(f"Installed {made['id']} {made['version']}")


@module.command()
@with_admin
def sync(admin: Admin) -> None:
    """Install all that the service's modules_file lists."""
    report = admin.call("POST", "/modules/sync")
    for word, key in (("Installed", "installed"), ("Unchanged", "skipped")):
        for each in report[key]:
            click.echo(f"{word} {each['id']} {each['version']}")
    for each in report["failed"]:
        say(f"{each['source']} {each['module']}: {each['error']}")
    sys.exit(bool(report["failed"]))


@module.command("list")
@json_option
@with_admin
def list_modules(admin: Admin, as_json: bool) -> None:
    """List the modules."""
    known = admin.call("GET", "/modules")["modules"]
    if as_json:
        print_json(known)
    else:
        for each in known:
            click.echo(f"{each['id']:<28} {each['version']:<10} {each['name']}")


@module.command()
@click.argument("module_id", metavar="ID")
@with_admin
def remove(admin: Admin, module_id: str) -> None:
    """Remove a module. Its jobs go on."""
    admin.call("DELETE", f"/modules/{quote(module_id, safe='')}")
    click.echo(f"Removed {module_id}")


@module.command()
@click.argument("module_id", metavar="ID")
@click.option("-i", "--input", "inputs", multiple=True, metavar="NAME=VALUE")
@click.option("-s", "--setting", "settings", multiple=True, metavar="NAME=VALUE")
@click.option(
    "-u", "--upload", "uploads", multiple=True, metavar="NAME=FILE", help="An input that is a file."
)
@click.option("--max-duration", metavar="TIME", help="Such as 90s, 30m or 1h.")
@click.option("-d", "--detach", is_flag=True, help="Print the job's id, and don't wait.")
@with_admin
def run(
    admin: Admin,
    module_id: str,
    inputs: tuple[str, ...],
    settings: tuple[str, ...],
    uploads: tuple[str, ...],
    max_duration: str | None,
    detach: bool,
) -> None:
    """Run a module. Its log goes to stderr, and its results to stdout, one to a line."""
    with ExitStack() as opened:
        files = {name: opened.enter_context(_open(path)) for name, path in _pairs(uploads).items()}
        definition = admin.call("GET", f"/modules/{quote(module_id, safe='')}")
        values = _typed(definition["inputs"], inputs)
        for name, file in files.items():
            form = {"file": (os.path.basename(file.name), file)}
            values[name] = admin.transport.document("POST", "/uploads", files=form)["path"]
    wish = {"inputs": values, "settings": _typed(definition["settings"], settings)}
    job_id = admin.call("POST", "/jobs", module_id=module_id, max_duration=max_duration, **wish)[
        "id"
    ]
    if detach:
        click.echo(job_id)
        return
    try:
        job = _follow(admin, job_id)
    except KeyboardInterrupt:
        admin.call("POST", f"/jobs/{job_id}/stop")
        sys.exit(130)
    if job["status"] != "completed":
        say(job["error"] or f"the job was {job['status']}")
        sys.exit(1)


def _open(path: str) -> BinaryIO:
    try:
        return open(path, "rb")
    except OSError as error:
        raise BadRequestError(f"cannot read {path}: {error.strerror}") from None


def _pairs(given: tuple[str, ...]) -> dict[str, str]:
    if wrong := [each for each in given if "=" not in each]:
        raise click.UsageError(f"write {wrong[0]} as NAME=VALUE")
    return dict(each.split("=", 1) for each in given)


def _typed(fields: list[dict[str, Any]], given: tuple[str, ...]) -> dict[str, Any]:
    """What isn't of its type stays text, for the service to refuse by name."""
    texts = {field["id"] for field in fields if field["type"] in ("text", "secret")}
    values: dict[str, Any] = _pairs(given)
    for name in values.keys() - texts:
        with suppress(ValueError):
            values[name] = json.loads(values[name], parse_constant=str)
    return values


def _follow(admin: Admin, job_id: str) -> dict[str, Any]:
    admin.transport.max_wait = 120  # the job outlasts a restart
    logged = results = 0
    while True:
        job = admin.call("GET", f"/jobs/{job_id}")
        while entries := admin.call("GET", f"/jobs/{job_id}/logs?after={logged}")["logs"]:
            for entry in entries:
                click.echo(f"{entry['level']:<8}{entry['message']}", err=True)
            logged = entries[-1]["id"]
        while results < job["result_count"]:
            for result in admin.call("GET", f"/jobs/{job_id}/results?offset={results}")["results"]:
                click.echo(json.dumps(result["data"], ensure_ascii=False))
                results = result["id"]
        if job["completed_at"]:
            return job
        time.sleep(_POLL_SECONDS)
