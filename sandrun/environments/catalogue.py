"""All that this host offers to jobs. The root process works it out once, at start-up."""

import hashlib
import json
from collections.abc import Mapping

import uv
from msgspec import Struct

from sandrun.config import Settings
from sandrun.environments.definitions import DEFAULT, Language, Template, load_definitions
from sandrun.environments.engine import find_engine
from sandrun.environments.gpus import Gpu, discover_gpus
from sandrun.environments.host import THREAD_COUNTS, Host, probe_host
from sandrun.errors import BadRequestError, did_you_mean
from sandrun.sandbox.runtime import TEMPLATE, Runtime

PYTHON = "python3"
SHELLS = ("bash", "sh")
UV = "/opt/sandrun/uv"

# An interpreter or its libraries read these as they start, which a fork server has done already.
_READ_AT_START = (
    *("PYTHON", "LC_", "LANG", "LD_", "MALLOC_", "GLIBC_", "TZ", "HOME"),
    *THREAD_COUNTS,
)
_READ_BY_PACKAGES = ("OMP_", "OPENBLAS_", "MKL_", "NPY_", "NUMPY_", "XDG_", "TMPDIR")


def digest_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


class Environment(Struct, frozen=True):
    name: str
    template: Template
    runtime: Runtime
    key: str | None
    """Of its image, if it has packages."""

    def can_fork(self, variables: Mapping[str, str]) -> bool:
        """Whether a warm interpreter behaves like one that was started with these variables."""
        read = _READ_AT_START + self.template.read_at_import
        read += _READ_BY_PACKAGES if self.key else ()
        return not any(
            name.startswith(read) and self.runtime.variables.get(name) != value
            for name, value in variables.items()
        )


class Toolchain(Struct, frozen=True):
    name: str
    language: Language
    program: str
    """The path of its interpreter or compiler."""


class Catalogue:
    def __init__(self, settings: Settings) -> None:
        """Raises SetupError."""
        templates, self._languages = load_definitions(settings.environments_dir)
        self.host = probe_host(settings.python)
        self.gpus: list[Gpu] = discover_gpus()
        self.engine = find_engine(settings.llama_server)
        self.environments = {
            name: _environment(name, template, self.host) for name, template in templates.items()
        }
        self.toolchains: dict[str, Toolchain] = {}
        for name, language in self._languages.items():
            program = self.host.python if name == PYTHON else self.host.find(language.programs)
            if program is not None:
                self.toolchains[name] = Toolchain(name, language, program)
        self.spellings = {
            spelling.lower(): toolchain
            for toolchain in self.toolchains.values()
            for spelling in (*toolchain.language.aliases, toolchain.name)
        }

    def environment(self, name: str) -> Environment:
        if name not in self.environments:
            raise BadRequestError(
                f"there is no environment {name} here; this host has "
                f"{', '.join(self.environments)}{did_you_mean(name, self.environments)}"
            )
        return self.environments[name]

    def toolchain(self, name: str) -> Toolchain:
        if name.lower() not in self.spellings:
            raise BadRequestError(
                f"interpreter {name} is not available; this host has {', '.join(self.toolchains)}"
            )
        return self.spellings[name.lower()]

    def language_of(self, path: str) -> str | None:
        """By extension, whether or not the host has it. The operator's languages go first."""
        for name, language in reversed(self._languages.items()):
            if path.lower().endswith(language.extensions):
                return name
        return None

    @property
    def usual_entrypoints(self) -> list[str]:
        return list(dict.fromkeys(language.main for language in self._languages.values()))


def _environment(name: str, template: Template, host: Host) -> Environment:
    # Builds run in the default environment's sandboxes.
    paths = host.paths | ({UV: uv.find_uv_bin()} if name == DEFAULT else {})
    if not template.packages:
        runtime = Runtime(host.python, paths, host.variables, template.preload)
        return Environment(name, template, runtime, None)
    path = f"{TEMPLATE}/bin:{host.variables['PATH']}"
    variables = host.variables | {"PATH": path, "VIRTUAL_ENV": TEMPLATE}
    runtime = Runtime(f"{TEMPLATE}/bin/python3", paths, variables, template.preload)
    key = digest_of("template", template.packages, host.python, host.python_series)
    return Environment(name, template, runtime, key)
