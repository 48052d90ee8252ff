"""The `gridkeel` command. A subcommand imports what it needs as it runs, which keeps the daemon small."""

import os
import sys
from collections.abc import Callable
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from controller.cli import (
    backup,
    bid,
    coordinate,
    flex,
    offer,
    plan,
    probe,
    profiles,
    report,
    run,
    schema,
    series,
    settle,
    site,
)
from controller.reports.terminal import say
from drivers.common.errors import InputError


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"gridkeel {version('gridkeel')}")
        raise typer.Exit


def _root(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")] = False,
) -> None:
    """Keeps a site's bill low, sells its flexibility as grid reserves, and proves delivery from the meter."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    commands: list[Callable[..., None]] = [
        site.init,
        site.check,
        probe.probe,
        profiles.profiles,
        run.run,
        plan.plan,
        offer.offer,
        flex.flex,
        bid.bid,
        report.report,
        settle.settle,
        backup.backup,
        coordinate.coordinate,
        series.series,
        schema.schema,
    ]
    for entry in entry_points(group="gridkeel.commands"):  # so that the controller never imports the simulators
        commands += entry.load()
    for command in commands:
        app.command()(command)
    return app


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # our arrays are small, and idle threads cost memory
    try:
        build_app()(prog_name="gridkeel")
    except InputError as error:
        say(f"error: {error}", stderr=True)
        sys.exit(2)
    except ImportError:
        from controller.planning.self_check import solver_fault

        if (fault := solver_fault()) is None:
            raise
        say(f"error: {fault}", stderr=True)
        sys.exit(2)
