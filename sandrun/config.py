"""The settings, declared once. The table in docs/configuration.md is tested against them."""

import ipaddress
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from sandrun.documents import convert, read_toml
from sandrun.errors import BadRequestError, SetupError, did_you_mean
from sandrun.hosts import HostPattern

PREFIX = "SANDRUN_"
MB = 1024 * 1024
SMALLEST_MEMORY_MB = 8

# Zero never means unlimited, and neither does infinity.
Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
Seconds = Annotated[float, Meta(gt=0, le=1_000_000_000)]
Memory = Annotated[int, Meta(ge=SMALLEST_MEMORY_MB, le=1_000_000_000)]
Text = Annotated[str, Meta(min_length=1)]


def _check_network(text: str) -> None:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address or a network") from None


_CHECKS: dict[str, Callable[[str], object]] = {
    "trusted_proxies": _check_network,
    "network_private_allow": _check_network,
    "anonymous_network_allow": HostPattern.parse,
    "authenticated_network_allow": HostPattern.parse,
}


class Settings(Struct, frozen=True, kw_only=True):
    host: Text = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8443
    state_dir: Text = "/var/lib/sandrun"
    runtime_dir: Text | None = None
    runtime_mb: Count | None = None
    worker_key: Text | None = None
    python: Text | None = None
    first_uid: Annotated[int, Meta(ge=1000, le=2_100_000_000)] = 1_900_000_000

    workers: Annotated[int, Meta(ge=1, le=4096)] | None = None
    queue_length: Count = 1000
    drain_seconds: Seconds = 10

    admin_token: Text | None = None
    trusted_proxies: tuple[str, ...] = ()
    quota_cpu_seconds_per_minute: Seconds = 10
    quota_concurrent_jobs: Count = 2
    quota_jobs_per_hour: Count = 20
    quota_builds_per_hour: Count = 10

    anonymous_timeout: Seconds = 300
    anonymous_memory_mb: Memory = 512
    anonymous_cpu_seconds: Seconds = 10
    anonymous_storage_mb: Count = 100
    authenticated_timeout: Seconds = 3600
    authenticated_memory_mb: Memory = 2048
    authenticated_cpu_seconds: Seconds = 60
    authenticated_storage_mb: Count = 1024

    environments_dir: Text | None = None
    idle_seconds: Seconds = 300
    cache_mb: Count = 10_240
    build_timeout: Seconds = 600
    build_memory_mb: Memory = 2048
    build_cpu_seconds: Seconds = 300
    build_storage_mb: Annotated[int, Meta(ge=16, le=1_000_000)] = 2048
    compile_timeout: Seconds = 120
    compile_memory_mb: Memory = 1024
    compile_cpu_seconds: Seconds = 30
    compile_storage_mb: Count = 512

    anonymous_network_allow: tuple[str, ...] = ()
    authenticated_network_allow: tuple[str, ...] = ("*",)
    network_private_allow: tuple[str, ...] = ()
    network_mb: Count = 100
    gpu_access: Literal["everyone", "authenticated", "nobody"] = "everyone"

    logs_default_format: Literal["text", "json"] = "text"

    def __post_init__(self) -> None:
        for key, check in _CHECKS.items():
            for item in getattr(self, key):
                try:
                    check(item)
                except ValueError as error:
                    raise ValueError(f"setting {key}: {error}") from None

    @property
    def key_path(self) -> Path:
        return Path(self.worker_key) if self.worker_key else Path(self.state_dir, "worker-key.pem")

    @property
    def worker_count(self) -> int:
        return self.workers or 8 * len(os.sched_getaffinity(0))


_LISTS = {key for key, kind in Settings.__annotations__.items() if kind == tuple[str, ...]}


def load_settings(
    file: Path | None, variables: Mapping[str, str], flags: Mapping[str, object]
) -> Settings:
    """Flags beat variables, which beat the file. Raises SetupError, naming the key at fault."""
    given = {key: value for key, value in flags.items() if value is not None}
    try:
        values = (read_toml(file) if file else {}) | _from_variables(variables) | given
        return convert(values, Settings, "setting", from_text=True)
    except BadRequestError as error:
        raise SetupError(error.message) from None


def _from_variables(variables: Mapping[str, str]) -> dict[str, Any]:
    keys = {PREFIX + key.upper(): key for key in Settings.__struct_fields__}
    values: dict[str, Any] = {}
    for name, text in variables.items():
        if not name.startswith(PREFIX):
            continue
        if name not in keys:
            raise SetupError(f"unknown variable {name}{did_you_mean(name, keys)}")
        key = keys[name]
        values[key] = text.replace(",", " ").split() if key in _LISTS else text
    return values
