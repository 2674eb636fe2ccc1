"""Patterns of hosts: `example.org`, `*.example.org` or `*`, each with an optional `:port`."""

import ipaddress
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

from msgspec import Struct

WEB_PORTS = frozenset([80, 443])

_PATTERN = re.compile(
    r"(?P<host>\*|(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?|\[[0-9a-f:.]+\])"
    r"(:(?P<port>\*|[0-9]{1,5}))?"
)


def normal_host(host: str) -> str:
    host = host.lower().strip("[]").removesuffix(".")
    with suppress(ValueError):
        return str(ipaddress.ip_address(host))
    return host


class HostPattern(Struct, frozen=True):
    host: str
    ports: frozenset[int] | None
    """None for any."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError."""
        found = _PATTERN.fullmatch(text.lower()) if len(text) < 270 else None
        port = found and found["port"]
        if not found or (port and port != "*" and not 0 < int(port) < 65536):
            raise ValueError(
                f"{text[:100]!r} is not a host; write example.org, *.example.org or "
                "example.org:8080, in ASCII and without a scheme or a path"
            )
        ports = None if port == "*" else frozenset([int(port)]) if port else WEB_PORTS
        return cls(normal_host(found["host"]), ports)

    def _takes(self, host: str) -> bool:
        """`host` may be a pattern's, too."""
        return host == self.host or (self.host.startswith("*") and host.endswith(self.host[1:]))

    def admits(self, host: str, port: int) -> bool:
        return self._takes(host) and (self.ports is None or port in self.ports)

    def lies_within(self, permitted: Iterable["HostPattern"]) -> bool:
        wider = [pattern for pattern in permitted if pattern._takes(self.host)]
        if self.ports is None:
            return any(pattern.ports is None for pattern in wider)
        return all(any(p.admits(self.host, port) for p in wider) for port in self.ports)
