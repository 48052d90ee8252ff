"""The study's tables and plots, each named after the paper's own."""

from collections.abc import Mapping

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, to_datetime
from controller.domain.commitments import Direction
from controller.reports.html import Section
from controller.reports.terminal import figure
from controller.site.model import Site
from simulators.replay.comparison import Result
from simulators.studies.firoozi_costs import TITLES, Case
from simulators.studies.firoozi_windows import GROUPS, DayOffer, Window, utilisation

_COLOURS = dict(zip(TITLES, ("#e5533d", "#e09f3e", "#7a5af8", "#8a94a0", "#1f6feb", "#1a9e6f"), strict=True))
_PAPER_RANKS = {"G3": 1, "G2": 2, "no_reserve": 3, "G1": 4}
"""Fig. 13, from the cheapest up."""


def lead(site: Site, cases: Mapping[str, Case]) -> str:
    def verdict(name: str) -> str:
        result = cases[name].result
        extra = result.net_cost - cases["no_reserve"].result.net_cost
        text = f"cost {abs(extra):.2f} {site.site.currency} {'more' if extra > 0 else 'less'} than selling no reserve"
        if not result.offered_up_kw + result.offered_down_kw:
            return f"stayed out of the market, and {text}"
        if not result.quarters_called:
            return f"{text}, and was never called"
        return f"{text}, and passed {result.quarters_passed} of {result.quarters_called} called quarter-hours"

    return (
        f"The widest window (G1) {verdict('G1')}. The firm offer {verdict('firm')}. "
        f"Made at any price, it {verdict('firm_most')}."
    )


def sections(site: Site, offers: Mapping[Window, DayOffer], cases: Mapping[str, Case]) -> list[Section]:
    windows = [
        "For the first day, from the initial states. DBU is the share of the batteries' band that the window opens.",
        "The paper's offers move in steps of 50 kW, which its own equations do not give.",
    ]
    groups = ", ".join(f"{name} {w.soc_min:g} to {w.soc_max:g}" for name, w in GROUPS.items())
    money = [
        f"Expected offers keep to an SOC window: {groups}. Firm weighs what a call would cost against its price; "
        "at any price it offers the most that it can deliver.",
        "Ranks run from the cheapest, among the paper's four cases. The paper has no penalties and no value in store.",
    ]
    return [
        Section("Day-ahead offers for 15 SOC windows (Table IV)", _window_rows(site, offers), _totals(offers), windows),
        Section("Net cost (Fig. 13 and 14)", _money_rows(site, cases), _turnover(site, cases), money),
        Section("Offered, called and delivered (Fig. 7 to 10)", _service_rows(cases)),
        Section("Load, sun and prices (Fig. 4 and 11)", figure=_inputs(site, cases["no_reserve"])),
        Section(
            "Offers, charge and running cost (Fig. 5, 6 and 12)",
            figure=_course(site, cases),
            notes=[f"Times are in {site.site.timezone.key}. Click a case in the legend to hide it."],
        ),
    ]


def _window_rows(site: Site, offers: Mapping[Window, DayOffer]) -> list[list[str]]:
    rows = [["case", "SOC window", "DBU %", "up kWh", "down kWh", "paper's up", "paper's down", "paper's group"]]
    for window, offer in offers.items():
        energies = offer.kwh(Direction.UP), offer.kwh(Direction.DOWN), window.paper_up_kwh, window.paper_down_kwh
        span, dbu = f"{window.soc_min:g} to {window.soc_max:g}", figure(100 * utilisation(site, window), 0)
        rows.append([str(window.case), span, dbu, *(figure(kwh, 1) for kwh in energies), window.group])
    return rows


def _parts(result: Result) -> dict[str, float]:
    return {
        "energy": result.energy_cost + result.peak_cost,
        "wear": result.wear_cost,
        "reserves": -result.capacity_income - result.energy_income,
        "penalties": result.penalties,
        "in store": -result.stored_value,
    }


def _money_rows(site: Site, cases: Mapping[str, Case]) -> list[list[str]]:
    rows = [[site.site.currency, *_parts(cases["G1"].result), "net cost", "rank", "paper's rank"]]
    costs = [round(cases[name].result.net_cost, 2) for name in _PAPER_RANKS]
    for name, case in cases.items():
        rank = 1 + sum(cost < round(case.result.net_cost, 2) for cost in costs)
        ranks = map(str, (rank, _PAPER_RANKS[name])) if name in _PAPER_RANKS else ("–", "–")
        rows.append([TITLES[name], *map(figure, [*_parts(case.result).values(), case.result.net_cost]), *ranks])
    return rows


