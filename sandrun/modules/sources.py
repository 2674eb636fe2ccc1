"""Installs modules from git. Git runs in a sandbox, which reaches only the repository's host."""

import re
from pathlib import Path

import trio
from msgspec import Struct
from msgspec.structs import replace

from sandrun.accounts.principal import Principal
from sandrun.documents import convert, decode_text
from sandrun.errors import BadRequestError, SandrunError
from sandrun.formats.manifest import Manifest, Network
from sandrun.formats.tree import clean_path
from sandrun.hosts import HostPattern
from sandrun.jobs.allowance import Allowance
from sandrun.jobs.errands import Errands
from sandrun.modules.definition import Definition
from sandrun.modules.registry import Registry, package_of_archive
from sandrun.network.fetch import port_of, web_address

_CLONE = b"""
command -v git >/dev/null || { echo "this host has no git; install it" >&2; exit 1; }
export GIT_TERMINAL_PROMPT=0 NO_PROXY= no_proxy=
read -r url
git clone -q --bare --depth 1 -- "$url" /tmp/repo 2>/dev/null ||
    git clone -q --bare -- "$url" /tmp/repo || exit 1
number=0
for folder; do
    number=$((number + 1))
    git -C /tmp/repo archive --format=tar.gz "HEAD:$folder" >$number.tgz || rm $number.tgz
done
"""
_CLONE_SECONDS = 300


class Source(Struct):
    repo: str
    modules: list[str] | None = None


class _File(Struct):
    module_sources: list[Source] | None = None


class Outcome(Struct):
    source: str
    folder: str
    definition: Definition | None = None
    changed: bool = False
    error: str | None = None


def read_sources(path: Path) -> list[Source]:
    import yaml  # seldom used

    try:
        fields = yaml.safe_load(decode_text(path.read_bytes(), str(path))) or {}
    except OSError as error:
        raise BadRequestError(f"the service can't read {path}: {error.strerror}") from None
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise BadRequestError(f"{path} is not valid YAML, near line {line}") from None
    sources = isinstance(fields, dict) and fields.get("module_sources")
    if not sources:
        raise BadRequestError(f"{path} has no module_sources")
    return convert({"module_sources": sources}, _File, f"{path.name}:").module_sources or []


def _without_login(text: str) -> str:
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


class Sources:
    def __init__(self, errands: Errands, registry: Registry, allowance: Allowance) -> None:
        self._errands = errands
        self._registry = registry
        self._allowance = replace(allowance, hosts=("*:*",))  # the guard still applies

    async def install(self, principal: Principal, source: Source) -> list[Outcome]:
        """One for each folder. A failure of one doesn't stop the others."""
        outcomes = [
            Outcome(_without_login(source.repo), folder) for folder in source.modules or [""]
        ]
        try:
            archives = await self._fetch(principal, source.repo, [each.folder for each in outcomes])
        except BadRequestError as error:
            return [replace(each, error=_without_login(error.message)) for each in outcomes]
        for outcome, archive in zip(outcomes, archives, strict=True):
            try:
                if archive is None:
                    raise BadRequestError(f"the repository has no folder {outcome.folder}")
                package = await trio.to_thread.run_sync(package_of_archive, archive)
                outcome.changed = self._registry.install(package, outcome.source)
                outcome.definition = package.definition
            except SandrunError as error:
                outcome.error = error.message
        return outcomes

    async def _fetch(
        self, principal: Principal, repository: str, folders: list[str]
    ) -> list[bytes | None]:
        url = web_address(repository)
        host = url.raw_host.decode()
        manifest = Manifest(
            entrypoint="clone.sh",
            args=[clean_path(folder, "the folder") for folder in folders],
            stdin=f"{url}\n",
            timeout=min(_CLONE_SECONDS, self._allowance.ceiling.timeout),
            network=Network([f"{f'[{host}]' if ':' in host else host}:{port_of(url)}"]),
        )
        try:
            HostPattern.parse(manifest.hosts[0])
        except ValueError as error:
            raise BadRequestError(str(error)) from None
        async with self._errands.run(
            principal, manifest, {"clone.sh": _CLONE}, allowance=self._allowance
        ) as job:
            if job.record.status != "completed":
                raise BadRequestError(f"git can't fetch {repository}: {job.last_words}")
            return [job.file(f"{number}.tgz") for number in range(1, len(folders) + 1)]
