"""Finds llama.cpp: the operator's `llama-server`, or else the one in the xllamacpp package."""

import importlib.util
import os
import shutil
from pathlib import Path

from msgspec import Struct

from sandrun.errors import SetupError
from sandrun.sandbox.runtime import SYSTEM

PLACE = "/opt/llama"


class Engine(Struct, frozen=True):
    program: str | None
    """As its sandbox sees it. None for xllamacpp."""

    paths: dict[str, str]
    variables: dict[str, str] = {}


def find_engine(llama_server: str | None) -> Engine | None:
    """Raises SetupError."""
    if llama_server is None:
        package = importlib.util.find_spec("xllamacpp")  # root mustn't import it
        if package is None or package.origin is None:
            return None
        folder = Path(package.origin).parent
        parts = filter(Path.is_dir, [folder, folder.with_suffix(".libs")])
        return Engine(None, {f"{PLACE}/{p.name}": str(p) for p in parts}, {"PYTHONPATH": PLACE})
    if (found := shutil.which(llama_server)) is None:
        raise SetupError(f"setting llama_server: there is no program {llama_server}")
    program = Path(os.path.realpath(found))
    if any(program.is_relative_to(place) for place in SYSTEM):
        return Engine(str(program), {})
    # A build keeps its libraries beside the program, and an installation in ../lib.
    paths = {f"{PLACE}/bin": str(program.parent)}
    if program.parent.name == "bin" and (libraries := program.parent.with_name("lib")).is_dir():
        paths[f"{PLACE}/lib"] = str(libraries)
    return Engine(f"{PLACE}/bin/{program.name}", paths, {"LD_LIBRARY_PATH": ":".join(paths)})
