"""The API process."""

import gc
import logging
import os
import signal
from functools import partial

import trio

from sandrun import __version__
from sandrun.accounts.vault import Vault
from sandrun.api.app import create_app
from sandrun.environments.packages.indexes import read_sources
from sandrun.jobs.key import WorkerKey, generate_key, load_key
from sandrun.sandbox.client import LauncherClient
from sandrun.service.assembly import build_services
from sandrun.service.confinement import confine
from sandrun.service.directories import Places
from sandrun.service.groundwork import IndexSources, lay_groundwork, run_loop
from sandrun.service.listener import Listener
from sandrun.service.notices import heartbeat_seconds
from sandrun.service.supervisor import Inheritance

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2


def run_server(given: Inheritance, places: Places) -> None:
    """Begins as root, for the keys, the port and the indexes' credentials. Raises SetupError."""
    settings = given.settings
    first_start = settings.worker_key is None and not settings.key_path.exists()
    key = generate_key(settings.key_path) if first_start else load_key(settings.key_path)
    vault = Vault(settings.secret_path)
    listener = Listener(settings)
    sources = read_sources(os.environ)
    confine(settings.first_uid, list(places), given.launcher_pid)
    run_loop(partial(_serve, given, places, sources, key, vault, listener))


async def _serve(
    given: Inheritance,
    places: Places,
    sources: IndexSources,
    key: WorkerKey,
    vault: Vault,
    listener: Listener,
) -> None:
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        async with trio.open_nursery() as nursery:
            ground = await lay_groundwork(nursery, given, sources)
            services = await build_services(nursery, given, ground, places, key, vault)
            await nursery.start(listener.serve, create_app(services))
            gc.freeze()  # a full collection would otherwise pause for all that was imported
            await ground.launcher.report("ready")
            nursery.start_soon(_beat, ground.launcher)
            started = "version %s serves on %s as worker %s"
            log.info(started, __version__, listener.url, key.worker_id)

            await anext(signals)
            log.info("stopping; running jobs have %g s to end", given.settings.drain_seconds)
            await ground.launcher.report("stopping")
            async with trio.open_nursery() as draining:
                for part in (services.jobs, services.models):
                    draining.start_soon(part.drain, given.settings.drain_seconds)
            with trio.move_on_after(_FAREWELL_SECONDS):
                await listener.close()
            # Hypercorn can't be cancelled while it writes to a caller that has stopped reading.
            # All is stored, and the launcher ends the sandboxes.
            os._exit(0)


async def _beat(launcher: LauncherClient) -> None:
    while seconds := heartbeat_seconds():
        await launcher.report("alive")
        await trio.sleep(seconds)
