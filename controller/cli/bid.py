"""`gridkeel bid`."""

import math
import time
from typing import Annotated

import typer

from controller.cli.common import (
    DayOption,
    HtmlOption,
    JsonFlag,
    SiteArgument,
    parse_day,
    print_table,
    print_warnings,
)
from controller.reports.terminal import say
from drivers.common.errors import InputError


def bid(
    site_file: SiteArgument,
    day: DayOption,
    window: Annotated[
        str, typer.Option(metavar="FROM-TO", help="When flexibility is wanted, in local time, such as 11:00-13:00.")
    ],
    tolerance_kwh: Annotated[
        float, typer.Option(metavar="KWH", help="How far the meter may leave the baseline in each other hour.")
    ] = 1.0,
    html: HtmlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a bid curve for a local flexibility market from the site's initial states, without devices."""
    from controller.domain.plan import PlanError
    from controller.markets.local.curve import make_curve
    from controller.reports import curve as report
    from controller.reports.html import write_page
    from controller.reports.messages import curve_document
    from controller.runtime.offline.curve import parse_window, request_for_day
    from controller.runtime.offline.start import engine_for
    from controller.site.model import load_site

    site = load_site(site_file)
    local_day = parse_day("--day", day)
    if not (math.isfinite(tolerance_kwh) and tolerance_kwh >= 0):
        raise InputError(f"--tolerance-kwh: {tolerance_kwh:g} is not an energy; give 0 or more")
    window_s = parse_window(window, local_day, site.site.timezone)
    engine, warnings = engine_for(site, window_s[0])
    began_s = time.perf_counter()
    request = request_for_day(engine, local_day, window_s, tolerance_kwh)
    try:
        curve = make_curve(request)
    except PlanError as error:
        raise site.error("control.solve_limit_s", f"no baseline was found, since {error}; raise it") from None
    document = curve_document(site, request, curve, warnings, time.perf_counter() - began_s)
    if html:
        write_page(html, *report.page(site, request, curve, document))
    if as_json:
        print(document.to_json().decode())
    else:
        if curve.points:
            print_table(report.rows(document))
        say("\n".join([report.lead(site, document), *report.notes(document)]))
    if html:
        say(f"Wrote {html}", stderr=True)
    print_warnings(document.warnings)
