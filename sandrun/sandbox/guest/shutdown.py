"""Shortens the interpreter's shutdown without changing what a job can observe of it.

Python still joins threads, calls atexit hooks and tears down the job's modules, in its own order.
Only the fork server's modules are spared. Freeing those would copy most of the shared memory,
which takes longer than a small job does.
"""

from __future__ import annotations

import atexit
import gc
import io
import sys

from . import _helper


class Shutdown:
    def __init__(self) -> None:
        self._status: int | None = None
        self._spared: dict[str, object] = {}
        atexit.register(self._after_other_hooks)  # the first to register is the last to run

    def spare_loaded_modules(self) -> None:
        self._spared = {name: m for name, m in sys.modules.items() if name != "__main__"}

    def rehearse(self) -> None:
        """Sparing a module writes to its page, which is copied for that. This has it done early."""
        for _ in self._spared.items():
            pass

    def script_ended(self, error: BaseException | None) -> None:
        """Notes the exit status where it is certain. Where not, the shutdown runs in full."""
        if error is None:
            self._status = 0
        elif isinstance(error, SystemExit):
            if error.code is None or (isinstance(error.code, int) and 0 <= error.code < 256):
                self._status = error.code or 0
        elif isinstance(error, Exception) and sys.excepthook is sys.__excepthook__:
            self._status = 1
        if self._status is None:
            gc.unfreeze()

    def _after_other_hooks(self) -> None:
        if self._status is None:
            return
        if sys.stdout is not sys.__stdout__ or sys.stderr is not sys.__stderr__ or not _flush():
            gc.unfreeze()  # a stream that can't be flushed changes the exit status
            return
        if len(sys._current_frames()) > 1:
            gc.unfreeze()  # closing a file that a daemon thread is reading would abort the process
            return
        modules = sys.modules
        for name, module in self._spared.items():
            if modules.get(name) is module:
                del modules[name]
        # Python clears sys after all other modules, and its underscored names first.
        vars(sys)["_last_step"] = _LastStep(self._status)


class _LastStep:
    def __init__(self, status: int) -> None:
        self._status = status

    def __del__(self) -> None:
        _finalise_survivors(self)
        _flush()
        _helper.leave(self._status)


def _finalise_survivors(but: object) -> None:
    """Finalises the job's objects that a spared module still refers to: files, above all."""
    alive = gc.get_objects()  # without the frozen ones, which are the fork server's
    mortal = {kind for kind in set(map(type, alive)) if hasattr(kind, "__del__")}
    found = [o for o in alive if type(o) in mortal and o is not but and not gc.is_finalized(o)]
    for survivor in sorted(found, key=_depth):
        try:  # noqa: SIM105
            survivor.__del__()
        except Exception:
            pass


def _depth(survivor: object) -> int:
    """A file's outer layers must be flushed before the inner ones are closed."""
    innermost_first: tuple[type | tuple[type, ...], ...] = (
        io.FileIO,
        (io.BufferedWriter, io.BufferedRandom),
        io.BufferedIOBase,
        io.IOBase,
    )
    return -next((n for n, kind in enumerate(innermost_first) if isinstance(survivor, kind)), 4)


def _flush() -> bool:
    try:
        for stream in (sys.stdout, sys.stderr):
            stream.flush()
    except Exception:
        return False
    return True
