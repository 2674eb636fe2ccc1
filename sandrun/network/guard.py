"""Keeps callers from reaching, through this service, what only the host is meant to reach."""

import ipaddress
import socket
from collections.abc import Iterable
from functools import partial
from ipaddress import IPv4Address, IPv6Address

import psutil
import trio

from sandrun.errors import ForbiddenError, UnreachableError

Address = IPv4Address | IPv6Address

# Spelled out, because `is_global` differs from one release of Python to the next.
_NOT_PUBLIC = [
    ipaddress.ip_network(network)
    for network in (
        *("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16"),  # this host, and this link
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10"),  # private
        *("192.0.0.0/24", "192.88.99.0/24", "198.18.0.0/15", "224.0.0.0/3"),  # special uses
        *("192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"),  # documentation
        "168.63.129.16/32",  # Azure's agent, which is no public host despite its number
        *("2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20"),  # tunnels, documentation
    )
]
_PUBLIC_V6 = ipaddress.ip_network("2000::/3")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_RESOLVERS = 16
_CONNECT_SECONDS = 10
_ADDRESSES_TRIED = 4


def _unwrapped(address: Address) -> Address:
    """The IPv4 address that an IPv6 one stands for, if it does."""
    if isinstance(address, IPv6Address) and (address.ipv4_mapped or address in _NAT64):
        return IPv4Address(int(address) & 0xFFFFFFFF)
    return address


def own_addresses() -> set[Address]:
    return {
        ipaddress.ip_address(entry.address.partition("%")[0])
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    }


class Guard:
    def __init__(self, private_allow: Iterable[str]) -> None:
        self._listed = [ipaddress.ip_network(network, strict=False) for network in private_allow]
        # A slow name server holds its threads, so they mustn't be those of other work.
        self._resolvers = trio.CapacityLimiter(_RESOLVERS)

    def permits(self, address: Address, own: set[Address]) -> bool:
        address = _unwrapped(address)
        if any(address in network for network in self._listed):
            return True
        if address in own or (address.version == 6 and address not in _PUBLIC_V6):
            return False
        return not any(address in network for network in _NOT_PUBLIC)

    async def resolve(self, host: str) -> list[Address]:
        """Raises ForbiddenError if any of the host's addresses is, or UnreachableError."""
        look_up = partial(socket.getaddrinfo, host, None, type=socket.SOCK_STREAM)
        try:
            found = await trio.to_thread.run_sync(
                look_up, limiter=self._resolvers, abandon_on_cancel=True
            )
        except (OSError, UnicodeError):
            raise UnreachableError("its name can't be resolved") from None
        addresses = [ipaddress.ip_address(entry[4][0]) for entry in found]
        own = own_addresses()
        if not all(self.permits(address, own) for address in addresses):
            raise ForbiddenError("its address is private, or this host's own")
        return addresses

    async def connect(self, host: str, port: int) -> trio.SocketStream:
        """Connects to an address that was checked, so that the name can't change in between."""
        addresses = await self.resolve(host)
        addresses.sort(key=lambda address: address.version)  # many hosts have no IPv6 route
        cause = "it doesn't answer"
        for address in addresses[:_ADDRESSES_TRIED]:
            try:
                with trio.move_on_after(_CONNECT_SECONDS):
                    return await trio.open_tcp_stream(str(address), port)
            except OSError:
                cause = "it takes no connection"
        raise UnreachableError(cause)
