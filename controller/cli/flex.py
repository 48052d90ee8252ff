"""`gridkeel flex`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import (
    HtmlOption,
    JsonFlag,
    SiteArgument,
    parse_day,
    print_json,
    print_table,
    print_warnings,
)
from controller.reports.terminal import console, say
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
    html: HtmlOption = None,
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

    local_day = parse_day("--day", day)
    hours = range(0) if called is None else _hours(called)
    if not 2 <= scenarios <= _MAX_SCENARIOS:
        raise InputError(f"--scenarios: {scenarios} is out of range; give 2 to {_MAX_SCENARIOS}")
    if not 0 <= spread <= 1:
        raise InputError(f"--spread: {spread:g} is out of range; give a share from 0 to 1, such as 0.5")
    if seed < 0:
        raise InputError(f"--seed: {seed} is negative; give 0 or more")
    site = unpriced(load_site(site_file))
    engine, warnings = engine_for(site, float(LocalDay(local_day, site.site.timezone).edges_s[0]))
    screen = console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        found = estimate(engine.forecasts, local_day, hours, Scenarios(scenarios, spread, seed), progress.track)
    found = replace(found, warnings=[*warnings, *found.warnings])
    if html:
        report.write_html(found, html)
    if csv:
        report.write_csv(found, csv)
    if as_json:
        print_json(report.document(found))
    else:
        if found.devices:
            summary = report.summary_title(found), report.summary_rows(found)
            for title, (headers, *rows) in [*report.hourly_tables(found).items(), summary]:
                print_table([[header.replace(" ", "\n", 1) for header in headers], *rows], title)
        for line in [*report.notes(found), *(f"Wrote {path}." for path in (html, csv) if path)]:
            say(line)
    print_warnings(found.warnings)


def _hours(text: str) -> range:
    match = re.fullmatch(r"(\d\d?)(?::00)? *[-–] *(\d\d?)(?::00)?", text.strip())
    if match:
        first, end = int(match[1]), int(match[2]) or 24
        if first < end <= 24:
            return range(first, end)
    raise InputError(f'--called: "{text}" is not whole hours within one day; write it as 8-11 or 21:00-24:00')
