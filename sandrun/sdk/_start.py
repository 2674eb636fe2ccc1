"""Starts a module in its sandbox."""

from __future__ import annotations

import asyncio
import importlib.util
import inspect
import json
import os
import sys
import traceback
from typing import Any

from ._line import Line
from .module import Module

FOLDER = ".sandrun"
# Modules that were written for Sweatpants import from these.
_ALIASES = ("", ".sdk", ".sdk.module", ".proxy", ".proxy.client", ".browser", ".browser.pool")


def _load(entrypoint: str) -> type[Module]:
    for alias in _ALIASES:
        sys.modules[f"sweatpants{alias}"] = sys.modules["sandrun.sdk"]
    path = os.path.abspath(entrypoint)
    sys.path[1:1] = dict.fromkeys([os.path.dirname(path), os.getcwd()])
    spec = importlib.util.spec_from_file_location("__module__", path)
    assert spec is not None and spec.loader is not None
    code = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(code)
    found = {
        each for each in vars(code).values() if isinstance(each, type) and issubclass(each, Module)
    }
    last = [each for each in found if each is not Module and not found & set(each.__subclasses__())]
    own = [each for each in last if each.__module__ == spec.name] or last
    if len(own) != 1:
        raise TypeError(f"{entrypoint} must define one subclass of Module, but has {len(own)}")
    return own[0]


async def _run(line: Line, job: dict[str, Any]) -> int:
    try:
        results = _load(job["entrypoint"])(line).run(job["inputs"], job["settings"])
        if inspect.isawaitable(results):  # a `run` that has no yield
            await results
            return 0
        async for result in results:
            if not isinstance(result, dict):
                raise TypeError(f"run must yield dicts, but yielded a {type(result).__name__}")
            await line.tell("result", data=result)
    except Exception as error:
        traceback.print_exc()
        await line.tell("log", level="ERROR", message=traceback.format_exc()[-8000:])
        await line.tell("failure", message=f"{type(error).__name__}: {error}"[:2000])
        return 1
    return 0


def main() -> None:
    with open(f"{FOLDER}/run.json", "rb") as file:
        job = json.load(file)
    sys.exit(asyncio.run(_run(Line(3), job)))
