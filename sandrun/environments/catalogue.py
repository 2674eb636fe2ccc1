"""All that this host offers to jobs. The root process works it out once, at start-up."""

import hashlib
import json
from collections.abc import Mapping

import uv
from msgspec import Struct

from sandrun.config import Settings
from sandrun.environments.definitions import DEFAULT, Template, load_definitions
from sandrun.environments.engine import find_engine
from sandrun.environments.gpus import Gpu, discover_gpus
from sandrun.environments.host import THREAD_COUNTS, Host, probe_host
from sandrun.environments.menu import Menu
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


class Catalogue(Menu):
    def __init__(self, settings: Settings) -> None:
        """Raises SetupError."""
        templates, languages = load_definitions(settings.environments_dir)
        self.host = host = probe_host(settings.python)
        self.gpus: list[Gpu] = discover_gpus()
        self.engine = find_engine(settings.llama_server)
        self.environments = {
            name: _environment(name, template, host) for name, template in templates.items()
        }
        programs = {
            name: program
            for name, language in languages.items()
            if (program := host.python if name == PYTHON else host.find(language.programs))
        }
        models = [gpu.model for gpu in self.gpus]
        super().__init__("this host", languages, programs, templates, models)

    def environment(self, name: str) -> Environment:
        self.check_environment(name)
        return self.environments[name]


def _environment(name: str, template: Template, host: Host) -> Environment:
    # Builds run in the default environment's sandboxes.
    paths = host.paths | ({UV: uv.find_uv_bin()} if name == DEFAULT else {})
    if not template.packages:
        runtime = Runtime(host.python, paths, host.variables, template.preload, template.warm_up)
        return Environment(name, template, runtime, None)
    path = f"{TEMPLATE}/bin:{host.variables['PATH']}"
    variables = host.variables | {"PATH": path, "VIRTUAL_ENV": TEMPLATE}
    runtime = Runtime(
        f"{TEMPLATE}/bin/python3", paths, variables, template.preload, template.warm_up
    )
    key = digest_of("template", template.packages, host.python, host.python_series)
    return Environment(name, template, runtime, key)
