"""What every command shares: its usual arguments, its two ways of printing, and how it is stopped."""

import asyncio
import json
import signal
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from drivers.common.errors import InputError

SiteArgument = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]


def print_json(document: object) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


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
