"""Finds the address that a request comes from."""

import ipaddress
from collections.abc import Iterable, Sequence

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class Addresses:
    def __init__(self, trusted_proxies: Iterable[str]) -> None:
        self._proxies = [ipaddress.ip_network(proxy, strict=False) for proxy in trusted_proxies]

    def is_proxy(self, peer: str) -> bool:
        return self._is_trusted(_address(peer))

    def _is_trusted(self, address: Address) -> bool:
        return any(address in proxy for proxy in self._proxies)

    def of(self, peer: str, forwarded_for: Sequence[str]) -> str:
        """An address or a /64. It goes back along the hops while a trusted proxy named each."""
        address = _address(peer)
        hops = [hop.strip() for header in forwarded_for for hop in header.split(",")]
        while hops and self._is_trusted(address):
            try:
                address = _address(_without_port(hops.pop()))
            except ValueError:
                break
        return _owner(address)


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
