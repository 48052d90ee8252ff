"""A report in words and tables, for the terminal and the page alike."""

import math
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
from controller.reports.html import Section
from controller.reports.terminal import figure

_MAX_ROWS = 200  # a day in both directions, also the long one in autumn


def title(report: ReportDocument) -> str:
    first, last = report.start, report.end - timedelta(seconds=1)
    if first.hour or first.minute or report.end.hour or report.end.minute:
        return f"Delivery of {report.site}, {first:%Y-%m-%d %H:%M} to {report.end:%H:%M}"
    until = "" if last.date() == first.date() else f" to {last:%Y-%m-%d}"
    return f"Delivery of {report.site}, {first:%Y-%m-%d}{until}"


def lead(report: ReportDocument) -> str:
    """The outcome in a few sentences."""
    total, frequency = report.total, report.frequency.total
    has_mfrr = bool(report.orders or total.awarded_kw_h or total.offered_kw_h)
    if not (has_mfrr or report.frequency.lots):
        return "Nothing was offered, awarded or ordered in this period."
    lines = []
    if total.ordered_kwh or total.quarters_ordered:
        lines.append(
            f"Delivered {_fine(total.delivered_kwh)} of {_fine(total.ordered_kwh)} kWh ordered; "
            f"{total.quarters_passed} of {total.quarters_ordered} quarter-hours passed."
        )
    elif has_mfrr:
        lines.append("Nothing was ordered.")
    if total.gap_s:
        lines.append(f"The meter missed {total.gap_s:.0f} s.")
    if total.bridged_s:
        lines.append(f"For {total.bridged_s:.0f} s, the meter's energy counters stand in for its power.")
    if frequency.half_hours:
        lines.append(
            f"Frequency products earned in full in {frequency.half_hours_paid_in_full} of {frequency.half_hours} "
            f"half-hours; the worst SPM was {percent(frequency.worst_spm)} %."
        )
    if report.net_income is None:
        return " ".join([*lines, "No prices are known."])
    about = "about " if total.estimated or frequency.is_estimate else ""
    rest = ", without what has no price" if total.unpriced or frequency.is_unpriced else ""
    return " ".join([*lines, f"Net income: {about}{_fine(report.net_income)} {report.currency}{rest}."])


def notes(report: ReportDocument) -> list[str]:
    lines = [*report.notes, f"Times are in {report.timezone}, and money is in {report.currency}."]
    if report.total.bridged_s:
        lines.append("* marks energy of which a part is known only from the meter's counters.")
    if report.total.estimated or report.frequency.total.is_estimate:
        lines.append("≈ marks an estimate: a message had no price, so the one expected in the offer stands in.")
    if report.total.unpriced or report.frequency.total.is_unpriced:
        lines.append("“unpriced” and “+ ?” mark amounts for which neither a message nor an offer gave a price.")
    return lines


def mfrr_tables(report: ReportDocument) -> list[Section]:
    """The tables of mFRR, from the totals down to the detail. Those without rows are left out."""
    if not report.orders and all(row.is_idle for row in report.quarters):
        return []
    days = [(str(day), Total.of(list(rows))) for day, rows in groupby(report.quarters, lambda row: row.start.date())]
    totals = _totals([("up", report.up), ("down", report.down), ("both", report.total)])
    every = [
        Section("Totals of mFRR" if report.frequency.lots else "Totals", list(zip(*totals, strict=True))),
        Section("Days", _totals(days if len(days) > 1 else [])),
        _parts("Devices", [*report.devices.items(), ("other load", report.rest)] if report.devices else []),
        _parts("Members", list(report.members.items())),
        _orders(report),
        _quarters(report),
    ]
    return [section for section in every if len(section.rows) > 1]


def frequency_tables(report: ReportDocument) -> list[Section]:
    """The tables of the frequency products: the totals, and then the half-hours."""
    part = report.frequency
    if not part.lots:
        return []
    totals = [["", "awarded kW·h", "gap s", "mean SPM %", "worst SPM %", "half-hours in full", "income"]]
    together = [("all products", part.total)] if len(part.lots) > 1 else []
    for label, t in [*part.lots.items(), *together]:
        scores = percent(t.mean_spm), percent(t.worst_spm), f"{t.half_hours_paid_in_full} of {t.half_hours}"
        totals.append([printable(label), figure(t.awarded_kw_h, 1), _gap(t.gap_s), *scores, income(t)])
    shown, remarks = part.half_hours, []
    if len(shown) > _MAX_ROWS:
        shown = [row for row in shown if row.gap_s or row.availability_factor not in (None, 1)]
        remarks = ["Only half-hours with a gap or a cut in income are listed. --csv writes them all."]
    rows = [["start", "product", "awarded kW", "gap s", "SPM %", "availability factor", "income"]]
    for h in shown:
        scored = _gap(h.gap_s), percent(h.spm), figure(h.availability_factor)
        rows.append([when(h.start), printable(h.lot), figure(h.awarded_kw), *scored, income(h)])
    first = Section("Frequency products", totals, notes=[] if shown else remarks)
    return [first, Section("Half-hours", rows, notes=remarks, text_columns=2)] if shown else [first]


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


