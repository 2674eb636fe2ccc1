"""Writes the systemd unit, and a file of settings for it."""

import json
import math
import os
import string
import subprocess
import sys
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

from sandrun.config import Settings
from sandrun.config.loading import load_settings
from sandrun.errors import SetupError
from sandrun.service.handbook import commented_file

_SPARE_STOP_SECONDS = 30


def install(unit: Path, config: Path) -> Iterator[str]:
    """Yields what it did. Settings that exist stay, and so does a copy of a unit that differs."""
    try:
        if config.exists():
            yield f"Kept {config}"
        else:
            _write(config, commented_file(), 0o600)  # it may come to hold secrets
            yield f"Wrote {config}"
        text = _unit_text(load_settings(config, {}, {}), config)
        if unit.exists() and unit.read_bytes() != text.encode():
            yield f"Moved the earlier unit to {unit.replace(unit.with_name(f'{unit.name}.old'))}"
        _write(unit, text, 0o644)
        yield f"Wrote {unit}"
    except OSError as error:
        hint = "" if os.geteuid() == 0 else "; run the same command with sudo"
        raise SetupError(f"cannot write {error.filename}: {error.strerror}{hint}") from None
    if os.geteuid() == 0 and os.path.isdir("/run/systemd/system"):
        subprocess.run(["systemctl", "daemon-reload"], check=False)


def _write(path: Path, text: str, mode: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(mode)
    path.write_text(text)


def _unit_text(settings: Settings, config: Path) -> str:
    # -I keeps the working directory and PYTHON* variables from choosing what root imports.
    command = [sys.executable, "-I", "-m", "sandrun", "serve", "--config", str(config)]
    state = Path("/", settings.state_dir)
    state.mkdir(0o755, parents=True, exist_ok=True)  # systemd can only open up what exists
    # A reboot removes a runtime directory, so it is made anew in its parent.
    runtime = [Path("/", settings.runtime_dir).parent] if settings.runtime_dir else []
    more = [*runtime, *map(Path, filter(None, [settings.task_repository]))]
    writable = [str(state), *(f"-{'/' / place}" for place in more if place != Path("/"))]
    template = resources.files("sandrun.service") / "sandrun.service"
    return string.Template(template.read_text()).substitute(
        command=_words(command).replace("$", "$$"),
        writable=_words(writable),
        stop_seconds=math.ceil(settings.drain_seconds) + _SPARE_STOP_SECONDS,
    )


def _words(words: Iterable[str]) -> str:
    """Quotes as systemd.syntax(7) reads."""
    quoted = (json.dumps(w, ensure_ascii=False) if set(w) & set(" \t\n\"'\\") else w for w in words)
    return " ".join(quoted).replace("%", "%%")
