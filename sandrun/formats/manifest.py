"""What a caller says about a job."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from msgspec import Meta, Struct

from sandrun.config import MB, Count, Memory, Seconds
from sandrun.documents import convert, decode_json
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.hosts import HostPattern

MANIFEST_FILE = "job.json"
MANIFEST_BYTES = 1 * MB
STDIN_BYTES = 10 * MB
_COMMAND_BYTES = 100_000  # the kernel takes no single argument over 128 kB
CASES = 200

Name = Annotated[str, Meta(min_length=1, max_length=1024)]
Arguments = Annotated[list[str], Meta(max_length=10_000)]
Version = (
    Annotated[str, Meta(pattern=r"^[0-9]{1,3}(\.[0-9]{1,3}){0,2}$")]
    | Annotated[float, Meta(ge=0, lt=1000)]
)


class GpuNeeds(Struct, frozen=True, kw_only=True, omit_defaults=True):
    required: bool = False
    device_id: Annotated[int, Meta(ge=0, le=1_000_000)] | None = None
    min_vram_gb: Annotated[float, Meta(ge=0, le=1_000_000)] | None = None
    cuda_version: Version | None = None
    compute_capability: Version | None = None


class Network(Struct, frozen=True):
    allow: Annotated[list[str], Meta(max_length=100)]


class Case(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: Annotated[str, Meta(min_length=1, max_length=200)] | None = None
    stdin: str | None = None
    args: Arguments | None = None
    expected_stdout: str | None = None


class Manifest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    entrypoint: Name | None = None
    interpreter: Name | None = None
    args: Arguments = []
    env: Annotated[dict[str, str], Meta(max_length=1000)] = {}
    stdin: str | None = None
    stdin_file: Name | None = None
    outputs: Annotated[list[Name], Meta(max_length=100)] | None = None
    timeout: Seconds | None = None
    memory_mb: Memory | None = None
    cpu_seconds: Seconds | None = None
    storage_mb: Count | None = None
    environment: Name = "default"
    requirements: Name | None = None
    network: Network | None = None
    gpu: GpuNeeds | None = None
    cases: Annotated[list[Case], Meta(min_length=1, max_length=CASES)] | None = None
    nonce: Name | None = None
    warm: bool = True
    replicas: Annotated[int, Meta(ge=1, le=10)] = 1

    @property
    def hosts(self) -> list[str]:
        return self.network.allow if self.network else []


_PARTS: dict[str, type[Struct]] = {"network": Network, "gpu": GpuNeeds, "cases": Case}


def decode_manifest(data: bytes, name: str) -> Manifest:
    check_manifest_size(len(data), name)
    return manifest_of(decode_json(data, name))


def check_manifest_size(size: int, name: str) -> None:
    if size > MANIFEST_BYTES:
        raise TooLargeError(f"{name} is over the limit of {MANIFEST_BYTES // MB} MB")


def manifest_of(fields: Mapping[str, Any], also: Sequence[str] = ()) -> Manifest:
    """A field that is null counts as not given. `also` are further names to suggest."""
    given = _given(fields, Manifest)
    for field in _PARTS.keys() & given.keys():
        if isinstance(part := given[field], dict):
            given[field] = _part(part, field, field)
        elif isinstance(part, list) and len(part) <= CASES:
            given[field] = [_part(each, field, f"{field}[{n}]") for n, each in enumerate(part)]
    manifest = convert(given, Manifest, "manifest field", also=also)
    if manifest.stdin is not None and manifest.stdin_file is not None:
        raise BadRequestError("give stdin or stdin_file, not both")
    if manifest.cases and manifest.outputs:
        raise BadRequestError("a job with cases keeps no files, so it can't have outputs")
    for args in (manifest.args, *(case.args for case in manifest.cases or () if case.args)):
        _check_command(args, manifest.env)
    for host in manifest.hosts:
        try:
            HostPattern.parse(host)
        except ValueError as error:
            raise BadRequestError(f"manifest field network.allow: {error}") from None
    return manifest


def _given(fields: Mapping[str, Any], kind: type[Struct]) -> dict[str, Any]:
    known = kind.__struct_fields__
    return {key: value for key, value in fields.items() if value is not None or key not in known}


def _part(value: Any, field: str, label: str) -> Any:
    """Checks an object inside the manifest by itself, which gives its errors suggestions too."""
    if isinstance(value, dict):
        value = _given(value, _PARTS[field])
        try:
            convert(value, _PARTS[field], "field")
        except BadRequestError as error:
            raise BadRequestError(f"manifest field {label}: {error.message}") from None
    return value


def _check_command(args: list[str], env: dict[str, str]) -> None:
    for name in env:
        if not name or "=" in name:
            raise BadRequestError(f"manifest field env: {name[:100]!r} can't name a variable")
    words = "".join([*args, *env, *env.values()])
    if "\0" in words:
        raise BadRequestError("args and env can't hold a NUL character")
    if len(words.encode()) > _COMMAND_BYTES:
        raise TooLargeError(
            f"args and env are over the limit of {_COMMAND_BYTES:,} bytes; use stdin or a file"
        )
