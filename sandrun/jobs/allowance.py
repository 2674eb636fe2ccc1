"""What a kind of caller may ask for. Asking for more is refused, never silently cut."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import astuple

from sandrun.config import Settings
from sandrun.environments.gpus import GpuModel
from sandrun.errors import BadRequestError
from sandrun.formats.manifest import GpuNeeds, Manifest
from sandrun.hosts import HostPattern
from sandrun.sandbox.plan import Limits


class Allowance(Struct, frozen=True):
    kind: str
    usual: Limits
    """What a job gets unasked."""

    ceiling: Limits
    hosts: tuple[str, ...]
    gpus: bool
    replicas: bool = False

    @classmethod
    def of(cls, settings: Settings, *, authenticated: bool) -> "Allowance":
        kind = "authenticated" if authenticated else "anonymous"
        ceiling, anonymous = Limits.of(settings, kind), Limits.of(settings, "anonymous")
        usual = Limits(*map(min, astuple(ceiling), astuple(anonymous)))
        hosts = settings.anonymous_network_allow
        hosts += settings.authenticated_network_allow if authenticated else ()
        return cls(kind, usual, ceiling, hosts, settings.gpu_access in ("everyone", kind))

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

    def check_replicas(self, manifest: Manifest) -> None:
        if manifest.replicas > 1 and not self.replicas:
            raise BadRequestError("replicas takes a pool's gateway, and a credential")

    def check_network(self, manifest: Manifest) -> None:
        for host in manifest.hosts:
            if not HostPattern.parse(host).lies_within(map(HostPattern.parse, self.hosts)):
                permitted = f"only {', '.join(self.hosts)}" if self.hosts else "no network"
                raise BadRequestError(
                    f"network.allow has {host}, but {self.kind} jobs may ask for {permitted}"
                )

    def gpu_for(self, manifest: Manifest, gpus: Sequence[GpuModel]) -> GpuNeeds | None:
        """The needs to wait with, or None to run without a GPU."""
        if (needs := manifest.gpu) is None:
            return None
        shortfalls = {gpu: gpu.shortfall(needs) for gpu in gpus}
        if self.gpus and None in shortfalls.values():
            return needs
        if not needs.required:
            return None
        if not gpus:
            raise BadRequestError("gpu is required, but this host offers no GPU")
        if not self.gpus:
            raise BadRequestError(f"gpu is required, but {self.kind} jobs get no GPU here")
        reasons = (f"GPU {gpu.device_id} ({gpu.name}) {why}" for gpu, why in shortfalls.items())
        raise BadRequestError(f"gpu is required, but no GPU fits: {'; '.join(reasons)}")
