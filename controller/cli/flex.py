"""`gridkeel flex`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, parse_day, print_json
from controller.reports.terminal import console, say, table
from drivers.common.errors import InputError

_MAX_SCENARIOS = 200


def flex(
    site_file: SiteArgument,
    day: Annotated[str, typer.Option("--day", metavar="DAY", help="The local day, such as 2026-03-03.")],
    called: Annotated[
        str | None, typer.Option(metavar="FROM-TO", help="Hours that are called one after another, such as 8-11.")
    ] = None,
    scenarios: Annotated[int, typer.Option(help="Hot-water scenarios for the robust form.")] = 5,
    spread: Annotated[float, typer.Option(help="How far a draw may be from its forecast, as a share of it.")] = 0.5,
    seed: Annotated[int, typer.Option(help="Of the scenarios.")] = 0,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page with plots.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write every device and hour.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Estimate each device's up and down flexibility in each hour, against normal operation."""
    from rich.progress import Progress

    from controller.markets.flex.device_day import LocalDay
    from controller.markets.flex.estimate import Scenarios, estimate, unpriced
    from controller.reports import flex as report
    from controller.runtime.offline.start import engine_for
    from controller.site.model import load_site

    on, hours = parse_day("--day", day), range(0) if called is None else _hours(called)
    if not 2 <= scenarios <= _MAX_SCENARIOS:
        raise InputError(f"--scenarios: {scenarios} is out of range; give 2 to {_MAX_SCENARIOS}")
    if not 0 <= spread <= 1:
        raise InputError(f"--spread: {spread:g} is out of range; give a share from 0 to 1, such as 0.5")
    if seed < 0:
        raise InputError(f"--seed: {seed} is negative; give 0 or more")
    site = unpriced(load_site(site_file))
    engine, warnings = engine_for(site, float(LocalDay(on, site.site.timezone).edges_s[0]))
    screen = console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        found = estimate(engine.forecasts, on, hours, Scenarios(scenarios, spread, seed), progress.track)
    found = replace(found, warnings=[*warnings, *found.warnings])
    if html:
        report.write_html(found, html)
    if csv:
        report.write_csv(found, csv)
    if as_json:
        print_json(report.document(found))
    else:
        if found.devices:
            for title, rows in report.hourly_tables(found).items():
                _show(title, rows)
            _show(report.summary_title(found), report.summary_rows(found))
        for line in [*report.notes(found), *(f"Wrote {path}." for path in (html, csv) if path)]:
            say(line)
    for warning in found.warnings:
        say(f"warning: {warning}", style="yellow", stderr=True)


def _hours(text: str) -> range:
    match = re.fullmatch(r"(\d\d?)(?::00)? *[-–] *(\d\d?)(?::00)?", text.strip())
    first, end = (int(match[1]), int(match[2]) or 24) if match else (0, 0)
    if not first < end <= 24:
        raise InputError(f'--called: "{text}" is not whole hours within one day; write it as 8-11 or 21:00-24:00')
    return range(first, end)


def _show(title: str, rows: list[list[str]]) -> None:
    grid = table(*(head.replace(" ", "\n", 1) for head in rows[0]), title=title)
    for row in rows[1:]:
        grid.add_row(*row)
    console().print(grid)
