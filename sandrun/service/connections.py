"""Bounds the open connections: of each address, and of all."""

import os
import resource
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from sandrun.accounts.addresses import Addresses
from sandrun.config import Settings

_MOST = 20_000


class Connections:
    def __init__(self, settings: Settings) -> None:
        self._addresses = Addresses(settings.trusted_proxies)
        self._of_an_address = settings.connections_per_address
        self._open: Counter[str] = Counter()
        self._total = 0

    @contextmanager
    def count(self, stream: trio.SocketStream, *, is_plain: bool) -> Iterator[bool]:
        """Yields whether it is let in. Without TLS, one that isn't is told why."""
        try:
            peer = stream.socket.getpeername()[0]
        except OSError:  # it has gone already
            yield False
            return
        address = self._addresses.of(peer, ())
        if refusal := self._refusal(peer, address):
            if is_plain:
                with suppress(OSError):
                    os.write(stream.socket.fileno(), refusal)
                    os.read(stream.socket.fileno(), 1 << 16)  # or closing would be a reset
            yield False
            return
        self._open[address] += 1
        self._total += 1
        try:
            yield True
        finally:
            self._total -= 1
            self._open[address] -= 1
            if not self._open[address]:
                del self._open[address]

    def _refusal(self, peer: str, address: str) -> bytes | None:
        # Half of the descriptors stay for sandboxes.
        if self._total >= min(_MOST, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2):
            return _answer("503 Service Unavailable", "the service has too many connections")
        if self._open[address] >= (most := self._of_an_address) and not self._addresses.is_proxy(
            peer
        ):
            return _answer("429 Too Many Requests", f"this address has {most} connections already")
        return None


def _answer(status: str, error: str) -> bytes:
    body = f'{{"error":"{error}","retry_after":5}}\n'
    return (
        f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nRetry-After: 5\r\n"
        f"Connection: close\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()
