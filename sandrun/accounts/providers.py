"""The identity providers that users sign in with, and what their groups give access to."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from msgspec import Struct

from sandrun.accounts.vault import Vault
from sandrun.errors import BadRequestError, UnavailableError
from sandrun.storage.database import Database
from sandrun.storage.table import Table, new_id

_SAFE_URL = re.compile(
    r"(https://[\w.:\[\]-]+|http://(localhost|127(\.\d+){3}|\[::1\])(:\d+)?)([/?][!-~]*)?", re.ASCII
)


class Provider(Struct, kw_only=True):
    id: str
    name: str
    issuer: str
    client_id: str
    client_secret: str
    """Sealed."""

    scopes: str
    enabled: bool = True
    created_at: float


class AccessMapping(Struct):
    id: str
    idp_id: str
    group_claim: str
    group_value: str
    category_id: str


def is_safe(url: str) -> bool:
    """Whether secrets may travel to it: over HTTPS, or within this host."""
    return _SAFE_URL.fullmatch(url) is not None


class Providers:
    def __init__(self, database: Database, vault: Vault, now: Callable[[], float]) -> None:
        self.table = Table(database, "providers", Provider, "Identity provider")
        self.mappings = Table(database, "access_mappings", AccessMapping, "Access mapping")
        self._vault = vault
        self._now = now

    def add(self, fields: Mapping[str, Any]) -> Provider:
        with self.table.database.durably():
            provider = Provider(id=new_id(), created_at=self._now(), **self._checked(fields))
            return self.table.add(provider)

    def change(self, idp_id: str, fields: Mapping[str, Any]) -> None:
        with self.table.database.durably():
            self.table.update(idp_id, self._checked(fields))

    def _checked(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        if "issuer" in fields and not is_safe(fields["issuer"]):
            raise BadRequestError("issuer must be an https:// address, or http:// on loopback")
        if "openid" not in fields.get("scopes", "openid").split():
            raise BadRequestError("scopes must include openid, and are separated by spaces")
        if (secret := fields.get("client_secret")) is None:
            return dict(fields)
        return {**fields, "client_secret": self._vault.seal("client secret", secret.encode())}

    def enabled(self, idp_id: str) -> Provider:
        if not (provider := self.table.get(idp_id)).enabled:
            raise self.table.missing()
        return provider

    def secret_of(self, provider: Provider) -> str:
        if (secret := self._vault.unseal("client secret", provider.client_secret)) is None:
            raise UnavailableError(
                f"the client secret of {provider.name} was stored under another secret.key; "
                "an admin has to enter it again"
            )
        return secret.decode()
