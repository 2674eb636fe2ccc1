"""The classifier alone: nothing here opens a connection."""

from ipaddress import ip_address

import pytest

from sandrun.errors import ForbiddenError
from sandrun.hosts import HostPattern
from sandrun.network import guard
from sandrun.network.guard import Guard

CLOSED = """
    0.0.0.0 127.0.0.1 127.255.0.9 10.1.2.3 172.16.0.1 172.31.255.255 192.168.1.1 169.254.169.254
    100.100.100.200 168.63.129.16 192.0.0.192 198.18.0.1 224.0.0.1 255.255.255.255
    :: ::1 fe80::1 fd00:ec2::254 fec0::1 ff02::1 ::ffff:127.0.0.1 ::ffff:10.0.0.1 ::127.0.0.1
    64:ff9b::7f00:1 64:ff9b:1::1 2002:7f00:1:: 2001::1
"""
OPEN = "8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1 ::ffff:8.8.8.8 64:ff9b::808:808"


@pytest.mark.parametrize("text", [*CLOSED.split(), *OPEN.split()])
def test_only_public_addresses_are_permitted(text):
    assert Guard([]).permits(ip_address(text), set()) == (text in OPEN.split())


def test_hosts_own_public_address_is_refused_in_any_form():
    own = {ip_address("8.8.8.8")}
    assert not any(Guard([]).permits(ip_address(a), own) for a in ("8.8.8.8", "::ffff:8.8.8.8"))
    assert ip_address("127.0.0.1") in guard.own_addresses()


def test_operator_can_list_private_networks():
    listed = Guard(["10.1.0.0/16"])
    assert [listed.permits(ip_address(a), set()) for a in ("10.1.2.3", "10.2.0.1")] == [True, False]


@pytest.mark.parametrize("host", ["localhost", "2130706433", "0x7f.1", "0177.0.0.1", "0"])
async def test_other_spellings_of_loopback_are_refused(host):
    with pytest.raises(ForbiddenError):
        await Guard([]).resolve(host)


async def test_name_with_one_private_address_among_public_ones_is_refused(monkeypatch):
    found = [(0, 0, 0, "", (address, 0)) for address in ("8.8.8.8", "10.0.0.1")]
    monkeypatch.setattr(guard.socket, "getaddrinfo", lambda *_, **__: found)
    with pytest.raises(ForbiddenError):
        await Guard([]).resolve("a.example")


@pytest.mark.parametrize(
    ("pattern", "host", "port", "admitted"),
    [
        ("A.example.", "a.example", 443, True),
        ("a.example", "a.example", 25, False),
        ("a.example", "b.a.example", 80, False),
        ("*.a.example", "c.b.a.example", 80, True),
        ("*.a.example", "a.example", 80, False),
        ("*.a.example", "ba.example", 80, False),
        ("a.example:8080", "a.example", 80, False),
        ("*:*", "a.example", 25, True),
        ("[2001:DB8:0::1]:22", "2001:db8::1", 22, True),
    ],
)
def test_pattern_admits(pattern, host, port, admitted):
    assert HostPattern.parse(pattern).admits(host, port) == admitted


@pytest.mark.parametrize(
    ("asked", "permitted", "within"),
    [
        ("*.b.a.example", "*.a.example", True),
        ("a.example:443", "*", True),
        ("a.example", "a.example:80 *:443", True),
        ("*", "*.a.example", False),
        ("*.a.example", "b.a.example", False),
        ("a.example", "a.example:443", False),
        ("a.example:*", "*", False),
    ],
)
def test_pattern_lies_within_the_operators(asked, permitted, within):
    wider = map(HostPattern.parse, permitted.split())
    assert HostPattern.parse(asked).lies_within(wider) == within
