"""The results of the mashlakov-2021 study, beside the paper's."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from controller.reports.html import Section
from controller.reports.terminal import figure
from simulators.replay.plots import BLACK, BLUE, ORANGE, add_line
from simulators.studies.base import Study
from simulators.studies.mashlakov_sweep import CandidateDay, Level, factor_gaps, knee_of

PAPER = {"lambda": 0.9998, "global_cost_cut_percent": 83.3, "local_cost_rise_percent": 28.3}
_SCALES = (
    "The paper's figures are means over 150 days of 150 homes. The knee's λ depends on the size of the variance, and "
    "so on the number of homes. Our rise in local cost is in percent of the span from a home's best plan to its worst."
)


def study(days: Sequence[CandidateDay], levels: Sequence[Level], notes: Sequence[str], *, is_generated: bool) -> Study:
    alone, best = levels[-1], knee_of(levels)
    before, after = alone.measures, best.measures
    cut = 100 * (1 - after.variance / before.variance) if before.variance > 1e-12 else 0.0
    span = float(np.mean([np.ptp(own.costs) for day in days for own in day.plans]))
    rise = 100 * (after.mean_local_cost - before.mean_local_cost) / span if span else 0.0
    rows = [
        ["", "alone", "at the knee", "the paper, at its knee"],
        ["λ", "1", _lambda_label(best), "0.9998"],
        ["cut in global cost %", "–", figure(cut, 1), "83.3"],
        ["rise in local cost %", "–", figure(rise, 1), "28.3"],
        ["peak kW", figure(before.peak_kw, 1), figure(after.peak_kw, 1), "a third, at best"],
        ["net load factor", figure(before.net_load_factor), figure(after.net_load_factor), "higher than alone"],
    ]
    sections = [
        Section("The knee", rows, _trade_off_plot(levels, best), [_SCALES]),
        Section("Cooperation level", _sweep_rows(levels, best), _by_level(levels)),
        Section("The community's net load", figure=_timeline(days, alone, best)),
    ]
    homes = len(days[0].plans)
    who = "homes" if homes > 1 else "home"
    if is_generated:
        who = "generated homes"
    lead = (
        f"At the knee, λ = {_lambda_label(best)}, {homes} {who} cut the variance of their planned net load by "
        f"{cut:.1f} % for {rise:.1f} % more local cost. The paper finds 83.3 % for 28.3 %."
    )
    if alone.imbalances and best.imbalances:
        sections.append(_imbalance_section(alone, best))
        variances = (figure(imbalances.realised_variance, 1) for imbalances in (alone.imbalances, best.imbalances))
        lead += f" At the meter, the variance goes from {' to '.join(variances)} kW²."
    records = [_record(level) for level in levels]
    found = dict(zip(PAPER, (best.level, cut, rise), strict=True))
    document = {"agents": homes, "days": len(days), "knee": found, "paper": PAPER, "sweep": records}
    return Study("Mashlakov et al. 2021: cooperative scheduling", lead, sections, document, notes, records)


def _record(level: Level) -> dict[str, object]:
    record = {"lambda": level.level, **asdict(level.measures)}
    if level.imbalances:
        for key, value in asdict(level.imbalances).items():
            record[key if key.startswith("realised") else f"imbalance_{key}"] = value
    return record


def _lambda_label(level: Level) -> str:
    return f"{level.level:.12g}"


def _sweep_rows(levels: Sequence[Level], best: Level) -> list[list[str]]:
    rows = [["λ", "variance kW²", "local cost", "unfairness", "peak kW", "net load factor"]]
    for level in levels:
        name = f"{_lambda_label(level)} (knee)" if level is best else _lambda_label(level)
        m = level.measures
        costs = figure(m.variance), figure(m.mean_local_cost, 3), figure(m.unfairness)
        rows.append([name, *costs, figure(m.peak_kw, 1), figure(m.net_load_factor)])
    return rows


def _trade_off_plot(levels: Sequence[Level], best: Level) -> Figure:
    plot = Figure()
    star = {"size": 15, "symbol": "star", "color": ORANGE}
    for name, shown, marker in (("each λ", levels, {"color": BLUE}), ("knee", [best], star)):
        plot.add_scatter(
            x=[level.measures.mean_local_cost for level in shown],
            y=[level.measures.variance for level in shown],
            text=[f"λ = {_lambda_label(level)}" for level in shown],
            name=name,
            mode="lines+markers" if len(shown) > 1 else "markers",
            marker=marker,
        )
    plot.update_layout(xaxis_title="mean local cost", yaxis_title="global cost: variance, kW²", height=340)
    return plot.update_yaxes(rangemode="tozero")


def _by_level(levels: Sequence[Level]) -> Figure:
    titles = {"variance": "variance, kW²", "mean_local_cost": "mean local cost", "unfairness": "unfairness"}
    plot = make_subplots(1, 3, horizontal_spacing=0.08)
    names = [_lambda_label(level) for level in levels]
    for column, (key, title) in enumerate(titles.items(), start=1):
        values = [getattr(level.measures, key) for level in levels]
        plot.add_scatter(x=names, y=values, name=title, line_color=BLUE, showlegend=False, row=1, col=column)
        plot.update_yaxes(title_text=title, rangemode="tozero", row=1, col=column)
    plot.update_xaxes(type="category", title_text="λ", automargin=True)
    return plot.update_layout(height=340)


def _timeline(days: Sequence[CandidateDay], alone: Level, best: Level) -> Figure:
    plot = Figure()
    hours = np.concatenate([day.hours for day in days])
    for name, days_kw, colour, dash in (
        ("planned alone", alone.planned_kw, ORANGE, "solid"),
        ("planned at the knee", best.planned_kw, BLUE, "solid"),
        ("realised at the knee", best.realised_kw, BLACK, "dot"),
    ):
        if days_kw:
            total_kw = np.hstack(days_kw).sum(axis=0)
            add_line(plot, name, hours.cumsum() - hours, total_kw.round(2), colour, line_dash=dash, line_shape="hv")
    return plot.update_layout(xaxis_title="hours from the first midnight", yaxis_title="kW", height=340)


def _imbalance_section(alone: Level, best: Level) -> Section:
    rows = [["", "alone", "at the knee", "the paper"]]
    for key, title, paper in (
        ("home_kwh", "a home's imbalance, kWh a day", "–"),
        ("community_kwh", "the community's, kWh a day", "–"),
        ("largest_home_kw", "a home's largest, kW", "about 1.25"),
        ("largest_community_kw", "the community's largest, kW", "about 180, of 150 homes"),
        ("home_net_load_factor", "a home's net load factor, median", "above 0, most within ±0.2"),
        ("community_net_load_factor", "the community's, median", "less spread than a home's"),
        ("realised_variance", "realised variance, kW²", "–"),
        ("realised_peak_kw", "realised peak, kW", "–"),
    ):
        rows.append([title, *(figure(getattr(level.imbalances, key)) for level in (alone, best)), paper])
    plot = make_subplots(1, 2, horizontal_spacing=0.1)
    off_kw = np.hstack(best.planned_kw) - np.hstack(best.realised_kw)
    plot.add_histogram(x=off_kw.ravel().round(2), nbinsx=60, name="steps", marker_color=BLUE, row=1, col=1)
    for name, gaps in zip(("homes", "community"), factor_gaps(best.planned_kw, best.realised_kw), strict=True):
        plot.add_box(y=gaps, name=name, boxpoints="all", marker_color=BLUE, row=1, col=2)
    plot.update_xaxes(title_text="a home's imbalance at the knee, kW", row=1, col=1)
    plot.update_yaxes(title_text="steps", row=1, col=1)
    plot.update_yaxes(title_text="imbalance of the net load factor", row=1, col=2)
    plot.update_layout(height=340, showlegend=False)
    note = (
        "Planned less realised. As in the paper, devices keep to their plans, and the meter takes the forecast's error."
    )
    return Section("Imbalance", rows, plot, [note])
