"""Runs one installer in a sandbox, and keeps the image that it filled."""

import codecs
import hashlib
from collections.abc import Callable, Mapping
from importlib import resources

import trio
from msgspec import Struct
from msgspec.structs import replace

from sandrun.environments.catalogue import UV
from sandrun.environments.packages.indexes import Index, Sources
from sandrun.environments.packages.recipe import Installer
from sandrun.environments.progress import OUTPUT_CHARACTERS, Progress
from sandrun.environments.versions import ask
from sandrun.errors import BuildError
from sandrun.formats.entry import Entry
from sandrun.sandbox.plan import Ending, Limits, Plan, Stream
from sandrun.sandbox.protocol import Fittings
from sandrun.sandbox.runtime import GATE, PACKAGES, TEMPLATE
from sandrun.sandbox.supply import Supply

_LAST_LINES, _LAST_CHARACTERS = 15, 1500
_SCRIPTS = {"template": "uv template", "pip": "uv pip", "npm": "npm", "gem": "gem"}
# How each tool is asked for the index that it has built in. A sandbox has no configuration.
_BUILT_IN = {
    "npm": ["/usr/bin/env", "npm", "config", "get", "registry"],
    "gem": ["/usr/bin/env", "ruby", "-e", "puts Gem.default_sources.first"],
}


class Task(Struct, frozen=True, kw_only=True):
    key: str
    subject: str
    """What messages call it."""

    installer: Installer
    limits: Limits
    """`storage_mb` is the image's size."""

    fittings: Fittings
    variables: dict[str, str]
    arguments: tuple[str, ...] = ()
    files: list[Entry] = []


class Builder:
    def __init__(self, supply: Supply, sources: Mapping[Installer, Sources]) -> None:
        self._supply = supply
        self._sources = dict(sources)
        self._index_urls = {
            installer: [(index.scope, index.url) for index in each.indexes]
            for installer, each in sources.items()
        }

    def index_urls(self, installer: Installer) -> list[tuple[str, str]]:
        """As configured, and without credentials."""
        return self._index_urls[installer]

    async def build(
        self, task: Task, bundle: int, progress: Progress, changed: Callable[[], None]
    ) -> None:
        """Raises BuildError, or SandboxError if the host is at fault. Neither leaves anything.

        `changed` is called a few times a second, when `progress` is up to date.
        """
        # Imported here, so that a service which installs nothing never loads an HTTP client.
        from sandrun.environments.packages.mirror import Mirror, Traffic
        from sandrun.environments.packages.pypi import PythonMirror

        listing, decoder = hashlib.sha256(), codecs.getincrementaldecoder("utf-8")("replace")

        def tell(text: str) -> None:
            progress.output = (progress.output + text)[-OUTPUT_CHARACTERS:]

        def on_output(stream: Stream, data: bytes) -> None:
            if stream == "stdout":
                listing.update(data)
            else:
                tell(decoder.decode(data))

        def on_cpu(total: float) -> None:
            progress.cpu_seconds = total
            progress.downloaded_bytes = traffic.received
            progress.expected_bytes = max(traffic.announced, traffic.received)
            changed()

        sources = await self._complete_sources(task.installer)
        traffic = Traffic(2 * task.limits.storage_mb, tell)
        mirror = (
            PythonMirror(sources, traffic)
            if task.installer == "pip"
            else Mirror(task.installer, sources, traffic)
        )
        fittings = replace(task.fittings, blank_mb=task.limits.storage_mb)
        size = replace(task.limits.size, storage_mb=task.limits.memory_mb)
        async with self._supply.take(self._supply.base.server, size, fittings) as sandbox:
            plan = _plan(task)
            ending = await sandbox.run(plan, bundle, task.limits, on_output, on_cpu, mirror.serve)
            if not ending.succeeded:
                raise BuildError(_explain(task, ending, progress.output))
            with trio.CancelScope(shield=True):
                await sandbox.publish(f"{task.key}-{listing.hexdigest()}")

    async def _complete_sources(self, installer: Installer) -> Sources:
        sources = self._sources[installer]
        if not all(index.url for index in sources.indexes):
            url = await self._built_in(installer)
            indexes = [i if i.url else Index(url, scope=i.scope) for i in sources.indexes]
            sources = self._sources[installer] = replace(sources, indexes=indexes)
        return sources

    async def _built_in(self, installer: Installer) -> str:
        if installer == "pip":
            from pip._internal.models.index import PyPI

            return PyPI.simple_url
        url = (await ask(self._supply, _BUILT_IN[installer], "stdout")).strip()
        if not url.startswith(("http:", "https:")):
            raise BuildError(
                f"This host has no {_BUILT_IN[installer][1]} to install packages with."
            )
        return url


def _plan(task: Task) -> Plan:
    is_template = task.fittings.blank == "template"
    folder = resources.files("sandrun.environments") / "installers"
    names = [*_SCRIPTS["template" if is_template else task.installer].split(), "frame"]
    script = "".join((folder / f"{name}.sh").read_text() for name in names)
    given = {"TARGET": TEMPLATE if is_template else PACKAGES, "INDEX": GATE, "UV": UV}
    command = ["/bin/sh", "-ec", script, "install", *task.arguments]
    return Plan(command, task.variables | given, entries=task.files)


def _explain(task: Task, ending: Ending, output: str) -> str:
    limit = task.limits.reached(ending.termination)
    if "No space left on device" in output or "ENOSPC" in output:
        limit = f"its limit of {task.limits.storage_mb} MB of files"
    if limit:
        return f"Installing {task.subject} was stopped at {limit}."
    lines = output.strip().splitlines()[1:]  # the first is the provider's heading
    last_words = "\n".join(lines[-_LAST_LINES:])[-_LAST_CHARACTERS:]
    return f"Installing {task.subject} failed:\n{last_words}"
