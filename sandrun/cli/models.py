"""`sandrun models`."""

import os
import shutil
import time
import uuid
from contextlib import ExitStack, suppress
from typing import Any

import click

from sandrun.cli.admin import Admin, with_admin
from sandrun.cli.remote import json_option, print_json, say
from sandrun.errors import BadRequestError, NotFoundError, SandrunError, did_you_mean

_MODELS, _DOWNLOADS = "/api/admin/models", "/api/admin/hf/downloads"


@click.group()
def models() -> None:
    """Manage the language models of a running service."""


@models.command()
@click.argument("source", metavar="PATH_OR_REPO")
@click.option("--name", help="What requests call it.  [default: the file's or repository's name]")
@click.option("--file", "filename", help="The repository's file, or a part of its name: Q8_0.")
@click.option("--embedding", is_flag=True, help="Use it for embeddings, whatever its header says.")
@with_admin
def add(admin: Admin, source: str, name: str | None, filename: str | None, embedding: bool) -> None:
    """Register a GGUF file, or download one from Hugging Face."""
    if os.path.exists(source) or source.endswith(".gguf") or source.startswith(("/", ".", "~")):
        model_id = _add_file(admin, os.path.abspath(source), name)
    else:
        model_id = _download(admin, source, name, filename)
    if embedding:
        admin.call("PUT", f"{_MODELS}/{model_id}", embedding=True)
    click.echo(f"Added {_find(admin, model_id)['name']}; its first request loads it")


def _add_file(admin: Admin, path: str, name: str | None) -> str:
    """Root copies a file that the service can't read to where it can."""
    from sandrun.models.catalogue import FOLDER, parts_of

    with ExitStack() as stack:
        try:  # before root is given up
            sources = [stack.enter_context(open(p, "rb")) for p in parts_of(path) if admin.is_local]
        except OSError as error:
            raise BadRequestError(f"cannot read {error.filename}: {error.strerror}") from None
        try:
            return str(admin.call("POST", _MODELS, path=path, name=name)["id"])
        except BadRequestError as error:
            if admin.data is None or "can't use" not in error.message:
                raise
        say(f"the service can't read {path}, so it gets a copy")
        folder = admin.data / FOLDER / str(uuid.uuid4())
        copies = [folder / os.path.basename(source.name) for source in sources]
        try:
            folder.mkdir(parents=True)
            for source, copy in zip(sources, copies, strict=True):
                with open(copy, "wb") as target:
                    shutil.copyfileobj(source, target)
                copy.chmod(0o444)
            return str(admin.call("POST", _MODELS, path=str(copies[0]), name=name)["id"])
        except BaseException as error:
            with suppress(OSError):
                for copy in copies:
                    copy.unlink(missing_ok=True)
                folder.rmdir()
            if isinstance(error, OSError):
                raise SandrunError(f"cannot copy {path}: {error.strerror}") from None
            raise


def _download(admin: Admin, repository: str, name: str | None, filename: str | None) -> str:
    from rich import progress as bars
    from rich.console import Console

    wish = {"hf_repo": repository, "name": name, "filename": filename}
    download_id = admin.call("POST", "/api/admin/hf/download", **wish)["download_id"]
    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.DownloadColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(repository, total=None)
        try:
            while True:
                [now] = (
                    d for d in admin.call("GET", _DOWNLOADS)["downloads"] if d["id"] == download_id
                )
                bar.update(task, completed=now["progress_bytes"], total=now["total_bytes"])
                if now["status"] != "downloading":
                    break
                time.sleep(0.25)
        except KeyboardInterrupt:
            admin.call("DELETE", f"{_DOWNLOADS}/{download_id}")
            raise SandrunError("cancelled; the same command goes on from here") from None
    if now["status"] != "complete":
        raise SandrunError(now["error"] or f"the download was {now['status']}")
    return str(now["model_id"])


def _find(admin: Admin, which: str) -> dict[str, Any]:
    known: list[dict[str, Any]] = admin.call("GET", _MODELS)["models"]
    for model in known:
        if which in (model["id"], model["name"]):
            return model
    raise NotFoundError(
        f"there is no model {which}{did_you_mean(which, [m['name'] for m in known])}"
    )


@models.command("list")
@json_option
@with_admin
def list_models(admin: Admin, as_json: bool) -> None:
    """List the models."""
    known = admin.call("GET", _MODELS)["models"]
    if as_json:
        print_json(known)
        return
    for model in known:
        state = "started" if model["started"] else "loaded" if model["loaded"] else "unloaded"
        size = f"{model['size_bytes'] >> 20:,} MB" if model["filename"] else "no file"
        click.echo(f"{state:<9}{size:>11}  {model['name']}")


@models.command()
@click.argument("name")
@click.option("--gpu-type", type=click.Choice(["cuda", "rocm", "none"]))
@click.option("--gpu-layers", type=int, help="[default: all]")
@click.option("--context-size", type=int, help="Tokens of one request.  [default: 4096 at most]")
@click.option("--parallel", type=int, help="Requests at once.  [default: 1]")
@with_admin
def start(admin: Admin, name: str, **options: object) -> None:
    """Load a model, and keep it loaded."""
    admin.call("POST", "/api/admin/containers/start", model_id=_find(admin, name)["id"], **options)
    click.echo(f"{name} is ready")


@models.command()
@click.argument("name")
@with_admin
def stop(admin: Admin, name: str) -> None:
    """Unload a model, until its next request."""
    admin.call("POST", "/api/admin/containers/stop", model_id=_find(admin, name)["id"])
    click.echo(f"{name} is unloaded")


@models.command()
@click.argument("name")
@with_admin
def remove(admin: Admin, name: str) -> None:
    """Unregister a model, and delete what was downloaded or copied."""
    admin.call("DELETE", f"{_MODELS}/{_find(admin, name)['id']}")
    click.echo(f"Removed {name}")