def _service_rows(cases: Mapping[str, Case]) -> list[list[str]]:
    rows = [["", "mean up kW", "mean down kW", "called kWh", "delivered kWh", "quarter-hours passed", "cars short kWh"]]
    for name, case in cases.items():
        r = case.result
        figures = r.offered_up_kw, r.offered_down_kw, r.called_kwh, r.delivered_kwh
        passed = f"{r.quarters_passed} of {r.quarters_called}" if r.quarters_called else "–"
        rows.append([TITLES[name], *(figure(value, 1) for value in figures), passed, figure(r.missed_departure_kwh, 1)])
    return rows


def _totals(offers: Mapping[Window, DayOffer]) -> Figure:
    plot, names = Figure(), [f"{window.soc_min:g}–{window.soc_max:g}" for window in offers]
    for direction, colour in ((Direction.UP, "#1f6feb"), (Direction.DOWN, "#e09f3e")):
        ours = [round(offer.kwh(direction), 1) for offer in offers.values()]
        plot.add_bar(x=names, y=ours, name=direction.value.title(), marker_color=colour, offsetgroup=direction.value)
        plot.add_scatter(
            x=names,
            y=[window.paper_up_kwh if direction is Direction.UP else window.paper_down_kwh for window in offers],
            name=f"The paper's {direction.value}",
            mode="markers",
            marker={"color": "#1d2733", "symbol": f"triangle-{direction.value}", "size": 9},
            offsetgroup=direction.value,
        )
    plot.update_layout(height=340, scattermode="group", xaxis_title="SOC window", yaxis_title="kWh offered")
    return plot


def _turnover(site: Site, cases: Mapping[str, Case]) -> Figure:
    plot, names, parts = Figure(), [TITLES[name] for name in cases], [_parts(case.result) for case in cases.values()]
    for key, colour in zip(parts[0], ("#8a94a0", "#e09f3e", "#1a9e6f", "#e5533d", "#2bb3d6"), strict=True):
        plot.add_bar(x=names, y=[round(part[key], 2) for part in parts], name=key.capitalize(), marker_color=colour)
    net_costs = [round(case.result.net_cost, 2) for case in cases.values()]
    marker = {"color": "#1d2733", "symbol": "diamond", "size": 11}
    plot.add_scatter(x=names, y=net_costs, name="Net cost", mode="markers", marker=marker)
    plot.update_layout(height=360, barmode="relative", yaxis_title=site.site.currency)
    return plot


def _stacked(titles: list[str]) -> Figure:
    plot = make_subplots(len(titles), 1, shared_xaxes=True, vertical_spacing=0.04)
    for row, title in enumerate(titles, start=1):
        plot.update_yaxes(title_text=title, row=row, col=1)
    plot.update_layout(height=70 + 160 * len(titles))
    return plot


def _local(site: Site, times_s: Array) -> list[str]:
    return [f"{to_datetime(at_s).astimezone(site.site.timezone):%Y-%m-%d %H:%M}" for at_s in times_s.tolist()]


def _inputs(site: Site, case: Case) -> Figure:
    plot, run, prices = _stacked(["kW", f"{site.site.currency}/kWh"]), case.run, case.comparison.prices
    load_kwh = np.add.reduce(list(run.load_kwh.values()))
    sun_kwh = sum((-kwh for name, kwh in run.device_kwh.items() if site.devices[name].kind == "pv"), 0 * load_kwh)
    starts = _local(site, run.edges_s[:-1])
    for row, name, values, colour in (
        (1, "Load", load_kwh * HOUR_S / SLOT_S, "#8a94a0"),
        (1, "PV", sun_kwh * HOUR_S / SLOT_S, "#f2b705"),
        (2, "Buy", prices["buy"], "#c2255c"),
        (2, "Sell", prices["sell"], "#f2a1bf"),
    ):
        line = {"color": colour, "shape": "hv"}
        plot.add_scatter(x=starts, y=values.round(3), name=name, line=line, mode="lines", row=row, col=1)
    return plot


def _course(site: Site, cases: Mapping[str, Case]) -> Figure:
    plot = _stacked(["Up kW", "Down kW", "SOC %", f"{site.site.currency}, running"])
    for name, case in cases.items():
        run, times = case.run, _local(site, case.run.edges_s)
        offered_kw = run.awarded_kw[Direction.UP], run.awarded_kw[Direction.DOWN]
        for row, values in enumerate((*offered_kw, 100 * case.soc, case.comparison.running_cost(run).cumsum()), 1):
            plot.add_scatter(
                x=times[:-1] if row <= 2 else times[1:],
                y=values.round(2),
                name=TITLES[name],
                line={"color": _COLOURS[name], "width": 1.5, "shape": "hv" if row <= 2 else "linear"},
                mode="lines",
                legendgroup=name,
                showlegend=row == 1,
                row=row,
                col=1,
            )
    return plot
