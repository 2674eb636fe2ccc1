"""Lets root administer the service on this host without a token at hand."""

import functools
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sandrun.cli.remote import Command
from sandrun.cli.serve import config_option

if TYPE_CHECKING:
    from sandrun.client.transport import Transport
    from sandrun.config import Settings

_KEY_SECONDS = 86_400


class Admin:
    """Talks to the service with a token, or as root with a key that lasts for one command."""

    def __init__(self, server: str | None, token: str | None, config: Path | None) -> None:
        self._server = server or os.environ.get("SANDRUN_SERVER")
        self._token = token or os.environ.get("SANDRUN_TOKEN")
        self._config = config
        self.is_local = not self._token and os.geteuid() == 0
        self.data: Path | None = None
        """The service's own directory, once root has been given up for it."""

    def call(self, method: str, path: str, /, **fields: object) -> dict[str, Any]:
        body = {name: value for name, value in fields.items() if value is not None}
        return self.transport.document(method, path, json=body or None, timeout=None)

    @functools.cached_property
    def transport(self) -> "Transport":
        from sandrun.client.remote import DEFAULT_SERVER
        from sandrun.client.transport import Transport
        from sandrun.config.loading import load_settings

        if not self.is_local:
            return Transport(self._server or DEFAULT_SERVER, self._token, max_wait=0)
        settings = load_settings(self._config, os.environ, {})
        return Transport(self._server or _address(settings), self._borrow_key(settings), max_wait=0)

    def _borrow_key(self, settings: "Settings") -> str:
        from sandrun.accounts.keys import Keys
        from sandrun.accounts.principal import ADMIN
        from sandrun.service.state import open_state

        database, self.data = open_state(settings)
        keys = Keys(database, time.time)
        key, secret = keys.mint(ADMIN, "a running command", ["admin"], time.time() + _KEY_SECONDS)
        click.get_current_context().call_on_close(lambda: keys.table.remove(key.id))
        return secret


def _address(settings: "Settings") -> str:
    if settings.certfile and settings.public_url:  # the name that the certificate has
        return settings.public_url
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    scheme = "https" if settings.certfile else "http"
    return f"{scheme}://{f'[{host}]' if ':' in host else host}:{settings.port}"


def with_admin(command: Command) -> Command:
    """Adds the options that name a server, and passes the command its `admin`."""

    @click.option("--server", metavar="URL", help="[default: SANDRUN_SERVER, or this host's]")
    @click.option("--token", help="Or SANDRUN_TOKEN. Root needs none on the host.")
    @config_option
    @functools.wraps(command)
    def wrapped(server: str | None, token: str | None, config: Path | None, **rest: Any) -> None:
        command(Admin(server, token, config), **rest)

    return wrapped
