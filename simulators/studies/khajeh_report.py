"""The results of the khajeh-2022 study, beside the paper's."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.flex.device_day import LocalDay
from controller.markets.flex.estimate import Estimate
from controller.reports import flex
from controller.reports.html import Section
from controller.reports.terminal import figure
from simulators.studies.base import Study

COVERING = "water_heater_eq6"
PAPER_BATTERY_PERCENT = 100, 100, 70
_KINDS = flex.KINDS | {COVERING: ("Tanks, eq. 6", "#8c2f1f")}
_PAPER = {
    "battery": "100 % in 8 hours, 70 % in one",
    "ev_charger": "100 % in 4 hours, 28 % in one",
    COVERING: "always under 40 %",
    "air_conditioner": "little, but in every hour",
}
_FOLLOWS_PERCENT = 0.5
_METHOD = (
    "Flex % is flexible minus normal power in the call's direction, as a share of rated power. A call starts from "
    "what earlier ones left, so it is negative where a device has to catch up.",
    "The calls are generated. The paper's calls, hot water and weather are only plotted, and its states of charge "
    "are not given, so its hours and percentages (Figs. 3 to 9) cannot be compared. Only the full battery's can.",
    "Eq. 6 makes a heater cover each draw at once. Gridkeel's own tank may live on its stored heat, so both are shown.",
    "A car here charges from its arrival, so it gives down only after an up call. The paper's normal charging has a "
    "narrower window, which it does not state.",
    "Discharge is divided by the efficiency, where eq. 33 multiplies.",
)
_GENERATED = (
    "The devices are those of Table 3. Hot water and weather are generated. Assumed: a lossless battery that starts "
    "half full, a tank that loses 1.5 W/K, and a car that needs 50 to 80 % in each stay and takes at least 6 A."
)


@dataclass(frozen=True, eq=False)
class Response:
    """Of the devices of one kind, hour by hour."""

    rated_kw: float
    normal_kw: Array
    flexible_kw: Array


@dataclass(frozen=True, eq=False)
class Followed:
    day: LocalDay
    signal: Sequence[Direction | None]
    responses: Mapping[str, Response]
    draw_kw: Array | None
    outdoor_c: Array | None
    warnings: Sequence[str]

    @property
    def signs(self) -> Array:
        """As the paper draws its calls: 1 is up."""
        return np.array([-direction.sign if direction else 0.0 for direction in self.signal])

    def percent(self, kind: str) -> Array:
        response = self.responses[kind]
        moved_kw = self.signs * (response.normal_kw - response.flexible_kw)
        return 100 * moved_kw / response.rated_kw if response.rated_kw else np.zeros_like(moved_kw)


@dataclass(frozen=True, slots=True)
class Score:
    """Over the called hours."""

    rated_kw: float
    called_hours: int
    followed_hours: int
    mean_percent: float
    peak_percent: float


def _score(days: Sequence[Followed], kind: str) -> Score:
    percent = np.concatenate([day.percent(kind)[day.signs != 0] for day in days])
    mean, peak = (round(float(value), 2) + 0.0 for value in (percent.mean(), percent.max()))
    followed = int((percent >= _FOLLOWS_PERCENT).sum())
    return Score(round(days[0].responses[kind].rated_kw, 4), len(percent), followed, mean, peak)


def study(days: Sequence[Followed], alone: Estimate, battery_percent: Sequence[float], *, is_generated: bool) -> Study:
    first, scores = days[0], {kind: _score(days, kind) for kind in days[0].responses}
    rows = [["", "rated kW", "hours followed", "mean Flex %", "peak Flex %", "the paper, on its own inputs"]]
    for kind, s in scores.items():
        shares = figure(s.mean_percent, 0), figure(s.peak_percent, 0)
        followed = f"{s.followed_hours} of {s.called_hours}"
        rows.append([_KINDS[kind][0], figure(s.rated_kw, 1), followed, *shares, _PAPER.get(kind, "–")])
    battery = [
        ["Flex %", "first hour", "second", "third"],
        ["Here", *(figure(value, 0) for value in battery_percent)],
        ["The paper", *map(str, PAPER_BATTERY_PERCENT)],
    ]
    sections = [
        Section("Each appliance in the called hours", rows),
        Section("The paper's 13.5 kWh, 5 kW battery: full, and called up for three hours", battery),
        Section(f"Each hour of {first.day.date} called by itself: mean kW (Flex %)", flex.summary_rows(alone)),
        Section(
            f"Flex % on {first.day.date}, with up calls above the axis (the paper's Fig. 9)", figure=_shares(first)
        ),
        Section("Flexible operation as bars, against normal, kW (Figs. 5 to 8)", figure=_operation(first)),
        Section("Inputs (Figs. 3 and 4)", figure=_inputs(first)),
    ]
    ranked = sorted(scores.keys() - {COVERING}, key=lambda kind: (-scores[kind].mean_percent, kind))
    means = ", ".join(f"{_KINDS[k][0]} {scores[k].mean_percent:.0f} %" for k in ranked)
    where = "the paper's home with generated inputs" if is_generated else alone.site.site.id
    lead = f"Mean Flex % under generated calls, at {where}: {means}. The paper puts battery and car first."
    records = [record for day in days for record in _records(day)]
    document = {
        "inputs": "generated" if is_generated else "site",
        "appliances": {kind: asdict(score) for kind, score in scores.items()},
        "full_battery_percent": {"here": list(battery_percent), "paper": list(PAPER_BATTERY_PERCENT)},
        "hours": records,
    }
    notes = [_GENERATED if is_generated else "Every day starts from the site's initial states.", *_METHOD]
    return Study("What each appliance can give: Khajeh et al. 2022", lead, sections, document, notes, records)


def _records(day: Followed) -> list[dict[str, object]]:
    percents = {kind: day.percent(kind) for kind in day.responses}
    return [
        {
            "start": start.isoformat(),
            "call": direction.value if direction else None,
            "kind": kind,
            "normal_kw": round(response.normal_kw.item(hour), 4) + 0.0,
            "flexible_kw": round(response.flexible_kw.item(hour), 4) + 0.0,
            "flex_percent": round(percents[kind].item(hour), 2) + 0.0 if direction else None,
        }
        for hour, ((start, _), direction) in enumerate(zip(day.day.spans, day.signal, strict=True))
        for kind, response in day.responses.items()
    ]


def _shade(plot: Figure, day: Followed) -> Figure:
    """Marks the called hours, behind every row of the plot."""
    colours = {Direction.UP: "#1f6feb", Direction.DOWN: "#e09f3e"}
    style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "opacity": 0.12, "line_width": 0, "layer": "below"}
    for hour, direction in enumerate(day.signal):
        if direction:
            named = {"name": f"Called {direction.value}", "showlegend": hour == day.signal.index(direction)}
            plot.add_shape(x0=hour - 0.5, x1=hour + 0.5, fillcolor=colours[direction], **style, **named)
    return plot.update_xaxes(type="category")


def _shares(day: Followed) -> Figure:
    plot, hours = Figure(layout={"height": 400, "yaxis_title": "% of rated power"}), flex.hour_labels(day.day)
    for kind in day.responses:
        name, colour = _KINDS[kind]
        plot.add_bar(x=hours, y=(day.signs * day.percent(kind)).round(0) + 0.0, name=name, marker_color=colour)
    return _shade(plot, day)


def _operation(day: Followed) -> Figure:
    count, hours = len(day.responses), flex.hour_labels(day.day)
    plot = make_subplots(count, 1, shared_xaxes=True, vertical_spacing=0.03)
    for row, (kind, response) in enumerate(day.responses.items(), start=1):
        name, colour = _KINDS[kind]
        bars = {"name": name, "marker_color": colour, "showlegend": False}
        plot.add_bar(x=hours, y=response.flexible_kw.round(2), row=row, col=1, **bars)
        normal = {"name": "Normal", "mode": "lines", "line": {"color": "#1d2733", "width": 1.5, "shape": "hvh"}}
        plot.add_scatter(x=hours, y=response.normal_kw.round(2), showlegend=row == count, row=row, col=1, **normal)
        plot.update_yaxes(title_text=name, row=row, col=1)
    return _shade(plot, day).update_layout(height=100 + 140 * count)


def _inputs(day: Followed) -> Figure:
    series = {"Call: 1 is up": day.signs, "Hot water, kW": day.draw_kw, "Outdoors, °C": day.outdoor_c}
    known, hours = {name: v for name, v in series.items() if v is not None}, flex.hour_labels(day.day)
    plot = make_subplots(len(known), 1, shared_xaxes=True, vertical_spacing=0.05)
    for row, (name, values) in enumerate(known.items(), start=1):
        line = {"color": "#1d2733", "width": 1.5, "shape": "hvh"}
        plot.add_scatter(x=hours, y=values.round(2), name=name, mode="lines", line=line, row=row, col=1)
        plot.update_yaxes(title_text=name, row=row, col=1)
    return plot.update_xaxes(type="category").update_layout(height=100 + 120 * len(known), showlegend=False)
