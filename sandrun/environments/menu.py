"""What jobs can ask for by name: of one host, or of a pool's workers together."""

from collections.abc import Iterable, Mapping

from msgspec import Struct

from sandrun.environments.definitions import Language
from sandrun.environments.gpus import GpuModel
from sandrun.errors import BadRequestError, did_you_mean


class Toolchain(Struct, frozen=True):
    name: str
    language: Language
    program: str
    """The path of its interpreter or compiler."""


class Menu:
    def __init__(
        self,
        place: str,
        languages: Mapping[str, Language],
        programs: Mapping[str, str],
        templates: Iterable[str],
        gpu_models: Iterable[GpuModel],
    ) -> None:
        """Of the `languages` that are known, only those with `programs` can be run."""
        self.place = place
        self.languages = dict(languages)
        self.templates = list(templates)
        self.gpu_models = list(gpu_models)
        self.toolchains = {
            name: Toolchain(name, languages[name], program) for name, program in programs.items()
        }
        self.spellings = {
            spelling.lower(): toolchain
            for toolchain in self.toolchains.values()
            for spelling in (*toolchain.language.aliases, toolchain.name)
        }

    def check_environment(self, name: str) -> None:
        if name not in self.templates:
            raise BadRequestError(
                f"there is no environment {name} here; {self.place} has "
                f"{', '.join(self.templates)}{did_you_mean(name, self.templates)}"
            )

    def toolchain(self, name: str) -> Toolchain:
        if name.lower() not in self.spellings:
            known = ", ".join(self.toolchains)
            raise BadRequestError(f"interpreter {name} is not available; {self.place} has {known}")
        return self.spellings[name.lower()]

    def language_of(self, path: str) -> str | None:
        """By extension, whether or not the host has it. The operator's languages go first."""
        for name, language in reversed(self.languages.items()):
            if path.lower().endswith(language.extensions):
                return name
        return None

    @property
    def usual_entrypoints(self) -> list[str]:
        return list(dict.fromkeys(language.main for language in self.languages.values()))
