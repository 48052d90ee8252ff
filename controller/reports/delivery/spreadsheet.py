"""A report as CSV."""

import csv
import io
import re

from controller.reports.delivery.documents import MONEY, ReportDocument

_FORMULA = re.compile(r"(^|[;\t\r\n])(?=\s*[=+\-@])")  # some locales split cells at a semicolon
_PRODUCT_COLUMNS = "lot", "lot_awarded_kw", "lot_gap_s", "spm", "availability_factor", "lot_income"


def csv_text(report: ReportDocument) -> str:
    """One row for each quarter-hour and direction, and then for each half-hour and frequency product.

    What is not known is empty. In the columns' names, `lot` means a frequency product.
    """
    figures = ["offered_kw", "awarded_kw", "requested_kwh", "ordered_kwh", "delivered_kwh", "gap_s", "rms_error_kw"]
    figures += ["full_after_s", *MONEY]
    parts = [*(f"device.{name}_kwh" for name in report.devices), *(f"member.{name}_kwh" for name in report.members)]
    writer = csv.writer(text := io.StringIO())
    head = ["start", "direction", "result", *figures, "estimated", "unpriced", "orders", *map(escape_formula, parts)]
    # Frequency products have columns of their own, so that a sum over one of mFRR's stays mFRR's.
    product_columns = _PRODUCT_COLUMNS if report.frequency.lots else ()
    writer.writerow([*head, *product_columns, "bridged_s"])  # a new column goes last, so that none moves
    for q in report.quarters:
        numbers = [getattr(q, key) for key in figures]
        words = [escape_formula(" ".join(words)) for words in (q.estimated, q.unpriced, q.orders)]
        parts_kwh = [*map(q.devices_kwh.get, report.devices), *map(q.members_kwh.get, report.members)]
        cells = [q.start.isoformat(), q.direction.value, q.result, *numbers, *words, *parts_kwh]
        writer.writerow([*cells, *[None] * len(product_columns), q.bridged_s])
    for h in report.frequency.half_hours:
        marks = {"estimated": "lot_income" if h.is_estimate else "", "unpriced": "lot_income" if h.is_unpriced else ""}
        shared = [h.start.isoformat(), *(marks.get(column) for column in head[1:])]
        writer.writerow(
            [*shared, escape_formula(h.lot), h.awarded_kw, h.gap_s, h.spm, h.availability_factor, h.income, None]
        )
    return text.getvalue()


def escape_formula(text: str) -> str:
    """Marks text so that no spreadsheet takes it for a formula."""
    return _FORMULA.sub(r"\1'", text)
