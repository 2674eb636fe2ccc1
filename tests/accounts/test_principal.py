import pytest

from sandrun.accounts.principal import Identifier
from sandrun.config import Settings
from sandrun.errors import UnauthorizedError


@pytest.mark.parametrize(
    ("peer", "forwarded_for", "owner"),
    [
        ("192.0.2.1", [], "192.0.2.1"),
        ("::ffff:192.0.2.1", [], "192.0.2.1"),
        ("2001:db8:1:2:3:4:5:6", [], "2001:db8:1:2::/64"),
        ("fe80::1%eth0", [], "fe80::/64"),
        ("192.0.2.1", ["198.51.100.1"], "192.0.2.1"),
        ("10.0.0.1", ["198.51.100.1"], "198.51.100.1"),
        ("::ffff:10.0.0.1", ["198.51.100.1:443"], "198.51.100.1"),
        ("10.0.0.1", ["[2001:db8::1]:443"], "2001:db8::/64"),
        ("10.0.0.1", ["made up, 203.0.113.1", "198.51.100.1, 10.0.0.2"], "198.51.100.1"),
        ("10.0.0.1", ["198.51.100.1, unknown"], "10.0.0.1"),
    ],
)
def test_owner(peer, forwarded_for, owner):
    identifier = Identifier(Settings(trusted_proxies=("10.0.0.0/8",)))
    assert identifier.identify(peer, forwarded_for, None).owner == owner


@pytest.mark.parametrize("header", ["Bearer", "Bearer ", "Bearer None"])
def test_no_token_is_valid_when_none_is_set(header):
    with pytest.raises(UnauthorizedError):
        Identifier(Settings()).identify("192.0.2.1", [], header)
