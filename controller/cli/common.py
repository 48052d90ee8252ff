"""What every command shares: its usual arguments, its ways of printing, and how it is stopped."""

import asyncio
import json
import signal
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.reports.terminal import console, say, table
from drivers.common.errors import InputError

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]
DayOption = Annotated[str, typer.Option("--day", metavar="DAY", help="A local day, such as 2026-03-01.")]
HtmlOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page with plots.")]


def option(metavar: str, description: str) -> Any:
    """One whose default is not worth showing in the help."""
    return typer.Option(metavar=metavar, help=description, show_default=False)


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def print_table(rows: Sequence[Sequence[str]], title: str | None = None, text_columns: int = 1) -> None:
    """The first row holds the headers."""
    grid = table(*rows[0], title=title, text_columns=text_columns)
    for row in rows[1:]:
        grid.add_row(*row)
    console().print(grid)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", style="yellow", stderr=True)


def parse_day(flag: str, text: str) -> date:
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        day = None
    if day is None or not 1971 <= day.year < 3000:
        raise InputError(f'{flag}: "{text}" is not a day; write it as 2021-09-01')
    return day


def on_interrupt(stop: Callable[[], object]) -> None:
    """Have Ctrl-C, a service manager's stop and a closed terminal all end the command in good order."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            asyncio.get_running_loop().add_signal_handler(number, stop)
