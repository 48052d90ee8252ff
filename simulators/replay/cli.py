"""`gridkeel replay`."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, parse_day, print_json
from controller.reports.terminal import console, say, table
from drivers.common.errors import InputError
from drivers.common.tomlfile import suggest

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
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at tcp://HOST:8786.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Run the controller over recorded data, and compare it with no control, rules and perfect foresight."""
    from rich.progress import Progress

    from controller.reports.html import write_text
    from controller.site.model import load_site
    from simulators.replay import report
    from simulators.replay.comparison import TITLES, compare
    from simulators.replay.outcome import USUAL, Strategy

    site, first_day, last_day = load_site(site_file), parse_day("--from", first), parse_day("--to", last)
    if not 0 <= (last_day - first_day).days < _MAX_DAYS:
        raise InputError(f"--to: {last_day} should be --from or up to {_MAX_DAYS} days after it")
    for name in set(strategy or ()) - set(Strategy):
        raise InputError(f'--strategy: "{name}" is not known; {suggest(name, Strategy)}')
    strategies = [known for known in Strategy if known in (strategy or USUAL)]
    html = html or (None if as_json else Path("replay.html"))
    for path in (html, csv):  # better to learn it now than after the run
        if path is not None and not path.is_file():
            write_text(path, "")
            path.unlink()

    screen = console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        bars = {key: progress.add_task(TITLES[key], total=1.0) for key in strategies}
        comparison = compare(
            site,
            first_day,
            last_day,
            strategies,
            lambda key, done: progress.update(bars[key], completed=done),
            scheduler,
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
    for head, *rows in filter(None, (rows_of(comparison) for rows_of in tables)):
        grid = table(*head)
        for row in rows:
            grid.add_row(*row)
        console().print(grid)
    say(report.lead(comparison), style="bold")
    for line in (report.METHOD, *comparison.notes, *(f"Wrote {path}" for path in (html, csv) if path)):
        say(line)
    return None
