"""What callers are told of a host's templates, languages and GPUs."""

from collections import Counter
from collections.abc import Mapping

from msgspec import Struct

from sandrun.config import MB
from sandrun.environments.cache import Cache
from sandrun.environments.catalogue import Catalogue, Environment
from sandrun.environments.gpus import GpuModel
from sandrun.environments.menu import Toolchain


class EnvironmentStats(Struct):
    total_templates: int
    cached_environments: int
    total_uses: int
    disk_usage_mb: int


class TemplateInfo(Struct):
    name: str
    description: str
    packages: tuple[str, ...]
    built: bool
    size_mb: int
    uses: int

    @classmethod
    def of(cls, environment: Environment, cache: Cache, uses: int) -> "TemplateInfo":
        template = environment.template
        image = None if environment.key is None else cache.find(environment.key)
        built = environment.key is None or image is not None
        size_mb = round(image.size / MB) if image else 0
        return cls(environment.name, template.description, template.packages, built, size_mb, uses)


class LanguageInfo(Struct):
    name: str
    aliases: tuple[str, ...]
    version: str | None
    compiled: bool
    extensions: tuple[str, ...]
    main: str

    @classmethod
    def of(cls, toolchain: Toolchain, version: str | None) -> "LanguageInfo":
        own, compiled = toolchain.language, toolchain.language.compile is not None
        return cls(toolchain.name, own.aliases, version, compiled, own.extensions, own.main)


class Environments(Struct):
    templates: list[str]
    stats: EnvironmentStats
    details: list[TemplateInfo]
    languages: list[LanguageInfo]
    gpus: list[GpuModel]


def describe(
    catalogue: Catalogue,
    cache: Cache,
    versions: Mapping[str, str | None],
    uses: Counter[str],
    offers_gpus: bool,
) -> Environments:
    known, images = catalogue.environments, cache.images()
    disk_usage_mb = round(sum(image.size for image in images) / MB)
    return Environments(
        templates=list(known),
        stats=EnvironmentStats(len(known), len(images), uses.total(), disk_usage_mb),
        details=[TemplateInfo.of(each, cache, uses[name]) for name, each in known.items()],
        languages=[LanguageInfo.of(t, versions[name]) for name, t in catalogue.toolchains.items()],
        gpus=catalogue.gpu_models if offers_gpus else [],
    )
