"""The results of the khajeh-2022 study, beside the paper's."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from plotly.graph_objects import Figure

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.flex.device_day import LocalDay
from controller.markets.flex.estimate import Estimate
from controller.reports import flex
from controller.reports.html import Section
from controller.reports.terminal import figure
from simulators.replay.plots import BLACK, BLUE, ORANGE, add_line, panels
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
"""The least Flex % at which an hour counts as followed."""
_LINE = {"width": 1.5, "shape": "hvh"}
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
    """The power of the devices of one kind, hour by hour, without the calls and under them."""

    rated_kw: float
    normal_kw: Array
    flexible_kw: Array


@dataclass(frozen=True, eq=False)
class CalledDay:
    """One day of hourly calls, its inputs, and how each kind of device responded."""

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
        """The paper's Flex %: the power moved in the call's direction, over the rated power."""
        response = self.responses[kind]
        moved_kw = self.signs * (response.normal_kw - response.flexible_kw)
        return 100 * moved_kw / response.rated_kw if response.rated_kw else np.zeros_like(moved_kw)


@dataclass(frozen=True, slots=True)
class FlexSummary:
    """The Flex % of one kind of device, over the called hours."""

    rated_kw: float
    called_hours: int
    followed_hours: int
    mean_percent: float
    peak_percent: float


def _score(days: Sequence[CalledDay], kind: str) -> FlexSummary:
    percent = np.concatenate([day.percent(kind)[day.signs != 0] for day in days])
    mean, peak = (round(float(value), 2) + 0.0 for value in (percent.mean(), percent.max()))
    followed = int((percent >= _FOLLOWS_PERCENT).sum())
    return FlexSummary(round(days[0].responses[kind].rated_kw, 4), len(percent), followed, mean, peak)


def study(days: Sequence[CalledDay], alone: Estimate, battery_percent: Sequence[float], *, is_generated: bool) -> Study:
    first = days[0]
    scores = {kind: _score(days, kind) for kind in first.responses}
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


def _records(day: CalledDay) -> list[dict[str, object]]:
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


def _shade(plot: Figure, day: CalledDay) -> Figure:
    """Marks the called hours, behind every row of the plot."""
    colours = {Direction.UP: BLUE, Direction.DOWN: ORANGE}
    style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "opacity": 0.12, "line_width": 0, "layer": "below"}
    for hour, direction in enumerate(day.signal):
        if direction:
            named = {"name": f"Called {direction.value}", "showlegend": hour == day.signal.index(direction)}
            plot.add_shape(x0=hour - 0.5, x1=hour + 0.5, fillcolor=colours[direction], **style, **named)
    return plot.update_xaxes(type="category")


def _shares(day: CalledDay) -> Figure:
    plot = Figure(layout={"height": 400, "yaxis_title": "% of rated power"})
    hours = flex.hour_labels(day.day)
    for kind in day.responses:
        name, colour = _KINDS[kind]
        plot.add_bar(x=hours, y=(day.signs * day.percent(kind)).round(0) + 0.0, name=name, marker_color=colour)
    return _shade(plot, day)


def _operation(day: CalledDay) -> Figure:
    count = len(day.responses)
    plot = panels([_KINDS[kind][0] for kind in day.responses], height=100 + 140 * count, spacing=0.03)
    hours = flex.hour_labels(day.day)
    for row, (kind, response) in enumerate(day.responses.items(), start=1):
        name, colour = _KINDS[kind]
        bars = {"name": name, "marker_color": colour, "showlegend": False}
        plot.add_bar(x=hours, y=response.flexible_kw.round(2), row=row, col=1, **bars)
        add_line(plot, "Normal", hours, response.normal_kw.round(2), BLACK, row, line=_LINE, showlegend=row == count)
    return _shade(plot, day)


def _inputs(day: CalledDay) -> Figure:
    series = {"Call: 1 is up": day.signs, "Hot water, kW": day.draw_kw, "Outdoors, °C": day.outdoor_c}
    known = {name: values for name, values in series.items() if values is not None}
    plot = panels(list(known), height=100 + 120 * len(known), spacing=0.05)
    for row, (name, values) in enumerate(known.items(), start=1):
        add_line(plot, name, flex.hour_labels(day.day), values.round(2), BLACK, row, line=_LINE)
    return plot.update_xaxes(type="category").update_layout(showlegend=False)
