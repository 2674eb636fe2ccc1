"""The root process. It prepares the host, forks the API process, and then is its launcher."""

import logging
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import psutil

from sandrun.config import Settings
from sandrun.environments.catalogue import Catalogue
from sandrun.errors import SandrunError, SetupError
from sandrun.sandbox import hierarchy, protocol
from sandrun.sandbox.cgroups import Cgroups
from sandrun.sandbox.images import Images
from sandrun.sandbox.launcher import Launcher
from sandrun.sandbox.plan import Limits
from sandrun.sandbox.slot import Slot
from sandrun.service.directories import (
    Places,
    choose_runtime_directory,
    claim_runtime_directory,
    claim_state_directory,
    open_images_directory,
)
from sandrun.service.journal import start_journal
from sandrun.service.notices import notify

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


@dataclass(frozen=True)
class Inheritance:
    """What the root process has prepared for its child."""

    settings: Settings
    catalogue: Catalogue
    images: int
    memory: int
    launcher: socket.socket
    launcher_pid: int


def serve(settings: Settings) -> int:
    """Runs the service until it is told to stop, and returns the exit code. Raises SetupError."""
    _begin()
    catalogue = Catalogue(settings)
    place = choose_runtime_directory(settings)
    directory, lock = claim_runtime_directory(place, settings.first_uid)
    data, state_lock = claim_state_directory(settings)

    def child(given: Inheritance) -> None:
        from sandrun.service.server import run_server  # here, so that the root process stays small

        run_server(given, Places(directory, data))

    return _supervise(settings, catalogue, child, data, lock, state_lock)


def run_errand(settings: Settings, child: Callable[[Inheritance], None]) -> int:
    """Like `serve`, but the child has another task, and can do it beside a running service."""
    _begin()
    return _supervise(settings, Catalogue(settings), child, None)


def _begin() -> None:
    hierarchy.enter_delegated_scope()
    start_journal()
    os.umask(0o022)


def _supervise(
    settings: Settings,
    catalogue: Catalogue,
    child: Callable[[Inheritance], None],
    data: Path | None,
    *keep: int,
) -> int:
    images_path, images = open_images_directory(settings)
    origin, slot = hierarchy.own_group(), Slot(settings.first_uid)
    memory = psutil.virtual_memory().total
    memory = min(memory, hierarchy.memory_limit(origin) or memory)
    runtimes = {name: each.runtime for name, each in catalogue.environments.items()}
    gpus = [gpu.device for gpu in catalogue.gpus]
    engine = catalogue.engine.paths if catalogue.engine else {}

    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)  # until each process has its handler
    cgroups = Cgroups(origin, slot)
    try:
        stored = Images(images_path)
        largest = _largest(settings, memory)
        launcher = Launcher(runtimes, gpus, engine, stored, cgroups, slot, largest, notify, data)
        ours, theirs = protocol.socket_pair()
        given = Inheritance(settings, catalogue, images, memory, theirs, os.getpid())
        if (pid := os.fork()) == 0:
            ours.close()
            _keep_only(theirs.fileno(), images, *keep)
            _become_child(child, given)
        theirs.close()
        _forward_signals(pid)
        launcher.serve(ours)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    finally:
        cgroups.remove()
    if code < 0:
        raise SetupError(f"the API process was killed by {signal.Signals(-code).name}")
    return code


def _largest(settings: Settings, memory: int) -> protocol.Size:
    kinds = ("anonymous", "authenticated", "build", "compile", "module")
    memory_mb = max(Limits.of(settings, kind).memory_mb for kind in kinds)
    jobs_mb = max(
        settings.anonymous_storage_mb, settings.authenticated_storage_mb, settings.module_storage_mb
    )
    storage_mb = max(jobs_mb + settings.compile_storage_mb, memory_mb)
    return protocol.Size(max(memory_mb, 2 * settings.model_budget_mb(memory)), storage_mb)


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


def _become_child(child: Callable[[Inheritance], None], given: Inheritance) -> NoReturn:
    try:
        os.setsid()  # away from the terminal, into which it could otherwise type as root
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        child(given)
        os._exit(0)
    except SandrunError as error:
        log.error("%s", error.message)
    except BaseException:
        log.exception("the API process failed")
    finally:
        os._exit(1)
