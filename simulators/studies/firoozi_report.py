"""The firoozi-2020 study's tables and plots, each named after the paper's own."""

from collections.abc import Mapping

from plotly.graph_objects import Figure

from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.reports.html import Section
from controller.reports.terminal import figure
from controller.site.devices import PvSpec
from controller.site.model import Site
from simulators.replay.comparison import Result
from simulators.replay.plots import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    add_line,
    add_prices,
    panels,
    time_labels,
)
from simulators.studies.firoozi_costs import TITLES, Case
from simulators.studies.firoozi_windows import GROUPS, DayOffer, Window, utilisation

_COLOURS = dict(zip(TITLES, (RED, ORANGE, PURPLE, GREY, BLUE, GREEN), strict=True))
_PAPER_RANKS = {"G3": 1, "G2": 2, "no_reserve": 3, "G1": 4}
"""Fig. 13, from the cheapest up."""


def lead(site: Site, cases: Mapping[str, Case]) -> str:
    """The finding: what the widest window and the firm offers cost, against selling no reserve."""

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
    times = f"Times are in {site.site.timezone.key}. Click a case in the legend to hide it."
    return [
        Section(
            "Day-ahead offers for 15 SOC windows (Table IV)", _window_rows(site, offers), _offers_plot(offers), windows
        ),
        Section("Net cost (Fig. 13 and 14)", _money_rows(site, cases), _cost_plot(site, cases), money),
        Section("Offered, called and delivered (Fig. 7 to 10)", _service_rows(cases)),
        Section("Load, sun and prices (Fig. 4 and 11)", figure=_inputs_plot(site, cases["no_reserve"])),
        Section("Offers, charge and running cost (Fig. 5, 6 and 12)", figure=_timeline(site, cases), notes=[times]),
    ]


def _window_rows(site: Site, offers: Mapping[Window, DayOffer]) -> list[list[str]]:
    rows = [["case", "SOC window", "DBU %", "up kWh", "down kWh", "paper's up", "paper's down", "paper's group"]]
    for window, offer in offers.items():
        energies = offer.kwh(Direction.UP), offer.kwh(Direction.DOWN), window.paper_up_kwh, window.paper_down_kwh
        span = f"{window.soc_min:g} to {window.soc_max:g}"
        dbu = figure(100 * utilisation(site, window), 0)
        rows.append([str(window.case), span, dbu, *(figure(kwh, 1) for kwh in energies), window.group])
    return rows


def _cost_terms(result: Result) -> dict[str, float]:
    return {
        "energy": result.energy_cost + result.peak_cost,
        "wear": result.wear_cost,
        "reserves": -result.capacity_income - result.energy_income,
        "penalties": result.penalties,
        "in store": -result.stored_value,
    }


def _money_rows(site: Site, cases: Mapping[str, Case]) -> list[list[str]]:
    rows = [[site.site.currency, *_cost_terms(cases["G1"].result), "net cost", "rank", "paper's rank"]]
    costs = [round(cases[name].result.net_cost, 2) for name in _PAPER_RANKS]
    for name, case in cases.items():
        rank = 1 + len([cost for cost in costs if cost < round(case.result.net_cost, 2)])
        ranks = map(str, (rank, _PAPER_RANKS[name])) if name in _PAPER_RANKS else ("–", "–")
        rows.append([TITLES[name], *map(figure, [*_cost_terms(case.result).values(), case.result.net_cost]), *ranks])
    return rows


def _service_rows(cases: Mapping[str, Case]) -> list[list[str]]:
    rows = [["", "mean up kW", "mean down kW", "called kWh", "delivered kWh", "quarter-hours passed", "cars short kWh"]]
    for name, case in cases.items():
        r = case.result
        figures = r.offered_up_kw, r.offered_down_kw, r.called_kwh, r.delivered_kwh
        passed = f"{r.quarters_passed} of {r.quarters_called}" if r.quarters_called else "–"
        rows.append([TITLES[name], *(figure(value, 1) for value in figures), passed, figure(r.missed_departure_kwh, 1)])
    return rows


def _offers_plot(offers: Mapping[Window, DayOffer]) -> Figure:
    plot = Figure()
    names = [f"{window.soc_min:g}–{window.soc_max:g}" for window in offers]
    for direction, colour in ((Direction.UP, BLUE), (Direction.DOWN, ORANGE)):
        key = direction.value
        ours = [round(offer.kwh(direction), 1) for offer in offers.values()]
        plot.add_bar(x=names, y=ours, name=key.title(), marker_color=colour, offsetgroup=key)
        papers = [window.paper_up_kwh if direction is Direction.UP else window.paper_down_kwh for window in offers]
        marker = {"color": BLACK, "symbol": f"triangle-{key}", "size": 9}
        plot.add_scatter(x=names, y=papers, name=f"The paper's {key}", mode="markers", marker=marker, offsetgroup=key)
    return plot.update_layout(height=340, scattermode="group", xaxis_title="SOC window", yaxis_title="kWh offered")


def _cost_plot(site: Site, cases: Mapping[str, Case]) -> Figure:
    plot = Figure()
    names = [TITLES[name] for name in cases]
    parts = [_cost_terms(case.result) for case in cases.values()]
    for key, colour in zip(parts[0], (GREY, ORANGE, GREEN, RED, "#2bb3d6"), strict=True):
        plot.add_bar(x=names, y=[round(part[key], 2) for part in parts], name=key.capitalize(), marker_color=colour)
    net_costs = [round(case.result.net_cost, 2) for case in cases.values()]
    marker = {"color": BLACK, "symbol": "diamond", "size": 11}
    plot.add_scatter(x=names, y=net_costs, name="Net cost", mode="markers", marker=marker)
    return plot.update_layout(height=360, barmode="relative", yaxis_title=site.site.currency)


def _inputs_plot(site: Site, case: Case) -> Figure:
    run = case.run
    load_kwh = run.total_load_kwh
    sun_kwh = sum((-run.device_kwh[name] for name in site.specs(PvSpec)), 0 * load_kwh)
    starts = time_labels(run.edges_s[:-1], site.site.timezone)
    plot = panels(["kW", f"{site.site.currency}/kWh"], height=390, spacing=0.04)
    for name, kwh, colour in (("Load", load_kwh, GREY), ("PV", sun_kwh, PvSpec.colour)):
        add_line(plot, name, starts, (kwh * HOUR_S / SLOT_S).round(3), colour, row=1, line_shape="hv")
    add_prices(plot, starts, case.comparison.prices, row=2)
    return plot


def _timeline(site: Site, cases: Mapping[str, Case]) -> Figure:
    plot = panels(["Up kW", "Down kW", "SOC %", f"{site.site.currency}, running"], height=710, spacing=0.04)
    for name, case in cases.items():
        times = time_labels(case.run.edges_s, site.site.timezone)
        # An offer holds from the start of its quarter-hour. The SOC and the cost are those at its end.
        lines = [(times[:-1], case.run.awarded_kw[direction], "hv") for direction in Direction]
        lines += [(times[1:], y, "linear") for y in (100 * case.soc, case.comparison.running_cost(case.run).cumsum())]
        for row, (x, y, shape) in enumerate(lines, start=1):
            style = {"line_width": 1.5, "line_shape": shape, "legendgroup": name, "showlegend": row == 1}
            add_line(plot, TITLES[name], x, y.round(2), _COLOURS[name], row, **style)
    return plot
