"""Writes outputs to this machine. One appears only when it is whole and matches the receipt."""

import hashlib
import os
import tarfile
import tempfile
from collections.abc import Iterable
from pathlib import Path

from sandrun.errors import SandrunError, VerificationError
from sandrun.formats.archives import chunks_of
from sandrun.formats.verify import Receipt


def save_file(
    receipt: Receipt, name: str, content: Iterable[bytes], target: Path, mode: int = 0o666
) -> None:
    partial, digest = target.with_name(f".{os.urandom(8).hex()}.part"), hashlib.sha256()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                for chunk in content:
                    digest.update(chunk)
                    file.write(chunk)
            receipt.check_output(name, digest.hexdigest())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SandrunError(f"cannot write {target}: {error.strerror}") from None


def place_for(name: str, folder: Path) -> Path:
    """Neither the name nor a link in the folder may lead out of it."""
    target = folder / name
    if ".." in Path(name).parts or not target.parent.resolve().is_relative_to(folder.resolve()):
        raise VerificationError(f"output {name} would land outside {folder}")
    return target


def save_all(receipt: Receipt, archive: Iterable[bytes], folder: Path) -> None:
    missing = set(receipt.outputs)
    with tempfile.TemporaryFile() as held:
        held.writelines(archive)
        held.seek(0)
        try:
            with tarfile.open(fileobj=held) as tar:
                for member in tar:
                    if member.name in missing and (content := tar.extractfile(member)):
                        mode = 0o777 if member.mode & 0o100 else 0o666
                        target = place_for(member.name, folder)
                        save_file(receipt, member.name, chunks_of(content), target, mode)
                        missing.remove(member.name)
        except (tarfile.TarError, EOFError) as error:
            raise VerificationError(f"the archive of outputs is damaged: {error}") from None
    if missing:
        raise VerificationError(f"the server didn't send output {min(missing)}")