def _parts(name: str, parts: list[tuple[str, Part]]) -> Section:
    rows = [["", "up kWh", "down kWh", "share"]]
    for label, part in parts:
        share = "–" if part.share is None else f"{figure(100 * part.share, 0)} %"
        rows.append([printable(label), figure(part.up_kwh, 3), figure(part.down_kwh, 3), share])
    return Section(name, rows)


def _orders(report: ReportDocument) -> Section:
    head = ["id", "start", "direction", "result", "minutes", "kW", "ordered kWh", "delivered kWh", "gap s"]
    rows = [[*head, "full after s", "RMS error kW"]]
    for o in report.orders:
        power = figure(o.power_kw) if o.status == "accepted" else f"{figure(o.power_kw)} of {figure(o.requested_kw)}"
        minutes = figure((o.end.timestamp() - o.start.timestamp()) / 60, 1)
        energy = figure(o.ordered_kwh, 3), _delivered(o), _gap(o.gap_s)
        quality = figure(o.full_after_s, 0), figure(o.rms_error_kw)
        rows.append([printable(o.id), when(o.start), o.direction.value, o.result, minutes, power, *energy, *quality])
    return Section("Orders", rows, text_columns=4)


def _quarters(report: ReportDocument) -> Section:
    shown, remarks = [row for row in report.quarters if not row.is_idle], []
    if len(shown) > _MAX_ROWS:
        shown = [row for row in shown if row.result or row.penalties != 0]
        remarks = ["Only quarter-hours with an order or a penalty are listed. --csv writes them all."]
    head = ["start", "direction", "result", "offered kW", "awarded kW", "ordered kWh", "delivered kWh", "gap s"]
    rows = [[*head, "RMS error kW", "capacity", "energy", "penalties"]]
    for q in shown:
        powers = figure(q.offered_kw), figure(q.awarded_kw)
        order = [""] * 4
        if q.result:
            order = [figure(q.ordered_kwh, 3), _delivered(q), _gap(q.gap_s), figure(q.rms_error_kw)]
        rows.append([when(q.start), q.direction.value, q.result or "", *powers, *order, *_money(q)])
    return Section("Quarter-hours", rows, notes=remarks, text_columns=3)


def when(at: datetime) -> str:
    """A short date and time, with the UTC offset in the hour that the clocks repeat."""
    is_twice = at.replace(fold=0).utcoffset() != at.replace(fold=1).utcoffset()
    text = f"{at:%m-%d %H:%M:%S}" if at.second else f"{at:%m-%d %H:%M}"
    return f"{text}{at:%z}" if is_twice else text


def printable(text: str) -> str:
    """Escapes control characters: an id is the BSP's text, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def is_known(row: OrderRow | QuarterRow) -> bool:
    """Whether its delivered energy means anything. It does not if the meter missed all of it."""
    return not row.gap_s or row.rms_error_kw is not None or bool(row.bridged_s)


def _delivered(row: OrderRow | QuarterRow) -> str:
    mark = "*" if row.bridged_s else ""
    return figure(row.delivered_kwh, 3) + mark if is_known(row) else "gap"


def _gap(gap_s: float) -> str:
    digits = 0 if gap_s >= 1 else 1
    return figure(gap_s, digits) if gap_s else ""


def _fine(value: float) -> str:
    """With a third decimal for values below 1."""
    return figure(value, 3 if 0 < abs(value) < 1 else 2)


def _money(row: Figures) -> list[str]:
    return [_amount(getattr(row, key), key in row.estimated, key in row.unpriced) for key in MONEY]


def _amount(amount: float | None, is_estimate: bool, is_unpriced: bool) -> str:
    if amount is None:
        return "unpriced"
    text = figure(amount, 3) if amount else "0"
    return ("≈" if is_estimate else "") + text + (" + ?" if is_unpriced else "")
