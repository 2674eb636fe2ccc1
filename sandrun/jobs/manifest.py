"""What a caller says about a job, and the limits that follow from it."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from msgspec import Meta, Struct

from sandrun.config import MB, Count, Memory, Seconds, Settings
from sandrun.documents import convert, decode_json
from sandrun.errors import BadRequestError, TooLargeError
from sandrun.sandbox.plan import Limits

MANIFEST_BYTES = 1 * MB
STDIN_BYTES = 10 * MB
_COMMAND_BYTES = 100_000  # the kernel takes no single argument over 128 kB
_NOT_OFFERED = ("requirements", "network", "gpu", "cases")

Name = Annotated[str, Meta(min_length=1, max_length=1024)]


class Manifest(Struct, frozen=True, kw_only=True, omit_defaults=True):
    entrypoint: Name | None = None
    interpreter: Name | None = None
    args: Annotated[list[str], Meta(max_length=10_000)] = []
    env: Annotated[dict[str, str], Meta(max_length=1000)] = {}
    stdin: str | None = None
    stdin_file: Name | None = None
    outputs: Annotated[list[Name], Meta(max_length=100)] | None = None
    timeout: Seconds | None = None
    memory_mb: Memory | None = None
    cpu_seconds: Seconds | None = None
    storage_mb: Count | None = None
    environment: Name = "default"
    requirements: Any = None
    network: Any = None
    gpu: Any = None
    cases: Any = None
    nonce: Name | None = None
    warm: bool = True


def decode_manifest(data: bytes, name: str) -> Manifest:
    check_manifest_size(len(data), name)
    return manifest_of(decode_json(data, name))


def check_manifest_size(size: int, name: str) -> None:
    if size > MANIFEST_BYTES:
        raise TooLargeError(f"{name} is over the limit of {MANIFEST_BYTES // MB} MB")


def manifest_of(fields: Mapping[str, Any], also: Sequence[str] = ()) -> Manifest:
    """A field that is null counts as not given. `also` are further names to suggest."""
    known = Manifest.__struct_fields__
    given = {key: value for key, value in fields.items() if value is not None or key not in known}
    manifest = convert(given, Manifest, "manifest field", also=also)
    for field in _NOT_OFFERED:
        if field in given:
            raise BadRequestError(f"manifest field {field} is not supported by this version")
    if manifest.stdin is not None and manifest.stdin_file is not None:
        raise BadRequestError("give stdin or stdin_file, not both")
    _check_command(manifest)
    return manifest


def _check_command(manifest: Manifest) -> None:
    for name in manifest.env:
        if not name or "=" in name:
            raise BadRequestError(f"manifest field env: {name[:100]!r} can't name a variable")
    words = "".join([*manifest.args, *manifest.env, *manifest.env.values()])
    if "\0" in words:
        raise BadRequestError("args and env can't hold a NUL character")
    if len(words.encode()) > _COMMAND_BYTES:
        raise TooLargeError(
            f"args and env are over the limit of {_COMMAND_BYTES:,} bytes; use stdin or a file"
        )


class Allowance(Struct, frozen=True):
    """The limits that a kind of caller gets unasked, and the highest that it may ask for."""

    kind: str
    usual: Limits
    ceiling: Limits

    @classmethod
    def of(cls, settings: Settings, *, authenticated: bool) -> "Allowance":
        kind = "authenticated" if authenticated else "anonymous"
        fields = Limits.__struct_fields__
        ceiling = {field: getattr(settings, f"{kind}_{field}") for field in fields}
        usual = {
            field: min(getattr(settings, f"anonymous_{field}"), ceiling[field]) for field in fields
        }
        return cls(kind, Limits(**usual), Limits(**ceiling))

    def limits_for(self, manifest: Manifest) -> Limits:
        limits = {}
        for field in Limits.__struct_fields__:
            asked, most = getattr(manifest, field), getattr(self.ceiling, field)
            if asked is not None and asked > most:
                raise BadRequestError(
                    f"{field} is {asked:.10g}, but {self.kind} jobs may ask for {most:.10g} at most"
                )
            limits[field] = asked or getattr(self.usual, field)
        return Limits(**limits)
