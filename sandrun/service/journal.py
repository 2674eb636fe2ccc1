"""The service's own log, on stderr. It holds no job content, no job id and no credential."""

import logging
import traceback
from typing import Any


class _Formatter(logging.Formatter):
    def formatException(self, ei: Any) -> str:  # noqa: N802
        return "".join(_outline(ei[1])).rstrip()


def _outline(error: BaseException) -> list[str]:
    """Where it happened and its type. Its message could quote a caller's data."""
    lines = traceback.format_tb(error.__traceback__)
    cause = f" ({error.strerror})" if isinstance(error, OSError) else ""
    lines.append(f"{type(error).__name__}{cause}\n")
    for member in error.exceptions if isinstance(error, BaseExceptionGroup) else ():
        lines += _outline(member)
    return lines


def start_journal() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("sandrun: %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("sandrun").setLevel(logging.INFO)
