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
    if len(estimate.devices) > _MAX_DEVICES:
        kinds = estimate.kinds.items()
        return {f"{KINDS[kind][0]} ({len(names)})": (estimate.summed(names), KINDS[kind][1]) for kind, names in kinds}
    spare = iter(_SPARE_COLOURS)
    return {
        name: (estimate.devices[name], next(spare) if index else KINDS[kind][1])
        for kind, names in estimate.kinds.items()
        for index, name in enumerate(names)
    }


def hour_labels(day: LocalDay) -> list[str]:
    """The hour that the clocks repeat is marked a, and then b."""
    clocks = [f"{start:%H:%M}" for start, _ in day.spans]
    return [
        c if clocks.count(c) == 1 else c + "ab"[start.fold] for c, (start, _) in zip(clocks, day.spans, strict=True)
    ]


def hourly_tables(estimate: Estimate) -> dict[str, list[list[str]]]:
    """By title."""
    total, parts = estimate.summed(estimate.devices), {name: flex for name, (flex, _) in groups(estimate).items()}
    labels = [label + " *" * (index in estimate.called) for index, label in enumerate(hour_labels(estimate.day))]

    def rows(columns: list[tuple[str, list[str]]]) -> list[list[str]]:
        lines = zip(["hour", *labels], *([name, *cells] for name, cells in columns), strict=True)
        return [list(line) for line in lines]

    def percents(flex: Flex) -> list[str]:
        return list(
            map(" / ".join, zip(*(_cells(flex.percent(flex.kw[direction]), 0) for direction in Direction), strict=True))
        )

    tables, digits = {}, _digits(estimate)
    for direction in Direction:
        sums = {
            "sum": total.kw[direction],
            "robust": total.robust_kw[direction],
            "within limits": estimate.connection_kw[direction],
        }
        columns = [*((name, flex.kw[direction]) for name, flex in parts.items()), *sums.items()]
        tables[f"{TITLES[direction]}, kW"] = rows([(name, _cells(kw, digits)) for name, kw in columns])
    return tables | {"Flex %, up / down": rows([(name, percents(flex)) for name, flex in parts.items()])}


def _digits(estimate: Estimate) -> int:
    rated_kw = sum(flex.rated_kw for flex in estimate.devices.values())
    return 2 if rated_kw < 100 else 1 if rated_kw < 1000 else 0


def _cells(values: Array, digits: int) -> list[str]:
    return [figure(value if abs(value) > 1e-6 else None, digits) for value in values.tolist()]


def summary_rows(estimate: Estimate) -> list[list[str]]:
    """Over the called hours, or else the day."""
    hours, digits = list(estimate.called or range(len(estimate.day.hours))), _digits(estimate)
    rows = [["", "rated kW", "normal kW", "up", "robust up", "down", "robust down"]]
    parts = [
        *((name, flex) for name, (flex, _) in groups(estimate).items()),
        ("All", estimate.summed(estimate.devices)),
    ]
    for name, flex in parts:
        cells = (
            _share(flex, kw[direction][hours], digits) for direction in Direction for kw in (flex.kw, flex.robust_kw)
        )
        rows.append([name, figure(flex.rated_kw, min(digits, 1)), figure(flex.normal_kw[hours].mean(), digits), *cells])
    return rows


def summary_title(estimate: Estimate) -> str:
    return f"Mean of {'the called' if estimate.called else 'all'} hours, kW (Flex %)"


def _share(flex: Flex, power_kw: Array, digits: int) -> str:
    mean_kw, percent = float(power_kw.mean()), float(flex.percent(power_kw).mean())
    return f"{figure(mean_kw, digits)} ({figure(percent, 0)} %)" if abs(mean_kw) > 1e-6 else "–"


def notes(estimate: Estimate) -> list[str]:
    if not estimate.devices:
        return ["This site has no device that can be steered, so it has no flexibility."]
    said = ["Each hour is called by itself from the normal state, so the hours cannot be added up."]
    if estimate.called:
        said = [
            "The hours marked * are called one after another, and every other by itself from the normal state. "
            "A negative figure is a device that has to catch up."
        ]
    if "water_heater" in estimate.kinds:
        said.append(f"Robust is the worst of the forecast and {estimate.scenarios.count} hot-water scenarios.")
    said.append("Within limits is what import and export limits let through of the sum.")
    if len(estimate.devices) > _MAX_DEVICES:
        said.append(f"Each of the {len(estimate.devices)} devices is in the output of --json and --csv.")
    return [*said, "This is an estimate, not an offer: nothing is planned or held for it."]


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
        for unit, draw in (("kW", _stack), ("Flex %", _percent)):
            sections += [
                Section(f"{TITLES[direction]}, {unit}", figure=draw(estimate, direction)) for direction in Direction
            ]
        sections += [Section(title, rows) for title, rows in hourly_tables(estimate).items()]
    lead = f"How far each device could move from normal operation in each hour. Times are in {estimate.day.zone.key}."
    write_page(path, f"Flexibility of {estimate.site.site.id} on {estimate.day.date}", lead, sections)


def _hourly_plot(estimate: Estimate, unit: str) -> Figure:
    plot = Figure(layout={"height": 300, "barmode": "relative", "yaxis_title": unit, "xaxis_type": "category"})
    if called := estimate.called:
        shade = {"fillcolor": "#8a94a0", "opacity": 0.15, "line_width": 0, "layer": "below"}
        plot.add_vrect(called.start - 0.5, called.stop - 0.5, annotation_text="called", **shade)
    return plot


def _stack(estimate: Estimate, direction: Direction) -> Figure:
    plot, hours = _hourly_plot(estimate, "kW"), hour_labels(estimate.day)
    for name, (flex, colour) in groups(estimate).items():
        plot.add_bar(x=hours, y=flex.kw[direction].round(2), name=name, marker_color=colour)
    total = estimate.summed(estimate.devices)
    for name, kw, dash in (("Robust", total.robust_kw, "dot"), ("Within limits", estimate.connection_kw, "solid")):
        if not np.allclose(kw[direction], total.kw[direction], atol=0.005):
            line = {"color": "#1d2733", "width": 1.5, "dash": dash, "shape": "hvh"}
            plot.add_scatter(x=hours, y=kw[direction].round(2), name=name, mode="lines", line=line)
    return plot.update_layout(legend_traceorder="normal")


def _percent(estimate: Estimate, direction: Direction) -> Figure:
    plot, hours = _hourly_plot(estimate, "% of rated power"), hour_labels(estimate.day)
    for name, (flex, colour) in groups(estimate).items():
        plot.add_bar(x=hours, y=flex.percent(flex.kw[direction]).round(0) + 0.0, name=name, marker_color=colour)
    return plot.update_layout(barmode="group")
