"""`gridkeel report`."""

from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from controller.cli.common import (
    HtmlOption,
    JsonFlag,
    parse_day,
    print_json,
)
from controller.domain.clock import Clock, slot_of
from controller.reports.terminal import say
from drivers.common.errors import InputError

StateDirOption = Annotated[Path | None, typer.Option(metavar="DIR", help="The journal is here, not in site.state_dir.")]
_MAX_DAYS = 1100


def report(
    source: Annotated[
        Path, typer.Argument(metavar="SITE", help="The site file, or a journal file alone.", show_default=False)
    ],
    first: Annotated[str, typer.Option("--from", metavar="DAY", help="The first day, such as 2026-03-01.")],
    last: Annotated[str, typer.Option("--to", metavar="DAY", help="The last day, which is included.")],
    html: HtmlOption = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write every quarter-hour.")] = None,
    state_dir: StateDirOption = None,
    as_json: JsonFlag = False,
    log: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the 1 Hz log, for the TSO.")] = None,
) -> None:
    """Show what was offered, awarded, ordered, delivered and earned, recomputed from the journal."""
    from controller.journal.history import is_journal, open_history, site_journal
    from controller.markets.reserves.contract import Contract
    from controller.reports.delivery import output
    from controller.reports.delivery.build import build_report, in_force
    from controller.reports.delivery.log import write_log
    from controller.site.model import Site, load_site

    first_day, last_day = parse_day("--from", first), parse_day("--to", last)
    if not 0 <= (last_day - first_day).days < _MAX_DAYS:
        raise InputError(f"--to: {last_day} should be --from or up to {_MAX_DAYS} days after it")
    if is_journal(source):
        if state_dir is not None:
            raise InputError(f"--state-dir: {source} is a journal already; leave one of the two out")
        site = Site.model_validate({"site": {"id": "site", "timezone": "UTC"}})
        path = source
        stand_in = "the defaults stand in. Give the site file for its time zone, currency, tolerance and members"
    else:
        site = load_site(source)
        path = site_journal(site, state_dir)
        stand_in = "the site file's stand in"
    output.check_files(html, csv, [source, path], log)

    with open_history(path) as history:
        saved = history.contracts()
        contracts = saved or {0.0: Contract.of(site)}
        after = last_day + timedelta(days=1)
        zone = in_force(contracts, _midnight_s(after, "UTC")).timezone
        period_s = _midnight_s(first_day, zone), _midnight_s(after, zone)
        notes = [] if saved else [f"This journal holds no settings, so {stand_in}."]
        scores, products = history.scores(*period_s), site.reserves.products
        if log:
            rows = write_log(log, sorted({product for _, product in scores}), history.seconds(*period_s))
            notes.append(
                f"The 1 Hz log has {rows} rows. Seconds are logged under a frequency award, and kept for 14 days."
            )
        built = build_report(
            path.stem, history, contracts, period_s, Clock().now(), notes=notes, scores=scores, products=products
        )
    written = [*output.write_files(built, html, csv), *filter(None, [log])]
    if as_json:
        print_json({"from": str(first_day), "to": str(last_day), **built.document.model_dump(mode="json")})
    else:
        output.show(built)
        for file in written:
            say(f"Wrote {file}")


def _midnight_s(day: date, zone: str) -> int:
    return slot_of(datetime.combine(day, time(), ZoneInfo(zone)).timestamp())
