"""Builds templates ahead of their first use, in place of serving."""

import os
import signal
from collections.abc import Callable, Sequence
from functools import partial

import trio

from sandrun.environments.cache import Image
from sandrun.environments.packages.indexes import read_sources
from sandrun.environments.progress import Progress
from sandrun.environments.provider import Requester
from sandrun.errors import BuildError
from sandrun.service.confinement import confine
from sandrun.service.groundwork import IndexSources, lay_groundwork, run_loop
from sandrun.service.supervisor import Inheritance

Report = Callable[[str, Progress | Image | None], None]
"""Is told of a template's progress, and last of its image, or None if it needs none."""


def prebuild(given: Inheritance, names: Sequence[str], afresh: bool, report: Report) -> None:
    """Begins as root, for the indexes' credentials. Raises a SandrunError."""
    for name in names:
        given.catalogue.environment(name)
    sources = read_sources(os.environ)
    confine(given.settings.first_uid, [], given.launcher_pid)
    run_loop(partial(_build, given, sources, names, afresh, report))


async def _build(
    given: Inheritance, sources: IndexSources, names: Sequence[str], afresh: bool, report: Report
) -> None:
    async with trio.open_nursery() as nursery:
        await nursery.start(_stop_on_signal)
        provider = (await lay_groundwork(nursery, given, sources)).provider
        for name in names:
            requester = Requester("operator", partial(report, name))
            async with provider.provide(name, None, requester, afresh=afresh) as site:
                key = site.environment.key
                report(name, None if key is None else provider.cache.find(key))
        nursery.cancel_scope.cancel()


async def _stop_on_signal(task_status: trio.TaskStatus[None]) -> None:
    with trio.open_signal_receiver(signal.SIGTERM) as signals:
        signal.pthread_sigmask(signal.SIG_SETMASK, [])
        task_status.started()
        await anext(signals)
    raise BuildError("stopped; nothing is kept of the unfinished build")
