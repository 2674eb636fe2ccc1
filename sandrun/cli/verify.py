"""`sandrun verify`."""

from pathlib import Path
from typing import BinaryIO

import click

from sandrun.errors import VerificationError


@click.command()
@click.argument("receipt", type=click.File("rb"))
@click.option("--worker-id", metavar="KEY", help="The worker that must have signed it.")
@click.option(
    "--outputs",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder that must hold the job's outputs.",
)
@click.option(
    "--inputs",
    type=click.Path(exists=True, path_type=Path),
    help="The folder, archive or file that must have been the upload.",
)
@click.option(
    "--manifest",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The manifest that the job must have had.",
)
def verify(
    receipt: BinaryIO,
    worker_id: str | None,
    outputs: Path | None,
    inputs: Path | None,
    manifest: Path | None,
) -> None:
    """Check a receipt, offline. RECEIPT is a file, or - for stdin."""
    from sandrun.formats import verify as checks

    opened = checks.open_receipt(receipt.read(), worker_id)
    job = opened.job
    ending = job.termination + ("" if job.exit_code is None else f", exit code {job.exit_code}")
    unpinned = "" if worker_id else " (any key passes without --worker-id)"
    findings = {"job": job.job_id, "worker": job.worker_id + unpinned, "result": ending}
    try:
        if manifest is not None:
            checks.check_manifest(opened, manifest)
            findings["manifest"] = f"matches {manifest}"
        if inputs is not None:
            checks.check_inputs(opened, inputs)
            findings["inputs"] = f"match {inputs}"
        if outputs is not None:
            findings["outputs"] = f"{checks.check_outputs(opened, outputs)} match in {outputs}"
    except OSError as error:
        raise VerificationError(f"cannot read {error.filename}: {error.strerror}") from None
    click.echo("The receipt is valid.")
    for name, finding in findings.items():
        click.echo(f"  {name:<9}{finding}")
