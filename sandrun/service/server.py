"""The API process."""

import gc
import logging
import os
import signal
import socket
from functools import partial
from pathlib import Path

import hypercorn
import hypercorn.trio
import trio

from sandrun import __version__
from sandrun.api.app import create_app
from sandrun.api.context import Services
from sandrun.environments.packages.indexes import read_sources
from sandrun.errors import SetupError
from sandrun.jobs.key import WorkerKey, generate_key, load_key
from sandrun.service.assembly import build_services
from sandrun.service.confinement import confine
from sandrun.service.groundwork import IndexSources, lay_groundwork, run_loop
from sandrun.service.supervisor import Inheritance

log = logging.getLogger(__name__)

_FAREWELL_SECONDS = 2


def run_server(given: Inheritance, directory: Path) -> None:
    """Begins as root, for the key, the port and the indexes' credentials. Raises SetupError."""
    settings = given.settings
    first_start = settings.worker_key is None and not settings.key_path.exists()
    key = generate_key(settings.key_path) if first_start else load_key(settings.key_path)
    listener = _bind(settings.host, settings.port)
    sources = read_sources(os.environ)
    confine(settings.first_uid, [directory], given.launcher_pid)
    run_loop(partial(_serve, given, directory, sources, key, listener))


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


async def _serve(
    given: Inheritance,
    directory: Path,
    sources: IndexSources,
    key: WorkerKey,
    listener: socket.socket,
) -> None:
    host, port = listener.getsockname()[:2]
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        async with trio.open_nursery() as nursery:
            ground = await lay_groundwork(nursery, given, sources)
            services = await build_services(nursery, given, ground, directory, key)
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
