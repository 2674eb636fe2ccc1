"""Starts the job in a ready sandbox: in this warm interpreter if it can, else by exec."""

from __future__ import annotations

import builtins
import marshal
import os
import signal
import sys
from importlib.machinery import BuiltinImporter, SourceFileLoader

from . import BARE_MODULES, _helper
from .inputs import connect_stdin, place_files
from .reseed import reseed

TYPE_CHECKING = False  # importing typing would load it for every job
if TYPE_CHECKING:
    from collections.abc import Callable


class Starter:
    """Made in the fork server, after the preloading; used once in each job process."""

    def __init__(self, rehearse_end: Callable[[], None]) -> None:
        self._rehearse_end = rehearse_end
        self._own_modules = [
            sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "guest"
        ]
        self._own_modules.append(sys.modules["__main__"])
        self._preloaded = {name.split(".")[0] for name in sys.modules} - BARE_MODULES
        self._preloaded -= set(sys.builtin_module_names)
        for directory in [path for path in sys.path_importer_cache if "/.sandrun" in path]:
            del sys.path_importer_cache[directory]

    def wait_for_job(self) -> bytes:
        """Returns the path of the script to run as __main__, unless it execs or exits."""
        _become_fresh_interpreter()
        reseed()
        self._rehearse()
        plan, bundle, channel = _helper.receive_job()
        command, variables, warm, entries, stdin = marshal.loads(
            os.pread(plan, os.fstat(plan).st_size, 0)
        )
        try:
            place_files(bundle, entries)
            connect_stdin(bundle, *stdin)
        except OSError as error:
            _give_up(f"cannot lay out the job's files: {error}", 126)
        os.close(plan)
        os.close(bundle)
        if channel >= 0:
            os.dup2(channel, 3)  # where the start socket was
            os.close(channel)
        os.environ.update(variables)
        if not warm or any(self._shadows(entry[0]) for entry in entries):
            _execute(command)
        return _aim_at_script(command)

    def _rehearse(self) -> None:
        """A fork's first touch of each page is a fault. These are taken while nobody waits."""
        self._rehearse_end()
        null = os.open(os.devnull, os.O_RDONLY)
        marshal.loads(marshal.dumps((os.fstat(null).st_size, ["a"], {"a": "b"}, [("a", 0)])))
        place_files(null, [])
        os.close(null)
        os.environ.update({})
        self._shadows("a/b.py")
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))

    def _shadows(self, path: str) -> bool:
        """Whether a bare interpreter might import this file in place of a preloaded module."""
        directory, _, file = path.rpartition("/")
        name, _, extension = file.partition(".")
        if file == "matplotlibrc":  # which is read from the working directory, on import
            return "matplotlib" in self._preloaded
        if name == "__init__":
            name = directory.rpartition("/")[2]
        return name in self._preloaded and extension.endswith(("py", "pyc", "so"))


def _become_fresh_interpreter() -> None:
    sys.excepthook = sys.__excepthook__
    for name in ("last_exc", "last_type", "last_value", "last_traceback"):
        vars(sys).pop(name, None)
    main = sys.modules["__main__"] = type(sys)("__main__")
    if "__mp_main__" in sys.modules:  # multiprocessing's other name for it
        sys.modules["__mp_main__"] = main
    vars(main)["__loader__"] = BuiltinImporter
    if sys.version_info < (3, 14):
        vars(main)["__annotations__"] = {}
    vars(main)["__builtins__"] = builtins


def _aim_at_script(command: list[str]) -> bytes:
    path = f"{os.getcwd()}/{command[1]}"
    sys.argv = command[1:]
    if hasattr(sys, "orig_argv"):
        sys.orig_argv = command
    sys.path.insert(0, os.path.dirname(os.path.realpath(path)))
    vars(sys.modules["__main__"]).update(
        __loader__=SourceFileLoader("__main__", path), __file__=path, __cached__=None
    )
    return os.fsencode(path)


def _execute(command: list[str]) -> None:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them; exec would pass that on
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execv(command[0], command)
    except FileNotFoundError:
        _give_up(f"cannot run {command[0]}: its interpreter or loader isn't installed", 127)
    except OSError as error:
        _give_up(f"cannot run {command[0]}: {error.strerror}", 126)


def _give_up(message: str, status: int) -> None:
    os.write(2, os.fsencode(f"sandrun: {message}\n"))
    os._exit(status)
