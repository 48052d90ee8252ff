"""A frequency test's runs, as plots and as CSV."""

from collections.abc import Sequence

import numpy as np

from controller.domain.arrays import Array
from controller.reports.html import Plot, Section
from simulators.bsp.frequency.bench import FrequencyTest, Run

INK, BLUE, RED = "#1d2733", "#1f6feb", "#d6336c"


def sections(test: FrequencyTest, runs: Sequence[Run]) -> list[Section]:
    """Each run's plots, and what the test adds to them."""
    found = []
    for run in runs:
        plots = [_course(run, *span) for span in (("", 0.0, float(run.at_s[-1])), *test.details)]
        found += [Section(f"{run.product}: {run.capacity_kw:g} kW", plots=plots), *test.sections(run)]
    return found


def line(name: str, x: Array, y: Array, colour: str) -> dict[str, object]:
    """A Plotly trace."""
    points = {"x": x.round(4).tolist(), "y": y.round(4).tolist()}
    return {"name": name, **points, "mode": "lines", "line": {"color": colour, "width": 1.5}}


def _course(run: Run, label: str, from_s: float, to_s: float) -> Plot:
    shown = (from_s <= run.at_s) & (run.at_s <= to_s)
    at_s = run.at_s[shown]
    up_kw = (run.baseline_kw - run.grid_kw)[shown]
    traces = [
        line("Frequency", at_s, run.hz[shown], BLUE) | {"yaxis": "y2"},
        line("Response at the meter", at_s, up_kw, INK),
    ]
    layout = {
        "height": 320 if label else 400,
        "xaxis": {"title": {"text": "s"}},
        "yaxis": {"title": {"text": "kW up"}, "domain": [0, 0.6]},
        "yaxis2": {"title": {"text": "Hz"}, "domain": [0.68, 1]},
    }
    return Plot(label, traces, layout)


def csv_text(runs: Sequence[Run]) -> str:
    rows = ["lot,time_s,frequency_hz,grid_kw,baseline_kw,up_kw,capacity_kw"]
    for run in runs:
        columns = np.column_stack([run.hz, run.grid_kw, run.baseline_kw, run.baseline_kw - run.grid_kw]).round(4) + 0.0
        rows += [
            ",".join([run.product, f"{at_s:.1f}", *(f"{value:.4f}" for value in values), f"{run.capacity_kw:g}"])
            for at_s, values in zip(run.at_s.tolist(), columns.tolist(), strict=True)
        ]
    return "\r\n".join([*rows, ""])
