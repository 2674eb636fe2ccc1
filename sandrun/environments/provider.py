"""Gives a job the packages that it asked for, building what isn't there yet."""

import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from weakref import WeakValueDictionary

import trio
from msgspec import Struct
from msgspec.structs import replace

from sandrun.config import Settings
from sandrun.environments.builder import Builder, Task
from sandrun.environments.cache import Cache
from sandrun.environments.catalogue import Catalogue, Environment, digest_of
from sandrun.environments.definitions import DEFAULT
from sandrun.environments.gpus import Gpu
from sandrun.environments.packages.recipe import Recipe
from sandrun.environments.progress import Progress
from sandrun.errors import SandboxError, SandrunError
from sandrun.sandbox.plan import Limits
from sandrun.sandbox.protocol import Fittings, Server
from sandrun.sandbox.runtime import PACKAGES

log = logging.getLogger(__name__)

_BUILDS_AT_ONCE = 2  # of templates, and as many again of jobs' requirements
_TEMPLATE_SECONDS, _TEMPLATE_MB = 3600, 32 * 1024
_LAYER_VARIABLES = {"pip": {"VIRTUAL_ENV": PACKAGES}, "npm": {}, "gem": {"GEM_HOME": PACKAGES}}
_LAYER_PROGRAMS = {"pip": "bin", "npm": "node_modules/.bin", "gem": "bin"}


class Site(Struct, frozen=True):
    """Where one job runs."""

    environment: Environment
    digest: str
    server: Server
    python: str
    fittings: Fittings | None = None
    """With any, its sandboxes are made to order, and its Python starts afresh."""

    variables: dict[str, str] = {}

    def fitted(self, variables: dict[str, str], **fittings: object) -> "Site":
        """Such a site has no use for its template's fork server."""
        before = self.fittings or Fittings(template=self.server.template)
        return replace(
            self,
            server=Server(DEFAULT),
            fittings=replace(before, **fittings),
            variables=self.environment.runtime.variables | self.variables | variables,
        )

    def with_gpu(self, gpu: Gpu) -> "Site":
        return self.fitted(gpu.variables, gpus=(gpu.model.device_id,))


@dataclass(frozen=True)
class Requester:
    owner: str
    on_progress: Callable[[Progress], None]
    on_cpu: Callable[[float], None] = lambda _: None
    """Is told of further CPU time that went into the requester's own recipe."""

    open_bundle: Callable[[], int] = lambda: os.open(os.devnull, os.O_RDONLY)


class _Build:
    def __init__(self) -> None:
        self.progress = Progress("Waiting for other builds to end\n")
        self.watchers: list[Requester] = []
        self.error: SandrunError | None = None
        self.life = trio.CancelScope()
        self.done = trio.Event()


