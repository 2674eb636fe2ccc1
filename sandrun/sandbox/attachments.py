"""Shows a job the files that the API process has attached to it, too large to copy."""

import os
from contextlib import ExitStack
from pathlib import Path

from sandrun.errors import SandboxError
from sandrun.sandbox import kernel

FOLDER = "attachments"


def mount_attachments(data: Path | None, job_id: str) -> int:
    """Read-only. The API process owns `data`, so no link in it is followed."""
    if data is None:
        raise SandboxError("this process attaches no files")
    with ExitStack() as opened:
        at = None
        for name in (str(data), FOLDER, job_id):
            at = os.open(name, os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=at)
            opened.callback(os.close, at)
        return kernel.clone_tree(Path(f"/proc/self/fd/{at}"), kernel.READ_ONLY)
