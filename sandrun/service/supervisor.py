"""The root process. It prepares the host, forks the API process, and then is its launcher."""

import logging
import os
import signal
import socket
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from sandrun.config import Settings
from sandrun.environments.environment import DEFAULT, Environment, default_environment
from sandrun.errors import SetupError
from sandrun.sandbox import hierarchy, protocol
from sandrun.sandbox.cgroups import Cgroups
from sandrun.sandbox.launcher import Launcher
from sandrun.sandbox.slot import Slot
from sandrun.service.directories import choose_runtime_directory, claim_runtime_directory
from sandrun.service.journal import start_journal

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def serve(settings: Settings) -> int:
    """Runs the service until it is told to stop, and returns the exit code. Raises SetupError."""
    hierarchy.enter_delegated_scope()
    start_journal()
    os.umask(0o022)
    environments = {DEFAULT: default_environment(settings.python)}
    place = choose_runtime_directory(settings)
    directory, lock = claim_runtime_directory(place, settings.first_uid)
    origin, slot = hierarchy.own_group(), Slot(settings.first_uid)
    memory = psutil.virtual_memory().total
    memory = min(memory, hierarchy.memory_limit(origin) or memory)
    largest = protocol.Size(
        max(settings.anonymous_memory_mb, settings.authenticated_memory_mb),
        max(settings.anonymous_storage_mb, settings.authenticated_storage_mb),
    )

    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until each process has its handler
    cgroups = Cgroups(origin, slot)
    try:
        runtimes = {name: environment.runtime for name, environment in environments.items()}
        launcher = Launcher(runtimes, cgroups, slot, largest)
        ours, theirs = protocol.socket_pair()
        own_pid = os.getpid()
        if (pid := os.fork()) == 0:
            ours.close()
            _keep_only(theirs.fileno(), lock)
            _become_server(settings, environments, directory, memory, theirs, own_pid)
        theirs.close()
        _forward_signals(pid)
        launcher.serve(ours)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    finally:
        cgroups.remove()
    if code < 0:
        raise SetupError(f"the API process was killed by {signal.Signals(-code).name}")
    return code


def _keep_only(*fds: int) -> None:
    low = 3
    for fd in [*sorted(fds), 2**31 - 1]:
        os.closerange(low, fd)
        low = fd + 1


def _forward_signals(pid: int) -> None:
    server = os.pidfd_open(pid)

    def forward(*_: object) -> None:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(server, signal.SIGTERM)

    for number in _STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)


def _become_server(
    settings: Settings,
    environments: dict[str, Environment],
    directory: Path,
    memory: int,
    launcher: socket.socket,
    launcher_pid: int,
) -> NoReturn:
    try:
        os.setsid()  # away from the terminal, into which it could otherwise type as root
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        # Imported here, so that the root process stays small.
        from sandrun.service.server import Inheritance, run_server

        run_server(Inheritance(settings, environments, directory, memory, launcher, launcher_pid))
    except SetupError as error:
        log.error("%s", error.message)
    except BaseException:
        log.exception("the API process failed")
    finally:
        os._exit(1)
