"""`gridkeel offer`."""

import time
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from controller.cli.common import (
    DayOption,
    JsonFlag,
    SiteArgument,
    parse_day,
    print_warnings,
)
from controller.reports.terminal import console, figure, say, table
from drivers.common.errors import InputError

if TYPE_CHECKING:
    from controller.wire.outbound import OfferDocument


def offer(
    site_file: SiteArgument,
    day: DayOption,
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="firm or expected, in place of the site's.")
    ] = None,
    cim: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write it as IEC 62325 reserve bids.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a day-ahead offer from the site's initial states, without devices."""
    from controller.reports.html import write_text
    from controller.runtime.offline.offer import offer_for
    from controller.site.model import load_site
    from controller.wire.cim.bids import bid_documents, check_bids

    site = load_site(site_file)
    local_day = parse_day("--day", day)
    if method not in (None, "firm", "expected"):
        raise InputError(f'--method: "{method}" is not known; use firm or expected')
    if method:
        site = site.with_offer(method=method)
    if cim:
        check_bids(site)
    slots, document = offer_for(site, local_day)
    if as_json:
        print(document.to_json().decode())
    else:
        _show(document, site.site.timezone)
    if cim:
        for number, text in enumerate(bid_documents(site, slots, time.time()), start=1):
            path = cim if number == 1 else cim.with_stem(f"{cim.stem}-{number}")  # a document keeps to one CET day
            write_text(path, text.decode())
            say(f"Wrote {path}", stderr=True)
    print_warnings(document.warnings)


def _show(document: "OfferDocument", zone: ZoneInfo) -> None:
    per_mwh = f"{document.currency}/MWh"
    city = zone.key.rpartition("/")[2]
    grid = table(f"\n{city}", "baseline\nkW", "up\nkW", f"from\n{per_mwh}", "down\nkW", f"up to\n{per_mwh}")
    for (_, up_kw, down_kw), alike in groupby(document.slots, lambda s: (s.start.hour, s.up_kw, s.down_kw)):
        slots = list(alike)
        span = f"{slots[0].start.astimezone(zone):%H:%M}–{slots[-1].end.astimezone(zone):%H:%M}"
        up_price = figure(max(s.up_price_per_mwh or 0.0 for s in slots) if up_kw else None, 0)
        down_price = figure(min(s.down_price_per_mwh or 0.0 for s in slots) if down_kw else None, 0)
        baseline_kw = sum(s.baseline_kw for s in slots) / len(slots)
        grid.add_row(span, figure(baseline_kw, 1), figure(up_kw), up_price, figure(down_kw), down_price)
    console().print(grid)
    up_kw = sum(s.up_kw for s in document.slots) / len(document.slots)
    down_kw = sum(s.down_kw for s in document.slots) / len(document.slots)
    say(f"On average {up_kw:.1f} kW up and {down_kw:.1f} kW down, after {document.seconds:.1f} s.")
    say("An up bid is called at its price or above, and a down bid at its price or below.")
    if document.confidence is None:
        caveat = "This is the mean over scenarios in which calls suit the devices. It may not be deliverable."
        say(caveat, style="yellow")
    else:
        calls = f"any calls of up to {document.activation_hours_per_day:g} h each way"
        say(f"It holds for {calls}, with {100 * document.confidence:g} % confidence against forecast error.")
    if document.expected_income is None:
        say("The site has no reserve prices, so it offers as much as it can.")
    else:
        say(f"It is expected to bring {document.expected_income:.2f} {document.currency}.")
    if document.holding_cost is not None:
        say(f"Keeping it at hand adds {document.holding_cost:.2f} {document.currency} to energy and wear.")
    asked = {price for s in document.slots for price in (s.up_capacity_price_per_mw_h, s.down_capacity_price_per_mw_h)}
    if prices := " or ".join(f"{price:.2f}" for price in sorted(filter(None, asked))):
        say(f"The capacity is bid at {prices} {document.currency} per MW and hour.")
