"""Warms up the interpreter, then hands it to the C helper's loop."""

import functools
import gc
import marshal
import os
import sys

from . import _helper
from .shutdown import Shutdown
from .start import Starter

CHANNEL = 3


def main() -> None:
    seccomp, preload, warm_up = marshal.loads(os.read(CHANNEL, 1 << 17))
    shutdown = Shutdown()
    os.write(CHANNEL, b"started")
    del sys.path[0]
    os.chdir("/work")  # some modules note where they were imported
    for name in preload:
        __import__(name)
    exec(warm_up, {})
    if len(os.listdir("/proc/self/task")) != 1:
        sys.exit("a preloaded module started a thread, which would not survive a fork")

    starter = Starter(shutdown.rehearse)
    shutdown.spare_loaded_modules()
    # A collection in a job would otherwise write to, and so copy, every page of these objects.
    gc.collect()
    gc.freeze()

    # A script must find no frame beneath its own. The interpreter calls the exception hook after
    # it has unwound them all, and neither partial() nor serve() adds one.
    sys.excepthook = functools.partial(
        _helper.serve, CHANNEL, seccomp, starter.wait_for_job, shutdown.script_ended
    )
    raise RuntimeError("unwinding the stack")


main()
