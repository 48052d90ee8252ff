"""A report as CSV."""

import csv
import io
import re

from controller.reports.delivery.documents import MONEY, ReportDocument

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@])")  # some locales split cells at a semicolon
_LOT_COLUMNS = "lot", "lot_awarded_kw", "lot_gap_s", "spm", "availability_factor", "lot_income"


def csv_text(report: ReportDocument) -> str:
    """One row for each quarter-hour and direction, and then for each half-hour and lot. What is not known is empty."""
    figures = ["offered_kw", "awarded_kw", "requested_kwh", "ordered_kwh", "delivered_kwh", "gap_s", "rms_error_kw"]
    figures += ["full_after_s", *MONEY]
    parts = [*(f"device.{name}_kwh" for name in report.devices), *(f"member.{name}_kwh" for name in report.members)]
    writer = csv.writer(text := io.StringIO())
    head = ["start", "direction", "result", *figures, "estimated", "unpriced", "orders", *map(inert, parts)]
    # Lots have columns of their own, so that a sum over one of mFRR's stays mFRR's.
    lot_columns = _LOT_COLUMNS if report.frequency.lots else ()
    writer.writerow([*head, *lot_columns, "bridged_s"])  # a new column goes last, so that none moves
    for q in report.quarters:
        numbers = [getattr(q, key) for key in figures]
        words = [inert(" ".join(words)) for words in (q.estimated, q.unpriced, q.orders)]
        parts_kwh = [*map(q.devices_kwh.get, report.devices), *map(q.members_kwh.get, report.members)]
        cells = [q.start.isoformat(), q.direction.value, q.result, *numbers, *words, *parts_kwh]
        writer.writerow([*cells, *[None] * len(lot_columns), q.bridged_s])
    for h in report.frequency.half_hours:
        doubts = {"estimated": "lot_income" * h.is_estimate, "unpriced": "lot_income" * h.is_unpriced}
        shared = map({"start": h.start.isoformat(), **doubts}.get, head)
        writer.writerow([*shared, inert(h.lot), h.awarded_kw, h.gap_s, h.spm, h.availability_factor, h.income, None])
    return text.getvalue()


def inert(text: str) -> str:
    """So that no spreadsheet takes it for a formula."""
    return _FORMULA.sub(r"\1'", text)
