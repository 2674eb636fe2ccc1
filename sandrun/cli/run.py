"""`sandrun run`."""

import json
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from sandrun.cli.remote import json_option, outputs_option, pass_on, print_json, say, with_remote
from sandrun.errors import SandrunError, TooLargeError

if TYPE_CHECKING:
    from sandrun.client.remote import Remote
    from sandrun.client.upload import Upload

# As `env`, `timeout` and `docker run` do, to keep its own failures apart from the job's.
_OWN_FAILURE = 125


@click.command()
@click.argument("path", metavar="FILE_OR_DIR", type=click.Path(exists=True, path_type=Path))
@click.argument("args", metavar="[-- ARGS...]", nargs=-1)
@click.option("-i", "--interpreter", metavar="NAME", help="The language.  [default: by extension]")
@click.option("-e", "--environment", metavar="NAME", help="A template, such as ml-basic.")
@click.option("-r", "--requirements", metavar="FILE", help="Packages to install first.")
@click.option("--entrypoint", metavar="FILE", help="The file of a folder to run.")
@click.option("--manifest", type=click.File("rb"), help="Manifest fields, over those of job.json.")
@outputs_option
@click.option("--receipt", type=click.File("wb"), help="Save the receipt in this file.")
@click.option("-n", "--no-stdin", is_flag=True, help="Don't read piped input.")
@click.option("-d", "--detach", is_flag=True, help="Print the job's id, and don't wait.")
@json_option
@with_remote
def run(
    remote: "Remote",
    path: Path,
    args: tuple[str, ...],
    requirements: str | None,
    manifest: BinaryIO | None,
    folder: Path,
    receipt: BinaryIO | None,
    no_stdin: bool,
    detach: bool,
    as_json: bool,
    **named: str | None,
) -> None:
    """Run a file, a folder or an archive on a server, as if it ran here.

    Exits with the job's code, or with 125 if sandrun itself fails.
    """
    from sandrun.client.upload import Upload
    from sandrun.documents import decode_json

    with _exit_codes():
        fields = decode_json(manifest.read(), manifest.name) if manifest else {}
        fields |= {key: value for key, value in (named | {"args": list(args)}).items() if value}
        with Upload(fields) as upload:
            # A manifest may hold what the cases are to print.
            upload.add_path(path, leave_out=[folder, Path(manifest.name if manifest else folder)])
            if requirements:
                upload.add_requirements(requirements)
            if not no_stdin and (piped := _piped_input()):
                upload.set_stdin(piped)
            accepted = _submit(remote, upload)
        if detach:
            click.echo(json.dumps(accepted) if as_json else accepted["job_id"])
            return
        job = _see_through(remote, accepted["job_id"], folder, as_json)
        if receipt:
            receipt.write(remote.receipt(job["job_id"]).document)
    unaccepted = any(case["verdict"] != "accepted" for case in job["cases"] or ())
    sys.exit(job["execution_metadata"]["exit_code"] or int(unaccepted or job["status"] == "failed"))


class _StopError(BaseException):
    def __init__(self, number: int) -> None:
        self.code = 128 + number


@contextmanager
def _exit_codes() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        raise _StopError(number)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, stop)
    try:
        yield
    except _StopError as stopped:
        sys.exit(stopped.code)
    except SandrunError as error:
        click.echo(f"sandrun: {error}", err=True)
        sys.exit(_OWN_FAILURE)


def _piped_input() -> bytes:
    from sandrun.config import MB
    from sandrun.formats.manifest import STDIN_BYTES

    data = b"" if not sys.stdin or sys.stdin.isatty() else sys.stdin.buffer.read(STDIN_BYTES + 1)
    if len(data) > STDIN_BYTES:
        raise TooLargeError(f"stdin is over the limit of {STDIN_BYTES // MB} MB; use a file")
    return data


def _submit(remote: "Remote", upload: "Upload") -> dict[str, Any]:
    if not sys.stderr.isatty():
        return remote.submit(upload)
    from rich import progress as bars
    from rich.console import Console

    columns = ("uploading", bars.BarColumn(), bars.DownloadColumn(), bars.TransferSpeedColumn())
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        return remote.submit(upload, lambda sent, of: bar.update(task, completed=sent, total=of))


def _see_through(remote: "Remote", job_id: str, folder: Path, as_json: bool) -> dict[str, Any]:
    from sandrun.client import summary

    try:
        job, logs = remote.result(job_id, None if as_json else partial(_show, set()))
    except (_StopError, BrokenPipeError):
        remote.transport.max_wait = 0
        with suppress(SandrunError):
            remote.stop(job_id, erase=True)
        raise
    receipt = remote.receipt(job_id)
    try:
        saved = remote.save_all(job_id, folder)
    except SandrunError as error:
        error.details = f"`sandrun download {job_id}` tries again."
        raise
    if as_json:
        paths = [str(folder / name) for name in saved]
        print_json(job | {"logs": logs, "saved": paths, "receipt": json.loads(receipt.document)})
        return job
    for remark in summary.remarks(job):
        say(remark)
    if saved:
        say(f"saved {len(saved)} output{'s' * (len(saved) > 1)} in {folder}")
    if sys.stderr.isatty():
        say(f"{summary.headline(job)}; the receipt of worker {receipt.job.worker_id[:8]}… holds")
    return job


def _show(told: set[str], stream: str, data: bytes, job: Mapping[str, Any]) -> None:
    if data:
        pass_on(stream, data)
        return
    if stream == "restart":
        say("its worker was lost, so the job begins anew")
    for news in _news(job):
        if news not in told:
            told.add(news)
            say(news)


def _news(job: Mapping[str, Any]) -> Iterator[str]:
    if job["install"] and (job["status"] == "queued" or job["termination"] == "build_failed"):
        yield from filter(str.strip, job["install"]["output"].split("\n")[:-1])
    if job["compile"] and job["compile"]["output"]:
        yield f"the compiler says:\n{job['compile']['output'].rstrip()}"
    if (job["queue_position"] or 0) > 1:
        yield f"queued, at position {job['queue_position']}"
