"""What jobs can ask for on this host."""

from msgspec import Struct
from quart import Response

from sandrun.api.context import services
from sandrun.api.replies import reply
from sandrun.api.routes import PUBLIC, Resource
from sandrun.config import MB
from sandrun.environments.cache import Cache
from sandrun.environments.catalogue import Environment, Toolchain
from sandrun.environments.gpus import GpuModel

resource = Resource("Service", any_origin=True)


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


@resource.route("GET", "/environments", scope=PUBLIC, answer=Environments)
async def environments() -> Response:
    """This host's templates, languages and GPUs."""
    catalogue, cache, uses = services().catalogue, services().cache, services().jobs.uses
    versions, images = await services().versions.get(), cache.images()
    known = catalogue.environments
    disk_usage_mb = round(sum(image.size for image in images) / MB)
    return reply(
        Environments(
            templates=list(known),
            stats=EnvironmentStats(len(known), len(images), uses.total(), disk_usage_mb),
            details=[TemplateInfo.of(each, cache, uses[name]) for name, each in known.items()],
            languages=[LanguageInfo.of(t, versions[n]) for n, t in catalogue.toolchains.items()],
            gpus=[
                gpu.model for gpu in catalogue.gpus if services().settings.gpu_access != "nobody"
            ],
        )
    )