class Provider:
    def __init__(
        self,
        nursery: trio.Nursery,
        settings: Settings,
        catalogue: Catalogue,
        cache: Cache,
        builder: Builder,
    ) -> None:
        self.cache = cache
        self._nursery = nursery
        self._catalogue = catalogue
        self.plain_sites = {
            name: self._site(environment, None)
            for name, environment in catalogue.environments.items()
            if environment.key is None
        }
        """Of the environments that have no packages, and so are always ready."""

        self._builder = builder
        self._limits = Limits.of(settings, "build")
        self._builds: dict[str, _Build] = {}
        self._places = {kind: trio.Semaphore(_BUILDS_AT_ONCE) for kind in ("template", "packages")}
        self._turns: WeakValueDictionary[str, trio.Lock] = WeakValueDictionary()
        """By owner, so that none can fill all the places."""

    def would_build(self, name: str, recipe: Recipe | None) -> bool:
        """Whether providing this now would start a build."""
        environment, template = self._catalogue.environment(name), None
        if environment.key is not None:
            if (image := self.cache.find(environment.key)) is None:
                return recipe is not None or environment.key not in self._builds
            template = image.name
        if recipe is None:
            return False
        key = self._layer_key(self._site(environment, template), recipe)
        return key not in self._builds and self.cache.find(key) is None

    @asynccontextmanager
    async def provide(
        self, name: str, recipe: Recipe | None, requester: Requester, *, afresh: bool = False
    ) -> AsyncIterator[Site]:
        """Its images stay meanwhile. Raises BuildError, or SandboxError if the host is at fault."""
        environment, template = self._catalogue.environment(name), None
        with ExitStack() as holds:
            if environment.key is not None:
                holds.enter_context(self.cache.hold(environment.key))
                task = self._template_task(environment, environment.key)
                for_all = Requester(f"template {name}", requester.on_progress)
                template = await self._obtain(task, for_all, afresh)
            site = self._site(environment, template)
            if recipe is not None:
                task = self._layer_task(site, recipe)
                holds.enter_context(self.cache.hold(task.key))
                site = _with_layer(site, recipe, await self._obtain(task, requester, afresh))
            yield site

    def _site(self, environment: Environment, template: str | None) -> Site:
        digest = self._catalogue.host.digest
        digest = digest if template is None else digest_of(digest, template)
        server = Server(environment.name, template)
        return Site(environment, digest, server, environment.runtime.python)

    def _template_task(self, environment: Environment, key: str) -> Task:
        preload = " ".join(environment.template.preload)
        seconds = max(_TEMPLATE_SECONDS, self._limits.timeout)
        return Task(
            key=key,
            subject=f"the environment {environment.name}",
            installer="pip",
            limits=Limits(seconds, self._limits.memory_mb, seconds, _TEMPLATE_MB),
            fittings=Fittings(blank="template"),
            variables={"PYTHON": self._catalogue.host.python, "PRELOAD": preload},
            arguments=environment.template.packages,
        )

    def _layer_key(self, site: Site, recipe: Recipe) -> str:
        files = [(file.path, file.sha256) for file in recipe.files]
        indexes = self._builder.index_urls(recipe.installer)
        return digest_of(recipe.installer, files, site.digest, indexes)

    def _layer_task(self, site: Site, recipe: Recipe) -> Task:
        return Task(
            key=self._layer_key(site, recipe),
            subject="the requirements",  # whose file another caller may have named otherwise
            installer=recipe.installer,
            limits=self._limits,
            fittings=Fittings(template=site.server.template, blank="packages"),
            variables={"PYTHON": site.python},
            files=recipe.files,
        )

    async def _obtain(self, task: Task, requester: Requester, afresh: bool) -> str:
        """Returns the image's name. All who want one key at the same time share one build."""
        while afresh or (image := self.cache.find(task.key)) is None:
            afresh = False
            if (build := self._builds.get(task.key)) is None:
                build = self._builds[task.key] = _Build()
                self._nursery.start_soon(self._run, task, build, requester, requester.open_bundle())
            build.watchers.append(requester)
            requester.on_progress(build.progress)
            try:
                await build.done.wait()
            finally:
                build.watchers.remove(requester)
                # A template is worth finishing for the next caller; a job's own list isn't.
                if not build.watchers and task.fittings.blank == "packages":
                    build.life.cancel()
            if build.error is not None:
                raise type(build.error)(build.error.message)
        return image.name

    async def _run(self, task: Task, build: _Build, payer: Requester, bundle: int) -> None:
        paid = 0.0

        def changed() -> None:
            nonlocal paid
            payer.on_cpu(build.progress.cpu_seconds - paid)
            paid = build.progress.cpu_seconds
            for watcher in build.watchers:
                watcher.on_progress(build.progress)

        try:
            with build.life:
                turn = self._turns.setdefault(payer.owner, trio.Lock())
                async with turn, self._places[task.fittings.blank or "packages"]:
                    build.progress.output = f"Installing {task.subject}\n"
                    await self._builder.build(task, bundle, build.progress, changed)
        except SandrunError as error:
            build.error = error
        except Exception:
            log.exception("a build failed")
            build.error = SandboxError("the build went wrong; the service's log has the cause")
        finally:
            os.close(bundle)
            del self._builds[task.key]
            self.cache.note_new_image()
            build.done.set()


def _with_layer(site: Site, recipe: Recipe, image: str) -> Site:
    path = site.environment.runtime.variables["PATH"]
    variables = {"PATH": f"{PACKAGES}/{_LAYER_PROGRAMS[recipe.installer]}:{path}"}
    return replace(
        site.fitted(variables | _LAYER_VARIABLES[recipe.installer], packages=image),
        digest=digest_of(site.digest, image),
        python=f"{PACKAGES}/bin/python3" if recipe.installer == "pip" else site.python,
    )
