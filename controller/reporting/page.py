"""A report as a page. Plots are plain dictionaries, since hundreds of plotly figures would take minutes to build."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from pathlib import Path

from controller.cli.common import figure
from controller.clock import HOUR_S, SLOT_S
from controller.reporting import tables
from controller.reporting.activations import Activation
from controller.reporting.build import Report
from controller.reporting.documents import OrderRow, ReportDocument
from controller.reserves.commitments import Direction
from controller.series.model import Array
from controller.web.page import Plot, Section, write_page

_PER_HOUR = HOUR_S / SLOT_S
_INK, _GREY, _BLUE, _GREEN, _RED = "#1d2733", "#8a94a0", "#1f6feb", "#1a9e6f", "#d6336c"


def write_html(report: Report, path: Path, first: Sequence[Section] = ()) -> None:
    document = report.document
    sections = [
        Section(sheet.title, sheet.rows, notes=[sheet.note] if sheet.note else [], text_columns=sheet.text_columns)
        for sheet in tables.sheets(document)
    ]
    if report.activations:
        note = "The target is the baseline plus every order in force. Consumption is positive, so up points down."
        sections.insert(1, Section("Activations", plots=[_activation(*a) for a in report.activations], notes=[note]))
    if sections and len(document.quarters) > len(Direction):  # one quarter-hour makes no plot
        note = "Mean power in each quarter-hour. Up is drawn above zero and down below. Drag to zoom."
        sections.insert(1, Section("Offered, awarded, ordered and delivered", plots=[_period(document)], notes=[note]))
    method = Section("Method", notes=tables.notes(document))
    write_page(path, tables.title(document), tables.lead(document), [*first, *sections, method])


def _clock(at_s: float, like: datetime) -> str:
    """An axis keeps one offset from UTC, so that it runs straight through a change of the clocks."""
    return f"{datetime.fromtimestamp(at_s, timezone(like.utcoffset() or timedelta())):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def _layout(like: datetime, **more: object) -> dict[str, object]:
    offset = f"{like:%z}"
    x_axis = {"type": "date", "title": {"text": f"UTC{offset[:3]}:{offset[3:]}"}}
    return {"height": 360, "xaxis": x_axis, "yaxis": {"title": {"text": "kW"}}, **more}


def _period(report: ReportDocument) -> Plot:
    start_s, traces = report.start.timestamp(), list[dict[str, object]]()
    steps = {"x0": _clock(start_s, report.start), "dx": 1000 * SLOT_S, "mode": "lines"}
    for direction in Direction:
        rows = [row for row in report.quarters if row.direction is direction]
        delivered_kw = [None if r.gap_s and r.rms_error_kw is None else r.delivered_kwh * _PER_HOUR for r in rows]
        lines: list[tuple[str, Sequence[float | None], str, str | None]] = [
            ("Offered", [row.offered_kw for row in rows], _GREY, None),
            ("Awarded", [row.awarded_kw for row in rows], _BLUE, "rgba(31,111,235,.12)"),
            ("Delivered", delivered_kw, _GREEN, "rgba(26,158,111,.6)"),
            ("Ordered", [row.ordered_kwh * _PER_HOUR for row in rows], _INK, None),
        ]
        for name, powers_kw, colour, fill in lines:
            # A filled line would bridge a gap, so there it drops to zero under the gap's mark.
            y = [None if kw is None and not fill else round(-direction.sign * (kw or 0), 3) + 0.0 for kw in powers_kw]
            style = {"line": {"color": colour, "width": 1, "shape": "hv"}, "fill": "tozeroy" if fill else "none"}
            legend = {"name": name, "legendgroup": name, "showlegend": direction is Direction.UP}
            traces.append({**steps, "y": [*y, y[-1]], "fillcolor": fill, **style, **legend})
    if gaps := [row for row in report.quarters if row.gap_s]:
        traces.append(
            {
                "name": "Gap in metering",
                "x": [_clock(row.start.timestamp() + SLOT_S / 2, report.start) for row in gaps],
                "y": [round(-row.direction.sign * row.ordered_kwh * _PER_HOUR, 3) for row in gaps],
                "mode": "markers",
                "marker": {"symbol": "x", "color": _RED, "size": 9},
            }
        )
    return Plot("", traces, _layout(report.start))


def _activation(row: OrderRow, activation: Activation) -> Plot:
    trace = activation.trace
    step_s = float(trace.edges_s[1] - trace.edges_s[0])

    def line(name: str, powers_kw: Array, colour: str, width: float, dash: str = "solid") -> dict[str, object]:
        y = [None if math.isnan(kw) else kw for kw in powers_kw.round(3).tolist()]
        x = {"x0": _clock(trace.edges_s[0] + step_s / 2, row.start), "dx": 1000 * step_s}
        return {"name": name, **x, "y": y, "mode": "lines", "line": {"color": colour, "width": width, "dash": dash}}

    band = {"legendgroup": "band", "hoverinfo": "skip"}
    traces = [
        line("Tolerance", trace.target_kw - trace.band_kw, _BLUE, 0) | band | {"showlegend": False},
        line("Tolerance", trace.target_kw + trace.band_kw, _BLUE, 0)
        | {**band, "fill": "tonexty", "fillcolor": "rgba(31,111,235,.15)"},
        line("Baseline", trace.baseline_kw, _GREY, 1.5, "dash"),
        line("Target", trace.target_kw, _BLUE, 1),
        line("Metered", trace.metered_kw, _INK, 1.8),
    ]
    shade = {
        "type": "rect",
        "yref": "paper",
        "y0": 0,
        "y1": 1,
        "fillcolor": _RED,
        "opacity": 0.15,
        "line": {"width": 0},
    }
    gaps = [
        {**shade, "x0": _clock(from_s, row.start), "x1": _clock(to_s, row.start), "name": "Gap", "showlegend": not n}
        for n, (from_s, to_s) in enumerate(activation.delivery.gaps_s)
    ]
    label = (
        f"{tables.when(row.start)} · {row.direction.value} {figure(row.power_kw)} kW · {row.result} · "
        f"{figure(row.delivered_kwh, 3)} of {figure(row.ordered_kwh, 3)} kWh · {tables.printable(row.id)}"
    )
    return Plot(label, traces, _layout(row.start, shapes=gaps))
