"""A report in words and tables, for the terminal and the page alike, and as CSV."""

import csv
import io
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

from controller.cli.common import figure
from controller.reporting.documents import MONEY, Figures, OrderRow, Part, QuarterRow, ReportDocument, Total

_MOST_ROWS = 200  # a day in both directions, also the long one in autumn
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@])")  # some locales split cells at a semicolon


@dataclass(frozen=True, slots=True)
class Sheet:
    title: str
    rows: list[list[str]]
    """The first is the head."""
    text_columns: int = 1
    note: str | None = None


def title(report: ReportDocument) -> str:
    first, last = report.start, report.end - timedelta(seconds=1)
    if first.hour or first.minute or report.end.hour or report.end.minute:
        return f"Delivery of {report.site}, {first:%Y-%m-%d %H:%M} to {report.end:%H:%M}"
    return f"Delivery of {report.site}, {first:%Y-%m-%d}" + (f" to {last:%Y-%m-%d}" * (last.date() != first.date()))


def lead(report: ReportDocument) -> str:
    total = report.total
    if not (report.orders or total.awarded_kw_h or total.offered_kw_h):
        return "Nothing was offered, awarded or ordered in this period."
    text = "Nothing was ordered."
    if total.ordered_kwh or total.quarters_ordered:
        text = (
            f"Delivered {_fine(total.delivered_kwh)} of {_fine(total.ordered_kwh)} kWh ordered; "
            f"{total.quarters_passed} of {total.quarters_ordered} quarter-hours passed."
        )
    if total.gap_s:
        text += f" The meter missed {total.gap_s:.0f} s."
    if total.net_income is None:
        return f"{text} No prices are known."
    rest = ", without what has no price" if total.unpriced else ""
    return f"{text} Net income: {'about ' * bool(total.estimated)}{_fine(total.net_income)} {report.currency}{rest}."


def notes(report: ReportDocument) -> list[str]:
    said = [*report.notes, f"Times are in {report.timezone}, and money is in {report.currency}."]
    if report.total.estimated:
        said.append("≈ marks an estimate: a message had no price, so the one expected in the offer stands in.")
    if report.total.unpriced:
        said.append("“unpriced” and “+ ?” mark amounts for which neither a message nor an offer gave a price.")
    return said


def sheets(report: ReportDocument) -> list[Sheet]:
    """From the whole down to the detail. Those without rows are left out."""
    if not report.orders and all(row.is_idle for row in report.quarters):
        return []
    days = [(str(day), Total.of(list(rows))) for day, rows in groupby(report.quarters, lambda row: row.start.date())]
    totals = _totals([("up", report.up), ("down", report.down), ("both", report.total)])
    every = [
        Sheet("Totals", [list(column) for column in zip(*totals, strict=True)]),
        Sheet("Days", _totals(days if len(days) > 1 else [])),
        _parts("Devices", [*report.devices.items(), *[("other load", report.rest)] * bool(report.devices)]),
        _parts("Members", list(report.members.items())),
        _orders(report),
        _quarters(report),
    ]
    return [sheet for sheet in every if len(sheet.rows) > 1]


def _totals(totals: list[tuple[str, Total]]) -> list[list[str]]:
    head = ["", "offered kW·h", "awarded kW·h", "ordered kWh", "delivered kWh", "gap s", "quarters passed"]
    rows = [[*head, "capacity income", "energy income", "penalties", "net income"]]
    for label, t in totals:
        amounts = figure(t.offered_kw_h, 1), figure(t.awarded_kw_h, 1), _fine(t.ordered_kwh), _fine(t.delivered_kwh)
        passed = f"{t.quarters_passed} of {t.quarters_ordered}"
        net = _amount(t.net_income, bool(t.estimated), bool(t.unpriced))
        rows.append([label, *amounts, _gap(t.gap_s), passed, *_money(t), net])
    return rows


def _parts(name: str, parts: list[tuple[str, Part]]) -> Sheet:
    rows = [["", "up kWh", "down kWh", "share"]]
    for label, part in parts:
        share = "–" if part.share is None else f"{figure(100 * part.share, 0)} %"
        rows.append([printable(label), figure(part.up_kwh, 3), figure(part.down_kwh, 3), share])
    return Sheet(name, rows)


