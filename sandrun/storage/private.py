"""Writes a secret to a file."""

import os
import tempfile
from pathlib import Path


def write_once(path: Path, content: bytes) -> None:
    """With mode 0600. It never replaces a file, and never leaves half of one. Raises OSError."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, buffering=0) as file:
        file.write(content)
        os.fsync(file.fileno())
        os.link(file.name, path)
