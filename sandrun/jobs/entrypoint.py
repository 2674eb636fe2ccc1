"""Decides what runs a job's entrypoint."""

import codecs
import os

from sandrun.environments.catalogue import SHELLS
from sandrun.environments.menu import Menu
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import Manifest

HEAD_BYTES = 4096


def choose_interpreter(
    menu: Menu, manifest: Manifest, path: str, head: bytes
) -> tuple[str | None, str]:
    """Returns the language, or None to execute the file, and what to report as the interpreter."""
    if name := manifest.interpreter or menu.language_of(path):
        language = menu.toolchain(name).name
        if language in SHELLS:
            _check_script(path, head)
        return language, name
    if head.startswith(b"\x7fELF"):
        return None, "elf"
    if not head.removeprefix(codecs.BOM_UTF8).startswith(b"#!"):
        raise BadRequestError(
            f"name an interpreter for {path}: its extension implies none, and it is neither "
            "an ELF program nor a script that begins with #!"
        )
    _check_script(path, head)
    words = head[2:256].partition(b"\n")[0].decode(errors="replace").split()
    programs = (os.path.basename(word) for word in words if not word.startswith("-"))
    return None, next((program for program in programs if program != "env"), "sh")


def _check_script(path: str, head: bytes) -> None:
    """A shell, or the kernel, would stumble over these with a baffling message."""
    if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise BadRequestError(f"{path} begins with a byte order mark; save it as UTF-8 without BOM")
    if head.partition(b"\n")[0].endswith(b"\r"):
        raise BadRequestError(f"{path} has Windows (CRLF) line ends; save it with LF line ends")
