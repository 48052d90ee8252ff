"""What every command shares: its usual arguments, its two ways of printing, and how it is stopped."""

import asyncio
import json
import signal
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from drivers.errors import InputError

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]


def console(*, stderr: bool = False) -> Console:
    """Names and messages come from users' files, so they are never read as markup."""
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def say(text: str, *, style: str | None = None, stderr: bool = False) -> None:
    console(stderr=stderr).print(text, style=style, soft_wrap=True)


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def table(*headers: str, title: str | None = None, text_columns: int = 1) -> Table:
    """The first `text_columns` are aligned left, and the figures after them right."""
    grid = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, collapse_padding=True)
    for index, header in enumerate(headers):
        grid.add_column(header, justify="left" if index < text_columns else "right", overflow="fold")
    return grid


def figure(value: float | None, digits: int = 2) -> str:
    return "–" if value is None else f"{round(value, digits) + 0.0:.{digits}f}"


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
