"""A flexibility estimate as tables, as a page with plots, as JSON and as CSV."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.flex.device_day import LocalDay
from controller.markets.flex.estimate import Estimate, Flex
from controller.reports.html import Section, write_page, write_text
from controller.reports.terminal import figure
from controller.site.devices import DEVICE_KINDS

KINDS = {kind: (spec.label, spec.colour) for kind, spec in DEVICE_KINDS.items()}
TITLES = {Direction.UP: "Up: less consumption", Direction.DOWN: "Down: more consumption"}
_MAX_DEVICES = 5
_SPARE_COLOURS = ("#1f6feb", "#c2255c", "#8a94a0", "#8c5a2b")


def groups(estimate: Estimate) -> dict[str, tuple[Flex, str]]:
    """What tables and plots show, with its colour: each device of a home, or the sum of each kind."""
    shown, spare = {}, iter(_SPARE_COLOURS)
    for kind, names in estimate.kinds.items():
        label, colour = KINDS[kind]
        if len(estimate.devices) > _MAX_DEVICES:
            shown[f"{label} ({len(names)})"] = estimate.summed(names), colour
        else:  # only a kind's first device has the kind's colour
            shown |= {name: (estimate.devices[name], colour if name == names[0] else next(spare)) for name in names}
    return shown


def hour_labels(day: LocalDay) -> list[str]:
    """The hour that the clocks repeat is marked a, and then b."""
    clocks = [f"{start:%H:%M}" for start, _ in day.spans]
    marks = ["b" if start.fold else "a" for start, _ in day.spans]
    return [clock + mark if clocks.count(clock) > 1 else clock for clock, mark in zip(clocks, marks, strict=True)]


def hourly_tables(estimate: Estimate) -> dict[str, list[list[str]]]:
    """The tables that have a row for each hour, by title."""
    total = estimate.summed(estimate.devices)
    parts = {name: flex for name, (flex, _) in groups(estimate).items()}
    labels = [f"{hour} *" if index in estimate.called else hour for index, hour in enumerate(hour_labels(estimate.day))]

    def rows(columns: list[list[str]]) -> list[list[str]]:
        return [list(row) for row in zip(["hour", *labels], *columns, strict=True)]

    def percents(flex: Flex) -> list[str]:
        ups, downs = (_cells(flex.percent(flex.kw[direction]), 0) for direction in Direction)
        return [f"{up} / {down}" for up, down in zip(ups, downs, strict=True)]

    columns = [(name, flex.kw) for name, flex in parts.items()]
    columns += [("sum", total.kw), ("robust", total.robust_kw), ("within limits", estimate.connection_kw)]
    digits = _digits(estimate)
    tables = {
        f"{TITLES[direction]}, kW": rows([[name, *_cells(kw[direction], digits)] for name, kw in columns])
        for direction in Direction
    }
    return tables | {"Flex %, up / down": rows([[name, *percents(flex)] for name, flex in parts.items()])}


def _digits(estimate: Estimate) -> int:
    rated_kw = sum(flex.rated_kw for flex in estimate.devices.values())
    if rated_kw < 100:
        return 2
    return 1 if rated_kw < 1000 else 0


def _cells(values: Array, digits: int) -> list[str]:
    return [figure(value if abs(value) > 1e-6 else None, digits) for value in values.tolist()]


def summary_rows(estimate: Estimate) -> list[list[str]]:
    """Means over the called hours, or else over the day."""
    hours = list(estimate.called or range(len(estimate.day.hours)))
    digits = _digits(estimate)
    rows = [["", "rated kW", "normal kW", "up", "robust up", "down", "robust down"]]
    parts = [(name, flex) for name, (flex, _) in groups(estimate).items()]
    for name, flex in [*parts, ("All", estimate.summed(estimate.devices))]:
        cells = (_mean_cell(flex, kw[d][hours], digits) for d in Direction for kw in (flex.kw, flex.robust_kw))
        rows.append([name, figure(flex.rated_kw, min(digits, 1)), figure(flex.normal_kw[hours].mean(), digits), *cells])
    return rows


def summary_title(estimate: Estimate) -> str:
    return f"Mean of {'the called' if estimate.called else 'all'} hours, kW (Flex %)"


def _mean_cell(flex: Flex, power_kw: Array, digits: int) -> str:
    mean_kw, percent = float(power_kw.mean()), float(flex.percent(power_kw).mean())
    return f"{figure(mean_kw, digits)} ({figure(percent, 0)} %)" if abs(mean_kw) > 1e-6 else "–"


def notes(estimate: Estimate) -> list[str]:
    if not estimate.devices:
        return ["This site has no device that can be steered, so it has no flexibility."]
    lines = ["Each hour is called by itself from the normal state, so the hours cannot be added up."]
    if estimate.called:
        lines = [
            "The hours marked * are called one after another, and every other by itself from the normal state. "
            "A negative figure is a device that has to catch up."
        ]
    if "water_heater" in estimate.kinds:
        lines.append(f"Robust is the worst of the forecast and {estimate.scenarios.count} hot-water scenarios.")
    lines.append("Within limits is what import and export limits let through of the sum.")
    if len(estimate.devices) > _MAX_DEVICES:
        lines.append(f"Each of the {len(estimate.devices)} devices is in the output of --json and --csv.")
    return [*lines, "This is an estimate, not an offer: nothing is planned or held for it."]


def _fields(flex: Flex) -> dict[str, Array]:
    fields = {"normal_kw": flex.normal_kw}
    for prefix, powers_kw in (("", flex.kw), ("robust_", flex.robust_kw)):
        fields |= {f"{prefix}{direction.value}_kw": kw for direction, kw in powers_kw.items()}
        fields |= {f"{prefix}{direction.value}_percent": flex.percent(kw) for direction, kw in powers_kw.items()}
    return fields


def _by_hour(fields: Mapping[str, Array]) -> list[dict[str, float]]:
    rows = (np.column_stack(list(fields.values())).round(4) + 0.0).tolist()
    return [dict(zip(fields, row, strict=True)) for row in rows]


def document(estimate: Estimate) -> dict[str, Any]:
    """What `gridkeel flex --json` prints."""
    specs, scenarios = estimate.site.devices, estimate.scenarios
    limited = {f"{direction.value}_within_limits_kw": kw for direction, kw in estimate.connection_kw.items()}
    totals = _by_hour(_fields(estimate.summed(estimate.devices)) | limited)
    kinds = {kind: _by_hour(_fields(estimate.summed(names))) for kind, names in estimate.kinds.items()}
    devices = {name: _by_hour(_fields(flex)) for name, flex in estimate.devices.items()}
    return {
        "site": estimate.site.site.id,
        "day": estimate.day.date.isoformat(),
        "scenarios": {"count": scenarios.count, "spread": scenarios.spread, "seed": scenarios.seed},
        "devices": {
            name: {"kind": specs[name].kind, "member": specs[name].member, "rated_kw": round(flex.rated_kw, 4)}
            for name, flex in estimate.devices.items()
        },
        "hours": [
            {
                "start": start.isoformat(),
                "end": end.isoformat(),
                "called": index in estimate.called,
                **totals[index],
                "kinds": {kind: hours[index] for kind, hours in kinds.items()},
                "devices": {name: hours[index] for name, hours in devices.items()},
            }
            for index, (start, end) in enumerate(estimate.day.spans)
        ],
        "warnings": list(estimate.warnings),
    }


def write_csv(estimate: Estimate, path: Path) -> None:
    """One row for each hour and device."""
    whole = document(estimate)
    head = ["start", "end", "called", "device", "kind", "member", "rated_kw", *_fields(estimate.summed([]))]
    writer = csv.DictWriter(text := io.StringIO(), head, extrasaction="ignore")
    writer.writeheader()
    for hour in whole["hours"]:
        for name, about in whole["devices"].items():
            writer.writerow({**hour, "called": int(hour["called"]), "device": name, **about, **hour["devices"][name]})
    write_text(path, text.getvalue())


def write_html(estimate: Estimate, path: Path) -> None:
    sections = [Section(summary_title(estimate), summary_rows(estimate), notes=[*notes(estimate), *estimate.warnings])]
    if estimate.devices:
        for unit, draw in (("kW", _power_plot), ("Flex %", _percent_plot)):
            sections += [Section(f"{TITLES[d]}, {unit}", figure=draw(estimate, d)) for d in Direction]
        sections += [Section(title, rows) for title, rows in hourly_tables(estimate).items()]
    lead = f"How far each device could move from normal operation in each hour. Times are in {estimate.day.zone.key}."
    write_page(path, f"Flexibility of {estimate.site.site.id} on {estimate.day.date}", lead, sections)


def _empty_plot(estimate: Estimate, unit: str) -> Figure:
    plot = Figure(layout={"height": 300, "barmode": "relative", "yaxis_title": unit, "xaxis_type": "category"})
    if called := estimate.called:
        shade = {"fillcolor": "#8a94a0", "opacity": 0.15, "line_width": 0, "layer": "below"}
        plot.add_vrect(called.start - 0.5, called.stop - 0.5, annotation_text="called", **shade)
    return plot


def _power_plot(estimate: Estimate, direction: Direction) -> Figure:
    plot, hours = _empty_plot(estimate, "kW"), hour_labels(estimate.day)
    for name, (flex, colour) in groups(estimate).items():
        plot.add_bar(x=hours, y=flex.kw[direction].round(2), name=name, marker_color=colour)
    total = estimate.summed(estimate.devices)
    for name, kw, dash in (("Robust", total.robust_kw, "dot"), ("Within limits", estimate.connection_kw, "solid")):
        if not np.allclose(kw[direction], total.kw[direction], atol=0.005):
            line = {"color": "#1d2733", "width": 1.5, "dash": dash, "shape": "hvh"}
            plot.add_scatter(x=hours, y=kw[direction].round(2), name=name, mode="lines", line=line)
    return plot.update_layout(legend_traceorder="normal")


def _percent_plot(estimate: Estimate, direction: Direction) -> Figure:
    plot, hours = _empty_plot(estimate, "% of rated power"), hour_labels(estimate.day)
    for name, (flex, colour) in groups(estimate).items():
        plot.add_bar(x=hours, y=flex.percent(flex.kw[direction]).round(0) + 0.0, name=name, marker_color=colour)
    return plot.update_layout(barmode="group")
