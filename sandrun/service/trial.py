"""The job that start-up runs, so that a host which can't isolate never serves."""

import os

from sandrun.errors import SandboxError, SetupError
from sandrun.formats.entry import Entry
from sandrun.sandbox.plan import Limits, Plan
from sandrun.sandbox.stock import Stock

_SCRIPT = b"""
import os
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(os.getpid(), *(int(status[key], 16) for key in ("Seccomp", "NoNewPrivs", "CapEff")))
"""
_EXPECTED = b"2 2 1 0\n"
_LIMITS = Limits(timeout=60, memory_mb=64, cpu_seconds=60, storage_mb=1)

# What to do, by a word of the failed step.
_REMEDIES = {
    "user namespace": "allow user namespaces (sysctl user.max_user_namespaces must be above 0)",
    "uid_map": "set first_uid to a range of uids that this container has",
    "Function not implemented": "sandrun needs Linux 5.12 or later",
    "Permission denied": "the interpreter's own files must be readable by all users",
    "Operation not permitted": "in a container, sandrun needs to be privileged",
}
_OTHERWISE = "see the host's requirements in docs/configuration.md"


async def run_trial(stock: Stock, python: str, usual: Limits) -> None:
    """Raises SetupError with the cause and the remedy."""
    try:
        printed = await _run(stock, python, usual)
    except SandboxError as error:
        printed = error.message.encode()
    if printed != _EXPECTED:
        cause = printed.decode(errors="replace").strip()
        remedy = next((fix for word, fix in _REMEDIES.items() if word in cause), _OTHERWISE)
        raise SetupError(f"a trial job failed ({cause}); {remedy}")


async def _run(stock: Stock, python: str, usual: Limits) -> bytes:
    script = Entry("main.py", "file", size=len(_SCRIPT))
    plan = Plan([python, script.path], warm=True, entries=[script])
    printed = bytearray()
    with open(os.memfd_create("trial"), "wb", 0) as bundle:  # noqa: ASYNC230
        bundle.write(_SCRIPT)
        async with stock.take(usual.size) as sandbox:
            ending = await sandbox.run(
                plan, bundle.fileno(), _LIMITS, lambda _, data: printed.extend(data), lambda _: None
            )
    return bytes(printed) or f"it ended as {ending.termination}".encode()
