"""Resolves a request's address and credential to the one who answers for it."""

import hmac
import ipaddress
from collections.abc import Sequence

from msgspec import Struct

from sandrun.config import Settings
from sandrun.errors import UnauthorizedError

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class Principal(Struct, frozen=True):
    owner: str
    """What quotas and the queue count by: an address, a /64, or `admin`."""

    admin: bool = False


ADMIN = Principal("admin", admin=True)


class Identifier:
    def __init__(self, settings: Settings) -> None:
        self._admin_token = settings.admin_token
        self._proxies = [ipaddress.ip_network(p, strict=False) for p in settings.trusted_proxies]

    def identify(
        self, peer: str, forwarded_for: Sequence[str], authorization: str | None
    ) -> Principal:
        """Raises UnauthorizedError for a wrong token; that never falls back to anonymous."""
        scheme, _, token = (authorization or "").partition(" ")
        if scheme.lower() != "bearer":  # a proxy in front may use Basic for its own ends
            return Principal(_owner(self._origin(_address(peer), forwarded_for)))
        expected = self._admin_token
        if expected is None or not hmac.compare_digest(token.strip().encode(), expected.encode()):
            raise UnauthorizedError("the bearer token is not valid; anonymous jobs need none")
        return ADMIN

    def _origin(self, address: Address, forwarded_for: Sequence[str]) -> Address:
        """Goes back along the hops for as long as each was named by a trusted proxy."""
        hops = [hop.strip() for header in forwarded_for for hop in header.split(",")]
        while hops and any(address in proxy for proxy in self._proxies):
            try:
                address = _address(_without_port(hops.pop()))
            except ValueError:
                break
        return address


def _without_port(hop: str) -> str:
    if hop.startswith("["):
        return hop[1:].partition("]")[0]
    return hop.partition(":")[0] if hop.count(":") == 1 else hop


def _address(text: str) -> Address:
    address = ipaddress.ip_address(text)
    return getattr(address, "ipv4_mapped", None) or address


def _owner(address: Address) -> str:
    if address.version == 4:
        return str(address)
    return str(ipaddress.IPv6Network((int(address), 64), strict=False))
