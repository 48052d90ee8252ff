"""`gridkeel replay`."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, parse_day, print_json, print_table
from controller.reports.terminal import say
from drivers.common.errors import InputError
from drivers.common.tomlfile import suggest
from simulators.replay.cli_common import SchedulerOption, check_period, check_writable, progress_bars

_MAX_DAYS = 1100


def replay(
    site_file: SiteArgument,
    first: Annotated[str, typer.Option("--from", metavar="DAY", help="The first day, such as 2021-09-01.")],
    last: Annotated[str, typer.Option("--to", metavar="DAY", help="The last day, which is included.")],
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="none, rules, gridkeel, reserves, foresight, hindsight, expected or cooperative. Repeatable.",
        ),
    ] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The report. Default: replay.html, unless --json.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write every quarter-hour.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller over recorded data, and compare it with no control, rules and perfect foresight."""
    from controller.site.model import load_site
    from simulators.replay import report
    from simulators.replay.comparison import TITLES, compare
    from simulators.replay.outcome import DEFAULT_STRATEGIES, Strategy

    site = load_site(site_file)
    first_day, last_day = parse_day("--from", first), parse_day("--to", last)
    check_period(first_day, last_day, _MAX_DAYS)
    for name in set(strategy or ()) - set(Strategy):
        raise InputError(f'--strategy: "{name}" is not known; {suggest(name, Strategy)}')
    strategies = [known for known in Strategy if known in (strategy or DEFAULT_STRATEGIES)]
    html = html or (None if as_json else Path("replay.html"))
    check_writable(html, csv)

    with progress_bars(TITLES[key] for key in strategies) as show:
        comparison = compare(
            site, first_day, last_day, strategies, lambda key, done: show(TITLES[key], done), scheduler
        )
    if html:
        report.write_html(comparison, html)
    if csv:
        report.write_csv(comparison, csv)
    if as_json:
        results = {key.value: result.model_dump(mode="json") for key, result in comparison.results().items()}
        period = {"from": str(first_day), "to": str(last_day), "currency": site.site.currency}
        return print_json({"site": site.site.id, **period, "strategies": results, "notes": comparison.notes})
    tables = report.money_rows, report.service_rows, report.reserve_rows, report.frequency_rows, report.imbalance_rows
    for rows_of in tables:
        if rows := rows_of(comparison):
            print_table(rows)
    say(report.lead(comparison), style="bold")
    for line in (report.METHOD, *comparison.notes, *(f"Wrote {path}" for path in (html, csv) if path)):
        say(line)
    return None
