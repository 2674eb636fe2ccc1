"""`sandrun doctor` and `sandrun install-service`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sandrun.cli.serve import SERVICE_CONFIG, config_option
from sandrun.errors import SetupError

if TYPE_CHECKING:
    from sandrun.config import Settings
    from sandrun.service.supervisor import Inheritance

_COLOURS = {"ok": "green", "warn": "yellow", "FAIL": "red"}
_PATH = click.Path(dir_okay=False, resolve_path=True, path_type=Path)


def _show(grade: str, subject: str, text: str) -> None:
    click.echo(f"{click.style(f'{grade:<5}', _COLOURS[grade])} {subject:<12} {text}")


@click.command()
@config_option
def doctor(config: Path | None) -> None:
    """Check this host, and say how to fix what is wrong."""
    from sandrun.config import Settings
    from sandrun.config.loading import load_settings
    from sandrun.sandbox.hierarchy import enter_delegated_scope

    if os.geteuid() == 0:
        with suppress(SetupError):  # a check below meets it again
            enter_delegated_scope()  # first, because it starts this command anew
    from sandrun.service.doctor import examine

    grades = []
    try:
        settings = load_settings(config, os.environ, {})
        _show("ok", "settings", str(config or "the defaults, and variables"))
    except SetupError as error:
        settings, grades = Settings(), ["FAIL"]
        _show("FAIL", "settings", f"{error.message} (the checks below use the defaults)")
    for finding in examine(settings):
        _show(*finding)
        grades.append(finding.grade)
    sys.exit(1 if "FAIL" in grades else _try_a_job(settings))


def _try_a_job(settings: "Settings") -> int:
    from sandrun.service import supervisor
    from sandrun.service.prebuild import prebuild

    def child(given: "Inheritance") -> None:
        try:
            prebuild(given, [], False, print)
        except SetupError as error:
            _show("FAIL", "trial job", error.message)
            os._exit(1)
        _show("ok", "trial job", "ran in a sandbox with every layer")

    try:
        return supervisor.run_errand(settings, child)
    except SetupError as error:
        _show("FAIL", "trial job", error.message)
        return 1


@click.command()
@click.option(
    "--config",
    type=_PATH,
    default=SERVICE_CONFIG,
    show_default=True,
    help="The settings. A file that exists is kept.",
)
@click.option(
    "--unit",
    type=_PATH,
    default="/etc/systemd/system/sandrun.service",
    show_default=True,
    help="Where to write the unit.",
)
def install_service(config: Path, unit: Path) -> None:
    """Write a systemd unit, and a commented file of settings."""
    from sandrun.service.unit import install

    for line in install(unit, config):
        click.echo(line)
    click.echo(f"Start it, now and at every boot: sudo systemctl enable --now {unit.name}")
