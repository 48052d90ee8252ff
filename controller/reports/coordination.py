"""The outcome of `gridkeel coordinate`: its JSON document, its tables and its page."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

import numpy as np

from controller.community.cooperation.epos import Plans
from controller.community.cooperation.measures import Measures, SweepPoint, measure, own_best, total_of
from controller.domain.clock import HOUR_S, SLOT_S
from controller.reports.html import Plot, Section
from controller.reports.terminal import figure

_HEAD = ["variance kW²", "peak kW", "net load factor", "mean local cost", "unfairness"]
_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9822b", "#8a94a0"


@dataclass(frozen=True)
class Coordination:
    """The plans that a group chose, with what is needed to present them."""

    agents: Sequence[str]
    plans: Sequence[Plans]
    lambdas: Sequence[float]
    level: float
    """The λ of the agents that set none."""
    choices: Sequence[int]
    iterations: int
    seconds: float
    start: datetime | None = None
    """Of the first quarter-hour. Plans from a folder have no times."""
    sweep: Sequence[SweepPoint] = ()
    knee: SweepPoint | None = None
    warnings: Sequence[str] = ()

    @property
    def chosen(self) -> Measures:
        return measure(self.plans, self.choices)

    @property
    def alone(self) -> Measures:
        return measure(self.plans, own_best(self.plans))


def document(c: Coordination) -> dict[str, object]:
    found: dict[str, object] = {
        "choices": list(c.choices),
        **asdict(c.chosen),
        "lambda": c.level,
        "agents": list(c.agents),
        "lambdas": list(c.lambdas),
        "total_kw": total_of(c.plans, c.choices).round(6).tolist(),
        "alone": asdict(c.alone),
        "iterations": c.iterations,
        "seconds": round(c.seconds, 6),
        "warnings": list(c.warnings),
    }
    if c.start:
        found["start"] = c.start.isoformat()
    if c.knee:
        found["sweep"] = [{"lambda": point.level, **asdict(point.measures)} for point in c.sweep]
        found["knee"] = {"lambda": c.knee.level, **asdict(c.knee.measures)}
    return found


def lead(c: Coordination) -> str:
    """The outcome in a sentence or two."""
    before, after = c.alone, c.chosen
    moved = np.not_equal(c.choices, own_best(c.plans)).sum()
    own = sum(level != c.level for level in c.lambdas)
    setting = f"At λ = {c.level:.12g}" + (f" ({own} with their own)" if own else "")
    if not moved:
        return f"{setting}, every agent keeps its own best plan."
    fall = f"The variance of the total falls by {100 * (1 - after.variance / before.variance):.1f} %"
    peak = f"its peak goes from {before.peak_kw:.1f} to {after.peak_kw:.1f} kW"
    return f"{setting}, {moved} of {len(c.agents)} agents leave their own best plan. {fall}, and {peak}."


def knee_note(c: Coordination) -> list[str]:
    return [f"The knee is at λ = {c.knee.level:.12g}."] if c.knee else []


def summary_rows(c: Coordination) -> list[list[str]]:
    return [["", *_HEAD], ["each alone", *_cells(c.alone)], ["together", *_cells(c.chosen)]]


def sweep_rows(c: Coordination) -> list[list[str]]:
    rows = ([f"{p.level:.12g}" + (" (knee)" if p is c.knee else ""), *_cells(p.measures)] for p in c.sweep)
    return [["λ", *_HEAD], *rows]


def agent_rows(c: Coordination) -> list[list[str]]:
    rows = (
        [name, f"{level:.12g}", str(choice), figure(own.costs.item(choice), 3)]
        for name, level, own, choice in zip(c.agents, c.lambdas, c.plans, c.choices, strict=True)
    )
    return [["agent", "λ", "plan", "local cost"], *rows]


def _cells(m: Measures) -> list[str]:
    shares = m.net_load_factor, m.mean_local_cost, m.unfairness
    return [figure(m.variance), figure(m.peak_kw), *(figure(share, 3) for share in shares)]


def sections(c: Coordination) -> list[Section]:
    found = [Section("The total", summary_rows(c), plots=[_totals_plot(c)])]
    if c.knee:
        found.append(Section("What flatness costs", sweep_rows(c), notes=knee_note(c), plots=[_pareto_plot(c, c.knee)]))
    return [*found, Section("Each agent's plan", agent_rows(c))]


def _totals_plot(c: Coordination) -> Plot:
    traces = []
    for name, choices, colour in (("each alone", own_best(c.plans), _GREY), ("together", c.choices, _BLUE)):
        total_kw = total_of(c.plans, choices).round(3).tolist()
        edges = (np.arange(len(total_kw) + 1) / (HOUR_S / SLOT_S if c.start else 1)).tolist()
        line = {"shape": "hv", "color": colour}
        traces.append({"x": edges, "y": [*total_kw, total_kw[-1]], "name": name, "mode": "lines", "line": line})
    return Plot("", traces, _axes("hours from midnight" if c.start else "step", "total, kW"))


def _pareto_plot(c: Coordination, knee: SweepPoint) -> Plot:
    def trace(name: str, points: Sequence[SweepPoint], mode: str, colour: str, size: int) -> dict[str, object]:
        return {
            "x": [point.measures.mean_local_cost for point in points],
            "y": [point.measures.variance for point in points],
            "text": [f"λ = {point.level:.12g}" for point in points],
            "name": name,
            "mode": mode,
            "marker": {"color": colour, "size": size},
        }

    traces = [trace("each λ", c.sweep, "lines+markers", _BLUE, 7), trace("knee", [knee], "markers", _ORANGE, 14)]
    return Plot("", traces, _axes("mean local cost", "variance, kW²") | {"hovermode": "closest"})


def _axes(x: str, y: str) -> dict[str, object]:
    return {"xaxis": {"title": {"text": x}}, "yaxis": {"title": {"text": y}}, "height": 400}
