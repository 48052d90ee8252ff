"""A report as a page. Plots are plain dictionaries, since hundreds of plotly figures would take minutes to build."""

import html
import math
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from itertools import cycle
from pathlib import Path

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S
from controller.domain.commitments import Direction
from controller.markets.reserves.performance import HALF_HOUR_S
from controller.reports.delivery import tables
from controller.reports.delivery.activations import Activation
from controller.reports.delivery.build import Report
from controller.reports.delivery.documents import QUARTERS_PER_HOUR, HalfHourRow, OrderRow, ReportDocument
from controller.reports.html import Plot, Section, write_page
from controller.reports.terminal import figure

_INK, _GREY, _BLUE, _GREEN, _RED = "#1d2733", "#8a94a0", "#1f6feb", "#1a9e6f", "#d6336c"
_PRODUCT_COLOURS = _BLUE, _GREEN, "#e09f3e", "#7a5af8", "#2bb3d6", "#8c2f1f", _INK
_GAP_MARK = {"symbol": "x", "color": _RED, "size": 9}


def write_html(report: Report, path: Path, first: Sequence[Section] = ()) -> None:
    document = report.document
    sections, products = tables.mfrr_tables(document), tables.frequency_tables(document)
    if report.activations:
        note = "The target is the baseline plus every order in force. Consumption is positive, so up points down."
        sections.insert(
            1, Section("Activations", plots=[_activation_plot(*a) for a in report.activations], notes=[note])
        )
    if sections and len(document.quarters) > len(Direction):  # one quarter-hour makes no plot
        note = "Mean power in each quarter-hour. Up is drawn above zero and down below. Drag to zoom."
        sections.insert(
            1, Section("Offered, awarded, ordered and delivered", plots=[_period_plot(document)], notes=[note])
        )
    if products:
        note = "Each half-hour's award, and its SPM below. An SPM under the dotted line cuts the income."
        plot = performance_plot(document.frequency.half_hours)
        products.insert(1, Section("Awards and their performance", plots=[plot], notes=[note]))
    method = Section("Method", notes=tables.notes(document))
    write_page(path, tables.title(document), tables.lead(document), [*first, *sections, *products, method])


def _clock(at_s: float, like: datetime) -> str:
    """An axis keeps one offset from UTC, so that it runs straight through a change of the clocks."""
    return f"{datetime.fromtimestamp(at_s, timezone(like.utcoffset() or timedelta())):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def _time_axis(like: datetime) -> dict[str, object]:
    offset = f"{like:%z}"
    return {"type": "date", "title": {"text": f"UTC{offset[:3]}:{offset[3:]}"}}


def _layout(like: datetime, **more: object) -> dict[str, object]:
    return {"height": 360, "xaxis": _time_axis(like), "yaxis": {"title": {"text": "kW"}}, **more}


def _period_plot(report: ReportDocument) -> Plot:
    traces: list[dict[str, object]] = []
    steps = {"x0": _clock(report.start.timestamp(), report.start), "dx": 1000 * SLOT_S, "mode": "lines"}
    for direction in Direction:
        rows = [row for row in report.quarters if row.direction is direction]
        delivered_kw = [row.delivered_kwh * QUARTERS_PER_HOUR if tables.is_known(row) else None for row in rows]
        lines: list[tuple[str, Sequence[float | None], str, str | None]] = [
            ("Offered", [row.offered_kw for row in rows], _GREY, None),
            ("Awarded", [row.awarded_kw for row in rows], _BLUE, "rgba(31,111,235,.12)"),
            ("Delivered", delivered_kw, _GREEN, "rgba(26,158,111,.6)"),
            ("Ordered", [row.ordered_kwh * QUARTERS_PER_HOUR for row in rows], _INK, None),
        ]
        for name, powers_kw, colour, fill in lines:
            # A filled line would bridge a gap, so there it drops to zero under the gap's mark.
            y = [None if kw is None and not fill else round(-direction.sign * (kw or 0), 3) + 0.0 for kw in powers_kw]
            style = {"line": {"color": colour, "width": 1, "shape": "hv"}, "fill": "tozeroy" if fill else "none"}
            legend = {"name": name, "legendgroup": name, "showlegend": direction is Direction.UP}
            traces.append({**steps, "y": [*y, y[-1]], "fillcolor": fill, **style, **legend})
    if gaps := [row for row in report.quarters if row.gap_s]:
        times = [_clock(row.start.timestamp() + SLOT_S / 2, report.start) for row in gaps]
        ordered_kw = [round(-row.direction.sign * row.ordered_kwh * QUARTERS_PER_HOUR, 3) for row in gaps]
        traces.append({"name": "Gap in metering", "x": times, "y": ordered_kw, "mode": "markers", "marker": _GAP_MARK})
    return Plot("", traces, _layout(report.start))


def performance_plot(rows: Sequence[HalfHourRow]) -> Plot:
    """Each product's awards as stacked bars, with their SPM below. `rows` are in order of time."""
    first = rows[0].start
    traces: list[dict[str, object]] = []

    def middles(own: Sequence[HalfHourRow]) -> list[str]:
        return [_clock(row.start.timestamp() + HALF_HOUR_S / 2, first) for row in own]

    def scores(own: Sequence[HalfHourRow]) -> dict[str, object]:
        spm = [None if row.spm is None else round(100 * row.spm, 2) for row in own]
        return {"x": middles(own), "y": spm, "yaxis": "y2", "mode": "markers"}

    for product, colour in zip(sorted({row.lot for row in rows}), cycle(_PRODUCT_COLOURS)):
        own = [row for row in rows if row.lot == product]
        look = {"name": html.escape(product), "legendgroup": product, "marker": {"color": colour}}
        awarded = {"x": middles(own), "y": [row.awarded_kw for row in own], "width": 1000 * HALF_HOUR_S}
        traces += [{"type": "bar", "opacity": 0.6, **awarded, **look}, {**scores(own), **look, "showlegend": False}]
    if gaps := [row for row in rows if row.gap_s]:
        traces.append({**scores(gaps), "name": "Gap in the log", "marker": _GAP_MARK})
    full = {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "yref": "y2",
        "y0": 95,
        "y1": 95,
    }  # paid in full from here
    layout = _layout(first, height=460, barmode="stack", shapes=[{**full, "line": {"color": _GREY, "dash": "dot"}}])
    axes = {
        "xaxis": {**_time_axis(first), "anchor": "y2"},
        "yaxis": {"title": {"text": "awarded kW"}, "domain": [0.6, 1]},
        "yaxis2": {"title": {"text": "SPM %"}, "domain": [0, 0.54]},
    }
    return Plot("", traces, layout | axes)


def _activation_plot(row: OrderRow, activation: Activation) -> Plot:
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
    full_height = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1}
    shade = {**full_height, "fillcolor": _RED, "opacity": 0.15, "line": {"width": 0}}
    gaps = [
        {**shade, "x0": _clock(from_s, row.start), "x1": _clock(to_s, row.start), "name": "Gap", "showlegend": n == 0}
        for n, (from_s, to_s) in enumerate(activation.delivery.gaps_s)
    ]
    label = (
        f"{tables.when(row.start)} · {row.direction.value} {figure(row.power_kw)} kW · {row.result} · "
        f"{figure(row.delivered_kwh, 3)} of {figure(row.ordered_kwh, 3)} kWh · {tables.printable(row.id)}"
    )
    return Plot(label, traces, _layout(row.start, shapes=gaps))
