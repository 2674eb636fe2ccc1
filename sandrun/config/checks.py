"""Checks the settings that a type alone doesn't describe. Each raises ValueError."""

import ipaddress
import re
from collections.abc import Callable

from sandrun.hosts import HostPattern
from sandrun.rates import Rate


def _check_network(text: str) -> None:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address or a network") from None


def _check_origin(text: str) -> None:
    if not re.fullmatch(r"\*|[a-z][\w+.-]*://[^/\s*]+/?", text):
        raise ValueError(f"{text!r} is not an origin such as https://example.org")


def _check_url(text: str) -> None:
    if not re.fullmatch(r"https?://[^/\s?#]+[^\s?#]*", text):
        raise ValueError(f"{text!r} is not an address such as https://example.org")


def _check_proxy(text: str) -> None:
    if not re.fullmatch(
        r"http://([^/@\s]*@)?([\w.{}-]+|\[[0-9a-f:]+\])(:[1-5]?\d{1,4}|:6[0-4]\d{3})?/?", text
    ):
        raise ValueError("it is not an address such as http://user:password@example.org:8080")


def _check_nats(text: str) -> None:
    if not re.fullmatch(
        r"(nats|tls)://([\w.-]+|\[[0-9a-f:]+\])(:[1-5]?\d{1,4}|:6[0-5]\d{3})?/?", text
    ):
        raise ValueError("it is not an address such as nats://example.org:4222, or tls://…")


CHECKS: dict[str, Callable[[str], object]] = {
    "nats": _check_nats,
    "public_url": _check_url,
    "hf_endpoint": _check_url,
    "upstream_proxy": _check_proxy,
    "cors_allow_origins": _check_origin,
    "rate_limit_default": Rate.parse,
    "rate_limit_chat": Rate.parse,
    "rate_limit_tasks": Rate.parse,
    "trusted_proxies": _check_network,
    "network_private_allow": _check_network,
    "anonymous_network_allow": HostPattern.parse,
    "authenticated_network_allow": HostPattern.parse,
}
