"""A pool's gateway. It runs no job, and so needs no root."""

import fcntl
import logging
import os
import re
import shutil
import signal
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import trio

from sandrun import __version__
from sandrun.accounts.credentials import Accounts
from sandrun.accounts.vault import Vault
from sandrun.api.app import GATEWAY_ROUTES, create_app
from sandrun.api.context import Front
from sandrun.clock import Clock
from sandrun.config import MB, Settings
from sandrun.environments.definitions import load_definitions
from sandrun.environments.description import Environments
from sandrun.errors import SetupError, UnavailableError
from sandrun.jobs.key import WorkerKey
from sandrun.jobs.metrics import Metrics
from sandrun.jobs.quota import Quota
from sandrun.jobs.store import Store
from sandrun.pool.board import Board
from sandrun.pool.desk import PoolDesk
from sandrun.pool.door import PoolDoor
from sandrun.pool.janitor import Janitor
from sandrun.pool.jetstream import JetStream
from sandrun.pool.ledger import Ledger
from sandrun.pool.link import Link
from sandrun.pool.members import Members, read_listings
from sandrun.pool.offer import describe_together
from sandrun.pool.referee import Referee
from sandrun.service.confinement import set_resource_limits
from sandrun.service.directories import is_in_memory
from sandrun.service.groundwork import run_loop
from sandrun.service.journal import start_journal
from sandrun.service.listener import Listener
from sandrun.service.memory import settle_memory
from sandrun.storage.database import Database
from sandrun.storage.spool import Spool

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2


def run_gateway(settings: Settings, key: WorkerKey, workers: Path) -> None:
    """Raises SetupError."""
    start_journal()
    read_listings(workers)
    os.umask(0o077)
    set_resource_limits()
    listener = Listener(settings)
    scratch = _claim_scratch(settings, listener.url)
    try:
        run_loop(partial(_serve, settings, key, workers, listener, scratch))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _claim_scratch(settings: Settings, url: str) -> Path:
    """In RAM. Its name is the same at the next start, which clears what a kill has left."""
    if not is_in_memory(parent := Path(settings.runtime_dir or "/dev/shm")):
        raise SetupError(f"{parent} is not in RAM; set runtime_dir to a place on a tmpfs")
    path = parent / f"sandrun-gateway-{os.getuid()}-{re.sub('[^0-9a-z.]+', '-', url)}"
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        directory = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        if (status := os.fstat(directory)).st_uid != os.getuid() or status.st_mode & 0o077:
            raise SetupError(f"{path} must be this user's, and closed to others")
        fcntl.flock(directory, fcntl.LOCK_EX | fcntl.LOCK_NB)
        shutil.rmtree(path / "own", ignore_errors=True)
        (path / "own/spool").mkdir(parents=True)
    except OSError as error:
        raise SetupError(f"cannot use {path}: {error.strerror}; check runtime_dir") from None
    return path


async def _assemble(
    nursery: trio.Nursery, settings: Settings, key: WorkerKey, own: Path
) -> tuple[Front, PoolDesk]:
    clock, database = Clock(), Database(own / "jobs.sqlite")
    room = min(psutil.virtual_memory().total // 4, shutil.disk_usage(own).total // 2)
    store = Store(database, Spool(own / "spool", (settings.runtime_mb or room // MB) * MB))
    quota, link = Quota(settings, database, clock), Link(settings.nats, key)
    jetstream, board = JetStream(link), Board(quota)
    ledger = Ledger(settings, jetstream, board, clock)
    try:
        await nursery.start(ledger.follow)
    except UnavailableError as error:
        raise SetupError(f"cannot use NATS: {link.fault or error.message}") from None
    members = Members(nursery, link, ledger, board, settings.pool_lease_seconds)
    janitor = Janitor(nursery, jetstream, ledger, board, quota, clock)
    referee = Referee(nursery, settings, jetstream, ledger, board, members, janitor, key, clock)
    desk = PoolDesk(
        nursery, store, quota, key.worker_id, jetstream, ledger, board, members, janitor
    )
    door = PoolDoor(settings, desk, jetstream, ledger, referee, janitor, clock)
    referee.begin()

    async def describe() -> Environments:
        return describe_together(members.offers)

    accounts = Accounts(settings, database, Vault(own / "secret.key"), time.time)
    metrics = Metrics(desk, load_definitions(settings.environments_dir)[1])
    return Front(settings, accounts, describe, door, desk, metrics), desk


async def _serve(
    settings: Settings, key: WorkerKey, workers: Path, listener: Listener, scratch: Path
) -> None:
    async with trio.open_nursery() as nursery:
        front, desk = await _assemble(nursery, settings, key, scratch / "own")
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            desk.members.set_listings(read_listings(workers))
            await nursery.start(listener.serve, create_app(front, GATEWAY_ROUTES))
            settle_memory(nursery)
            log.info(
                "version %s serves on %s as gateway %s", __version__, listener.url, key.worker_id
            )
            while await anext(signals) == signal.SIGHUP:
                try:
                    desk.members.set_listings(read_listings(workers))
                    log.info("%s lists %d workers", workers, len(desk.members.by_name))
                except SetupError as error:
                    log.error("the workers stay as they were: %s", error.message)
        await desk.drain(settings.drain_seconds)
        with trio.move_on_after(_FAREWELL_SECONDS):
            await listener.close()
        with suppress(OSError):
            shutil.rmtree(scratch)
        os._exit(0)  # Hypercorn can't be cancelled while it writes to a caller that doesn't read
