"""The API process."""

import gc
import logging
import os
import shutil
import signal
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import hypercorn
import hypercorn.trio
import trio

from sandrun import __version__
from sandrun.accounts.principal import Identifier
from sandrun.api.app import create_app
from sandrun.api.context import Services
from sandrun.clock import Clock
from sandrun.config import MB, Settings
from sandrun.environments.environment import Environment
from sandrun.errors import SetupError
from sandrun.jobs.intake import Intake
from sandrun.jobs.key import WorkerKey, generate_key, load_key
from sandrun.jobs.manifest import Allowance
from sandrun.jobs.queue import FairQueue, least_use_first
from sandrun.jobs.quota import Quota
from sandrun.jobs.runner import Runner
from sandrun.jobs.service import Jobs
from sandrun.jobs.store import Store
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.stock import Stock
from sandrun.service.confinement import confine
from sandrun.service.trial import run_trial
from sandrun.storage.database import Database
from sandrun.storage.spool import Spool

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2


@dataclass(frozen=True)
class Inheritance:
    """What the root process has prepared."""

    settings: Settings
    environments: dict[str, Environment]
    directory: Path
    memory: int
    launcher: socket.socket
    launcher_pid: int


def run_server(given: Inheritance) -> None:
    """Begins as root, for the key and the port. Raises SetupError."""
    settings = given.settings
    first_start = settings.worker_key is None and not settings.key_path.exists()
    key = generate_key(settings.key_path) if first_start else load_key(settings.key_path)
    listener = _bind(settings.host, settings.port)
    confine(settings.first_uid, given.directory, given.launcher_pid)
    try:
        trio.run(_serve, given, key, listener)
    except ExceptionGroup as group:
        if isinstance(group.exceptions[0], SetupError):
            raise group.exceptions[0] from None
        raise


def _bind(host: str, port: int) -> socket.socket:
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except OSError as error:
        raise SetupError(
            f"cannot listen on {host} port {port}: {error.strerror}; change --host or --port"
        ) from None
    return listener


async def _serve(given: Inheritance, key: WorkerKey, listener: socket.socket) -> None:
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        async with trio.open_nursery() as nursery:
            services = await _build_services(nursery, given, key)
            stop, stopped = trio.Event(), trio.Event()
            await nursery.start(_listen, services, listener, stop, stopped)
            gc.freeze()  # a full collection would otherwise pause for all that was imported
            log.info("version %s serves on %s as worker %s", __version__, url, key.worker_id)

            await anext(signals)
            log.info("stopping; running jobs have %g s to end", given.settings.drain_seconds)
            await services.jobs.drain(given.settings.drain_seconds)
            stop.set()
            with trio.move_on_after(_FAREWELL_SECONDS):
                await stopped.wait()
            # Hypercorn can't be cancelled while it writes to a caller that has stopped reading.
            # All is stored, and the launcher ends the sandboxes.
            os._exit(0)


async def _build_services(nursery: trio.Nursery, given: Inheritance, key: WorkerKey) -> Services:
    settings, environments, clock = given.settings, given.environments, Clock()
    launcher = LauncherClient(given.launcher)
    usual = Allowance.of(settings, authenticated=False).usual
    stocks = {name: Stock(nursery, launcher, name, usual.size) for name in environments}
    for name, stock in stocks.items():
        await run_trial(stock, environments[name], usual)
        stock.fill()

    # A quarter of the memory is for stored jobs, and the rest for running ones to reserve.
    room = min(given.memory // 4, shutil.disk_usage(given.directory).total // 2)
    (files := given.directory / "spool").mkdir(exist_ok=True)
    spool = Spool(files, settings.runtime_mb * MB if settings.runtime_mb else room)
    database = Database(given.directory / "jobs.sqlite")
    store, quota = Store(database, spool), Quota(settings, database, clock)
    budget_mb = given.memory * 3 // 4 // MB
    queue = FairQueue(settings.worker_count, budget_mb, least_use_first(quota.cpu.total))
    runner = Runner(environments, stocks, store, quota, clock)
    jobs = Jobs(nursery, store, quota, queue, runner, key, clock)
    await jobs.resume()
    intake = Intake(settings, jobs, environments, stocks, clock)
    return Services(settings, Identifier(settings), environments, intake, jobs)


async def _listen(
    services: Services,
    listener: socket.socket,
    stop: trio.Event,
    stopped: trio.Event,
    task_status: trio.TaskStatus[list[str]],
) -> None:
    config = hypercorn.Config()
    config.bind = [f"fd://{listener.detach()}"]
    config.backlog = 1024
    config.errorlog = logging.getLogger("hypercorn.error")
    config.include_server_header = False
    config.keep_alive_timeout = 30
    config.websocket_max_message_size = 1 << 16
    serve = partial(hypercorn.trio.serve, shutdown_trigger=stop.wait, task_status=task_status)
    await serve(create_app(services), config)
    stopped.set()
