"""Tells systemd how the service is, as sd_notify(3) does. Elsewhere it does nothing."""

import logging
import os
import socket

from sandrun.sandbox.protocol import State

log = logging.getLogger(__name__)

_NOTICES: dict[State, bytes] = {
    "ready": b"READY=1",
    "alive": b"WATCHDOG=1",
    "stopping": b"STOPPING=1",
}


def notify(state: State) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    abstract = address.startswith("@")
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(1)
            sender.sendto(_NOTICES[state], "\0" + address[1:] if abstract else address)
    except OSError as error:
        log.warning("cannot tell systemd that the service is %s: %s", state, error)


def heartbeat_seconds() -> float | None:
    """How often the watchdog is to hear of the service, if there is one."""
    microseconds = int(os.environ.get("WATCHDOG_USEC") or 0)
    return microseconds / 1e6 / 3 if microseconds else None