def _orders(report: ReportDocument) -> Sheet:
    head = ["id", "start", "way", "result", "minutes", "kW", "ordered kWh", "delivered kWh", "gap s"]
    rows = [[*head, "full after s", "RMS error kW"]]
    for o in report.orders:
        power = figure(o.power_kw) + f" of {figure(o.requested_kw)}" * (o.status != "accepted")
        minutes = figure((o.end.timestamp() - o.start.timestamp()) / 60, 1)
        energy = figure(o.ordered_kwh, 3), _delivered(o), _gap(o.gap_s)
        quality = figure(o.full_after_s, 0), figure(o.rms_error_kw)
        rows.append([printable(o.id), when(o.start), o.direction.value, o.result, minutes, power, *energy, *quality])
    return Sheet("Orders", rows, 4)


def _quarters(report: ReportDocument) -> Sheet:
    shown, note = [row for row in report.quarters if not row.is_idle], None
    if len(shown) > _MOST_ROWS:
        shown = [row for row in shown if row.result or row.penalties != 0]
        note = "Only quarter-hours with an order or a penalty are listed. --csv writes them all."
    head = ["start", "way", "result", "offered kW", "awarded kW", "ordered kWh", "delivered kWh", "gap s"]
    rows = [[*head, "RMS error kW", "capacity", "energy", "penalties"]]
    for q in shown:
        powers = figure(q.offered_kw), figure(q.awarded_kw)
        call = [figure(q.ordered_kwh, 3), _delivered(q), _gap(q.gap_s), figure(q.rms_error_kw)]
        rows.append(
            [when(q.start), q.direction.value, q.result or "", *powers, *(call if q.result else [""] * 4), *_money(q)]
        )
    return Sheet("Quarter-hours", rows, 3, note)


def when(at: datetime) -> str:
    """With the offset in the hour that comes twice."""
    is_twice = at.replace(fold=0).utcoffset() != at.replace(fold=1).utcoffset()
    return f"{at:%m-%d %H:%M}" + f":{at:%S}" * bool(at.second) + f"{at:%z}" * is_twice


def printable(text: str) -> str:
    """An id is the BSP's text, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _delivered(row: OrderRow | QuarterRow) -> str:
    return "gap" if row.gap_s and row.rms_error_kw is None else figure(row.delivered_kwh, 3)


def _gap(gap_s: float) -> str:
    return figure(gap_s, 0 if gap_s >= 1 else 1) if gap_s else ""


def _fine(value: float) -> str:
    return figure(value, 3 if 0 < abs(value) < 1 else 2)


def _money(row: Figures) -> list[str]:
    return [_amount(getattr(row, key), key in row.estimated, key in row.unpriced) for key in MONEY]


def _amount(amount: float | None, is_estimate: bool, is_unpriced: bool) -> str:
    if amount is None:
        return "unpriced"
    return "≈" * is_estimate + (figure(amount, 3) if amount else "0") + " + ?" * is_unpriced


def csv_text(report: ReportDocument) -> str:
    """One row for each quarter-hour and direction. What is not known is empty."""
    figures = ["offered_kw", "awarded_kw", "requested_kwh", "ordered_kwh", "delivered_kwh", "gap_s", "rms_error_kw"]
    figures += ["full_after_s", *MONEY]
    parts = [*(f"device.{name}_kwh" for name in report.devices), *(f"member.{name}_kwh" for name in report.members)]
    writer = csv.writer(text := io.StringIO())
    writer.writerow(["start", "direction", "result", *figures, "estimated", "unpriced", "orders", *map(_inert, parts)])
    for q in report.quarters:
        numbers = [getattr(q, key) for key in figures]
        words = [_inert(" ".join(words)) for words in (q.estimated, q.unpriced, q.orders)]
        parts_kwh = [*map(q.devices_kwh.get, report.devices), *map(q.members_kwh.get, report.members)]
        writer.writerow([q.start.isoformat(), q.direction.value, q.result, *numbers, *words, *parts_kwh])
    return text.getvalue()


def _inert(text: str) -> str:
    """So that no spreadsheet takes it for a formula."""
    return _FORMULA.sub(r"\1'", text)
