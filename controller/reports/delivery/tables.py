"""A report in words and tables, for the terminal and the page alike."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import groupby

from controller.reports.delivery.documents import (
    MONEY,
    Figures,
    OrderRow,
    Part,
    ProductFigures,
    QuarterRow,
    ReportDocument,
    Total,
)
from controller.reports.terminal import figure

_MAX_ROWS = 200  # a day in both directions, also the long one in autumn


@dataclass(frozen=True, slots=True)
class TextTable:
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
    total, frequency = report.total, report.frequency.total
    has_mfrr = bool(report.orders or total.awarded_kw_h or total.offered_kw_h)
    if not (has_mfrr or report.frequency.lots):
        return "Nothing was offered, awarded or ordered in this period."
    said = []
    if total.ordered_kwh or total.quarters_ordered:
        said.append(
            f"Delivered {_fine(total.delivered_kwh)} of {_fine(total.ordered_kwh)} kWh ordered; "
            f"{total.quarters_passed} of {total.quarters_ordered} quarter-hours passed."
        )
    elif has_mfrr:
        said.append("Nothing was ordered.")
    if total.gap_s:
        said.append(f"The meter missed {total.gap_s:.0f} s.")
    if total.bridged_s:
        said.append(f"For {total.bridged_s:.0f} s, the meter's energy counters stand in for its power.")
    if frequency.half_hours:
        said.append(
            f"Frequency products earned in full in {frequency.half_hours_paid_in_full} of {frequency.half_hours} "
            f"half-hours; the worst SPM was {percent(frequency.worst_spm)} %."
        )
    if report.net_income is None:
        return " ".join([*said, "No prices are known."])
    about = "about " * bool(total.estimated or frequency.is_estimate)
    rest = ", without what has no price" if total.unpriced or frequency.is_unpriced else ""
    return " ".join([*said, f"Net income: {about}{_fine(report.net_income)} {report.currency}{rest}."])


def notes(report: ReportDocument) -> list[str]:
    said = [*report.notes, f"Times are in {report.timezone}, and money is in {report.currency}."]
    if report.total.bridged_s:
        said.append("* marks energy of which a part is known only from the meter's counters.")
    if report.total.estimated or report.frequency.total.is_estimate:
        said.append("≈ marks an estimate: a message had no price, so the one expected in the offer stands in.")
    if report.total.unpriced or report.frequency.total.is_unpriced:
        said.append("“unpriced” and “+ ?” mark amounts for which neither a message nor an offer gave a price.")
    return said


def mfrr_sheets(report: ReportDocument) -> list[TextTable]:
    """From the whole down to the detail. Those without rows are left out."""
    if not report.orders and all(row.is_idle for row in report.quarters):
        return []
    days = [(str(day), Total.of(list(rows))) for day, rows in groupby(report.quarters, lambda row: row.start.date())]
    totals = _totals([("up", report.up), ("down", report.down), ("both", report.total)])
    every = [
        TextTable(
            "Totals" + " of mFRR" * bool(report.frequency.lots),
            [list(column) for column in zip(*totals, strict=True)],
        ),
        TextTable("Days", _totals(days if len(days) > 1 else [])),
        _parts("Devices", [*report.devices.items(), *[("other load", report.rest)] * bool(report.devices)]),
        _parts("Members", list(report.members.items())),
        _orders(report),
        _quarters(report),
    ]
    return [sheet for sheet in every if len(sheet.rows) > 1]


def frequency_sheets(report: ReportDocument) -> list[TextTable]:
    """The totals, and then the half-hours."""
    if not (part := report.frequency).lots:
        return []
    totals = [["", "awarded kW·h", "gap s", "mean SPM %", "worst SPM %", "half-hours in full", "income"]]
    for label, t in [*part.lots.items(), *[("all lots", part.total)] * (len(part.lots) > 1)]:
        scores = percent(t.mean_spm), percent(t.worst_spm), f"{t.half_hours_paid_in_full} of {t.half_hours}"
        totals.append([printable(label), figure(t.awarded_kw_h, 1), _gap(t.gap_s), *scores, income(t)])
    shown, note = part.half_hours, None
    if len(shown) > _MAX_ROWS:
        shown = [row for row in shown if row.gap_s or row.availability_factor not in (None, 1)]
        note = "Only half-hours with a gap or a cut in income are listed. --csv writes them all."
    rows = [["start", "lot", "awarded kW", "gap s", "SPM %", "availability factor", "income"]]
    for h in shown:
        judged = _gap(h.gap_s), percent(h.spm), figure(h.availability_factor)
        rows.append([when(h.start), printable(h.lot), figure(h.awarded_kw), *judged, income(h)])
    first = TextTable("Frequency products", totals, note=None if shown else note)
    return [first, TextTable("Half-hours", rows, 2, note)] if shown else [first]


def percent(spm: float | None) -> str:
    """Rounded down, so that a score never seems to reach a step that it missed."""
    return figure(None if spm is None else math.floor(1e4 * spm + 1e-6) / 100)


def income(row: ProductFigures) -> str:
    return _amount(row.income, row.is_estimate, row.is_unpriced)


def _totals(totals: list[tuple[str, Total]]) -> list[list[str]]:
    head = ["", "offered kW·h", "awarded kW·h", "ordered kWh", "delivered kWh", "gap s", "quarters passed"]
    rows = [[*head, "capacity income", "energy income", "penalties", "net income"]]
    for label, t in totals:
        amounts = figure(t.offered_kw_h, 1), figure(t.awarded_kw_h, 1), _fine(t.ordered_kwh), _fine(t.delivered_kwh)
        passed = f"{t.quarters_passed} of {t.quarters_ordered}"
        net = _amount(t.net_income, bool(t.estimated), bool(t.unpriced))
        rows.append([label, *amounts, _gap(t.gap_s), passed, *_money(t), net])
    return rows


def _parts(name: str, parts: list[tuple[str, Part]]) -> TextTable:
    rows = [["", "up kWh", "down kWh", "share"]]
    for label, part in parts:
        share = "–" if part.share is None else f"{figure(100 * part.share, 0)} %"
        rows.append([printable(label), figure(part.up_kwh, 3), figure(part.down_kwh, 3), share])
    return TextTable(name, rows)


def _orders(report: ReportDocument) -> TextTable:
    head = ["id", "start", "way", "result", "minutes", "kW", "ordered kWh", "delivered kWh", "gap s"]
    rows = [[*head, "full after s", "RMS error kW"]]
    for o in report.orders:
        power = figure(o.power_kw) + f" of {figure(o.requested_kw)}" * (o.status != "accepted")
        minutes = figure((o.end.timestamp() - o.start.timestamp()) / 60, 1)
        energy = figure(o.ordered_kwh, 3), _delivered(o), _gap(o.gap_s)
        quality = figure(o.full_after_s, 0), figure(o.rms_error_kw)
        rows.append([printable(o.id), when(o.start), o.direction.value, o.result, minutes, power, *energy, *quality])
    return TextTable("Orders", rows, 4)


def _quarters(report: ReportDocument) -> TextTable:
    shown, note = [row for row in report.quarters if not row.is_idle], None
    if len(shown) > _MAX_ROWS:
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
    return TextTable("Quarter-hours", rows, 3, note)


def when(at: datetime) -> str:
    """With the offset in the hour that comes twice."""
    is_twice = at.replace(fold=0).utcoffset() != at.replace(fold=1).utcoffset()
    return f"{at:%m-%d %H:%M}" + f":{at:%S}" * bool(at.second) + f"{at:%z}" * is_twice


def printable(text: str) -> str:
    """An id is the BSP's text, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _delivered(row: OrderRow | QuarterRow) -> str:
    if row.bridged_s:
        return f"{figure(row.delivered_kwh, 3)}*"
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
