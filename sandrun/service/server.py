"""The API process."""

import logging
import os
import signal
from functools import partial

import trio

from sandrun import __version__
from sandrun.api.app import create_app
from sandrun.sandbox.client import LauncherClient
from sandrun.service.assembly import build_services
from sandrun.service.confinement import confine
from sandrun.service.directories import Places
from sandrun.service.groundwork import lay_groundwork, run_loop
from sandrun.service.keyring import Keyring
from sandrun.service.listener import Listener
from sandrun.service.memory import settle_memory
from sandrun.service.notices import heartbeat_seconds
from sandrun.service.supervisor import Inheritance

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2


def run_server(given: Inheritance, places: Places) -> None:
    """Begins as root, for the keys, the port and the indexes' credentials. Raises SetupError."""
    settings = given.settings
    keyring, listener = Keyring.read(settings), Listener(settings)
    writable = [*places, *filter(None, [keyring.repository])]
    confine(settings.first_uid, writable, given.launcher_pid)
    run_loop(partial(_serve, given, places, keyring, listener))


async def _serve(given: Inheritance, places: Places, keyring: Keyring, listener: Listener) -> None:
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        async with trio.open_nursery() as nursery:
            ground = await lay_groundwork(nursery, given, keyring.sources)
            services, parts = await build_services(nursery, given, ground, places, keyring)
            await nursery.start(listener.serve, create_app(services))
            settle_memory(nursery)
            await ground.launcher.report("ready")
            nursery.start_soon(_beat, ground.launcher)
            started = "version %s serves on %s as worker %s"
            log.info(started, __version__, listener.url, keyring.key.worker_id)

            await anext(signals)
            log.info("stopping; running jobs have %g s to end", given.settings.drain_seconds)
            await ground.launcher.report("stopping")
            async with trio.open_nursery() as draining:
                for part in parts:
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
