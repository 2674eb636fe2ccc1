"""`sandrun keys`."""

import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sandrun.cli.remote import json_option, print_json
from sandrun.cli.serve import config_option, settings_for_root
from sandrun.errors import BadRequestError, NotFoundError

if TYPE_CHECKING:
    from sandrun.accounts.keys import Key, Keys


@click.group()
def keys() -> None:
    """Make, list and revoke API keys.

    These need root, and take effect at once if the service is running.
    """


def _open(config: Path | None) -> "Keys":
    settings = settings_for_root(config, {}, "reading the state")
    from sandrun.accounts.keys import Keys
    from sandrun.service.state import open_state

    return Keys(open_state(settings)[0], time.time)


def _described(key: "Key") -> dict[str, Any]:
    expiry = key.expires_at and datetime.fromtimestamp(int(key.expires_at), UTC).isoformat()
    names = {"id": key.id, "name": key.name, "prefix": key.prefix, "owner": key.owner}
    return names | {"state": key.state(time.time()), "expires_at": expiry, "scopes": key.held}


@keys.command()
@click.argument("name")
@click.option("-s", "--scope", "named", multiple=True, help="May be repeated, or hold commas.")
@click.option("--preset", help="A set of scopes.  [default: job_runner, if no scope is given]")
@click.option("--days", type=click.IntRange(1, 36_500), help="Until it expires.  [default: never]")
@json_option
@config_option
def create(
    name: str,
    named: tuple[str, ...],
    preset: str | None,
    days: int | None,
    as_json: bool,
    config: Path | None,
) -> None:
    """Make a key, and print it this once."""
    from sandrun.accounts import scopes
    from sandrun.accounts.keys import DAY
    from sandrun.accounts.principal import ADMIN

    if not (name.strip() and name.isprintable() and len(name) <= 200):
        raise BadRequestError("a key's name has 1 to 200 printable characters")
    listed = " ".join(named).replace(",", " ").split()
    held = scopes.gather(listed, preset if preset or named else "job_runner")
    key, secret = _open(config).mint(ADMIN, name, held, days and time.time() + days * DAY)
    if as_json:
        print_json(_described(key) | {"key": secret})
    else:
        click.echo(f"Key {key.id} has {', '.join(held)}. It isn't shown again:", err=True)
        click.echo(secret)


@keys.command("list")
@json_option
@config_option
def list_keys(as_json: bool, config: Path | None) -> None:
    """List all keys, users' tokens among them."""
    described = [_described(key) for key in _open(config).table.select()]
    if as_json:
        print_json(described)
        return
    for key in described:
        until, held = (key["expires_at"] or "never")[:10], ",".join(key["scopes"])
        name = repr(key["name"])  # a user chose it, and it mustn't steer root's terminal
        click.echo(f"{key['id']}  {key['prefix']}…  {key['state']:<7}  {until:<10}  {name}  {held}")


@keys.command()
@click.argument("which", metavar="ID_OR_NAME")
@config_option
def revoke(which: str, config: Path | None) -> None:
    """Revoke a key."""
    stored = _open(config)
    found = stored.table.select("WHERE id = ? OR (name = ? AND revoked_at IS NULL)", which, which)
    if not found:
        raise NotFoundError(f"there is no key {which}; `sandrun keys list` shows them")
    if len(found) > 1:
        raise BadRequestError(f"{len(found)} keys have that name; give the id")
    stored.revoke(found[0])
    click.echo(f"Revoked {found[0].id}")
