"""`gridkeel settle`: members' bills."""

import re
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    option,
    print_json,
)
from controller.cli.report import StateDirOption
from controller.cli.series import options_of
from controller.domain.clock import Clock
from controller.reports.terminal import console, figure, say, table
from drivers.common.errors import InputError

if TYPE_CHECKING:
    from controller.community.settlement.accounts import Accounts
    from controller.reports.settlement.documents import SettlementDocument
    from controller.site.model import Site
    from controller.site.read_options import ReadOptions

# The reader also suggests remedies that apply only to a single series.
_NOT_HERE = re.compile(r" \(`\w+` in a site file\)|, or choose another column with .*|; for rows without times.*")


def settle(
    site_file: SiteArgument,
    month: Annotated[str | None, option("YYYY-MM", "Settle this month from the daemon's journal.")] = None,
    meters: Annotated[Path | None, option("FILE", "Or settle a file with a column of net kWh per member.")] = None,
    revenue: Annotated[float | None, option("AMOUNT", "The reserve revenue to share, if not the journal's.")] = None,
    out: Annotated[Path | None, option("DIR", "Write each member's statement, the bills and the keys.")] = None,
    html: Annotated[Path | None, option("FILE", "Write all statements as one file, a page each.")] = None,
    csv: Annotated[Path | None, option("FILE", "Write the bills.")] = None,
    keys_csv: Annotated[Path | None, option("FILE", "Write the keys of repartition, for the grid company.")] = None,
    replan: Annotated[bool, typer.Option(help="Whether --month plans its days again for the base case.")] = True,
    state_dir: StateDirOption = None,
    timezone: Annotated[str | None, option("TZ", "The zone of the file's times, if not the site's.")] = None,
    unit: Annotated[str | None, option("TEXT", "The file's unit, if not kWh.")] = None,
    time_column: Annotated[str | None, option("NAME", "The column of times.")] = None,
    date_order: Annotated[str | None, option("dmy|mdy|ymd", "How to read 01/02/2026.")] = None,
    decimal: Annotated[str | None, option(".|,", "The decimal mark, for numbers such as 1,234.")] = None,
    stamps: Annotated[str | None, option("start|end", "Which end of its interval a time marks.")] = None,
    step_minutes: Annotated[float | None, option("N", "How long each row lasts.")] = None,
    where: Annotated[list[str] | None, option("COLUMN=TEXT", "Keep only such rows. May be repeated.")] = None,
    duplicates: Annotated[str | None, option("first|last|mean", "Which row counts when a time repeats.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, option("NAME", "A code page other than Windows-1252.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Work out each member's bill, and share the reserve revenue."""
    from controller.journal.history import open_history, site_journal
    from controller.reports.html import write_text
    from controller.reports.settlement import statements
    from controller.reports.settlement.documents import document_of
    from controller.site.model import load_site

    if (month is None) == (meters is None):
        raise InputError("--month, --meters: give one of the two, such as --month 2026-03")
    if revenue is not None and not abs(revenue) < 1e12:
        raise InputError(f"--revenue: {revenue} is not an amount; write it as 125.40")
    site = load_site(site_file)
    if not site.members:
        raise site.error("members", "is missing; add a [members.ID] table for each member")
    journal = site_journal(site, state_dir)
    taken = {path.resolve() for path in (site_file, journal, meters) if path}
    in_folder = [("--out", out / name) for name in ("bills.csv", "keys.csv", statements.SUMMARY)] if out else []
    for flag, path in [("--html", html), ("--csv", csv), ("--keys-csv", keys_csv), *in_folder]:
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{flag}: {path} is read or written by this command already; choose another name")
        taken.add(path.resolve())

    if meters is not None:
        formats = {"unit": unit, "decimal": decimal, "duplicates": duplicates, "sheet": sheet, "encoding": encoding}
        times = {"timezone": timezone, "time_column": time_column, "date_order": date_order, "stamps": stamps}
        options = options_of(where or [], step_minutes=step_minutes, **formats, **times)
        accounts = _from_meters(site, meters, options, journal, revenue or 0.0)
    else:
        from controller.reports.settlement.month import RecordedMonth

        first_day = _parse_month(month or "")
        with open_history(journal) as history:
            recorded = RecordedMonth(site, history, first_day, Clock().now())
        recorded.before_solving = lambda day: say(f"Planning {day} without reserves", stderr=True)
        accounts = recorded.settle(revenue, replans=replan)

    document = document_of(accounts)
    if out:
        statements.write_folder(out, accounts, document)
    if html:
        write_text(html, statements.statements_html(document, document.members))
    if csv:
        write_text(csv, statements.bills_csv(document))
    if keys_csv:
        write_text(keys_csv, statements.keys_csv(accounts))
    for warning in _warnings(document):
        say(f"warning: {warning}", stderr=True)
    if as_json:
        print_json(document.model_dump(mode="json"))
    else:
        _show(document)
        for path in filter(None, (out, html, csv, keys_csv)):
            say(f"Wrote {path}")


def _parse_month(text: str) -> date:
    if not (match := re.fullmatch(r"(2\d\d\d|19[89]\d)-(0?[1-9]|1[0-2])", text.strip())):
        raise InputError(f'--month: "{text}" is not a month; write it as 2026-03')
    return date(int(match[1]), int(match[2]), 1)


def _from_meters(site: "Site", path: Path, options: "ReadOptions", journal: Path, revenue: float) -> "Accounts":
    from controller.community.settlement.accounts import Reserves, settle_accounts
    from controller.community.settlement.prices import prices_over
    from controller.community.settlement.readings import read_meters
    from controller.journal.history import open_history

    try:
        readings = read_meters(site, path, options)
    except InputError as error:
        raise InputError(_NOT_HERE.sub("", str(error))) from None
    readings.notes[:] = [_NOT_HERE.sub("", note) for note in readings.notes]
    recorded = {}
    if journal.exists():
        with open_history(journal) as history:
            recorded = history.prices(readings.edges_s[0], readings.edges_s[-1])
    return settle_accounts(site, readings, prices_over(site, readings, recorded, may_estimate=False), Reserves(revenue))


def _warnings(document: "SettlementDocument") -> list[str]:
    from controller.reports.settlement import wording

    own = [f"{name}: {wording.missing(bill)}" for name, bill in document.members.items() if bill.missing]
    return own + wording.gaps(document)


def _show(document: "SettlementDocument") -> None:
    from controller.reports.settlement import wording
    from controller.reports.settlement.documents import MONEY

    title = f"{document.site}, {wording.period(document.start, document.end)}, in {document.currency}"
    say(f"{title} (provisional: readings are missing)" if document.is_provisional else title, style="bold")
    keys = [key for key in MONEY if key != "common_bill" or document.common]
    grid = table("member", *(key.replace("_", "\n") for key in keys), "saving")
    for name, bill in document.members.items():
        cells = [figure(getattr(bill, key)) for key in keys]
        grid.add_row(f"{name} (estimated)" if bill.missing else name, *cells, wording.percent(bill.relative_saving))
    grid.add_row("total", *(figure(getattr(document.total, key)) for key in keys), style="bold")
    console().print(grid)
    for label, value in wording.community_rows(document):
        say(f"{label}: {value}")
    for note in ["A positive bill is owed by the member.", *wording.methods(document), *document.notes]:
        say(note)
