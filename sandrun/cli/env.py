"""`sandrun env build`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sandrun.cli.serve import config_option, settings_for_root

if TYPE_CHECKING:
    from sandrun.service.supervisor import Inheritance


@click.group()
def env() -> None:
    """Manage the environments that jobs can ask for."""


@env.command()
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@click.option("--rebuild", is_flag=True, help="Build it again, with the newest packages.")
@config_option
def build(names: tuple[str, ...], rebuild: bool, config: Path | None) -> None:
    """Build templates before a job has to wait for them. Needs root; the service may be running."""
    settings = settings_for_root(config, {})
    from sandrun.service import supervisor

    def child(given: "Inheritance") -> None:
        from sandrun.cli.build_display import BuildDisplay
        from sandrun.service.prebuild import prebuild

        with BuildDisplay() as display:
            prebuild(given, names, rebuild, display.report)

    sys.exit(supervisor.run_errand(settings, child))
