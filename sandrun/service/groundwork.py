"""What it takes to run anything: sandboxes that work, and packages for them."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import trio

from sandrun.clock import Clock
from sandrun.environments.builder import Builder
from sandrun.environments.cache import Cache
from sandrun.environments.definitions import DEFAULT
from sandrun.environments.packages.indexes import Sources
from sandrun.environments.packages.recipe import Installer
from sandrun.environments.provider import Provider
from sandrun.errors import SandrunError
from sandrun.jobs.allowance import Allowance
from sandrun.sandbox.client import LauncherClient
from sandrun.sandbox.protocol import Server
from sandrun.sandbox.supply import Supply
from sandrun.service.supervisor import Inheritance
from sandrun.service.trial import run_trial

IndexSources = Mapping[Installer, Sources]


@dataclass(frozen=True)
class Groundwork:
    clock: Clock
    launcher: LauncherClient
    supply: Supply
    provider: Provider


async def lay_groundwork(
    nursery: trio.Nursery, given: Inheritance, sources: IndexSources
) -> Groundwork:
    """Raises SetupError if the trial job fails."""
    settings, catalogue, clock = given.settings, given.catalogue, Clock()
    launcher = LauncherClient(given.launcher)
    usual = Allowance.of(settings, authenticated=False).usual
    supply = Supply(nursery, launcher, Server(DEFAULT), usual.size, settings.idle_seconds)
    await run_trial(supply.base, catalogue.host.python, usual)
    templates = {each.key for each in catalogue.environments.values() if each.key is not None}
    cache = Cache(given.images, launcher, templates, settings.cache_mb, clock)
    provider = Provider(nursery, settings, catalogue, cache, Builder(supply, sources))
    return Groundwork(clock, launcher, supply, provider)


def run_loop(main: Callable[[], Awaitable[None]]) -> None:
    """Raises a SandrunError as itself, not in the group that a nursery wraps around it."""
    try:
        trio.run(main)
    except ExceptionGroup as group:
        if isinstance(group.exceptions[0], SandrunError):
            raise group.exceptions[0] from None
        raise
