"""A comparison as tables, as a page with plots, and as CSV."""

from pathlib import Path

import numpy as np
from plotly.graph_objects import Figure

from controller.domain.arrays import Array
from controller.reports.delivery.page import performance_plot
from controller.reports.delivery.rows import frequency_part
from controller.reports.delivery.tables import income, percent
from controller.reports.html import Section, write_page
from controller.reports.terminal import figure
from controller.site.devices import DEVICE_KINDS
from simulators.replay.comparison import TITLES, Comparison
from simulators.replay.outcome import Run, Strategy
from simulators.replay.period import SLOT_H, SLOTS_PER_DAY
from simulators.replay.plots import (
    BLACK,
    BLUE,
    CRIMSON,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    add_line,
    add_prices,
    panels,
    time_labels,
)
from simulators.replay.records import slot_records, write_records

_COLOURS = dict(zip(Strategy, (GREY, ORANGE, BLUE, GREEN, BLACK, CRIMSON, PURPLE, "#0b7285"), strict=True))
_SHOWN_SLOTS, _SHOWN_MEMBERS = 3 * SLOTS_PER_DAY, 10
_LEVEL_PANELS = {"soc": (3, 100), "temperature_c": (4, 1)}
"""By an asset's `level_name`: the row of the timeline that shows it, and the factor to that row's unit."""
_RESERVES = (
    "Powers are means over the period. A quarter-hour is withdrawn where an award got no full energy bid, "
    "which is fined. The site's bids move no price, and no aggregator takes a fee."
)
_IMBALANCE = (
    "Each day's net load as it was planned at midnight, against the meter. The imbalance adds up every quarter-hour's "
    "gap, whatever its sign. The net load factor (NLF) is a day's mean over its peak, so 1 is flat."
)
METHOD = (
    "Devices are simulated. Net cost is energy (with any peak charge), wear and what cars lacked, "
    "less reserve income after penalties, and less the energy left in store. "
    "Perfect foresight knows the next 48 hours exactly, and sells no reserves. "
    "Hindsight knows every call and price, and is the bound for the strategies that sell."
)
_REFERENCES = {Strategy.RULES: "ordinary self-consumption", Strategy.NONE: "no control"}


def _reference(comparison: Comparison) -> Strategy | None:
    """What savings are counted from: the same devices under ordinary rules, if those were run."""
    return next((key for key in _REFERENCES if key in comparison.runs), None)


def money_rows(comparison: Comparison) -> list[list[str]]:
    head = [comparison.site.site.currency, "energy", "wear", "reserves", "cars short", "in store", "net cost"]
    rows = [[*head, "saving", "of best"]]
    is_over_rules = _reference(comparison) is Strategy.RULES
    for r in comparison.results().values():
        saving, share = (r.saving_over_rules, r.share_of_bound) if is_over_rules else (r.saving, r.share_of_foresight)
        reserves = r.penalties - r.capacity_income - r.energy_income - r.frequency_income
        costs = r.energy_cost + r.peak_cost, r.wear_cost, reserves, r.missed_departure_cost, -r.stored_value
        of_best = "–" if share is None or share < 0 else f"{figure(100 * share, 0)} %"
        rows.append([r.title, *map(figure, (*costs, r.net_cost, saving)), of_best])
    return rows


def service_rows(comparison: Comparison) -> list[list[str]]:
    rows = [
        ["", "import kWh", "export kWh", "peak kW", "out of band °C h", "cars short kWh", "delivered of called kWh"]
    ]
    for r in comparison.results().values():
        figures = r.import_kwh, r.export_kwh, r.peak_kw, r.discomfort_c_h, r.missed_departure_kwh
        delivered = f"{r.delivered_kwh:.1f} of {r.called_kwh:.1f}" if r.called_kwh else "–"
        rows.append([r.title, *(figure(value, 1) for value in figures), delivered])
    return rows


def reserve_rows(comparison: Comparison) -> list[list[str]]:
    """Empty where nothing was awarded or bid."""
    rows = []
    for r in comparison.results().values():
        if r.offered_up_kw or r.offered_down_kw or r.bid_up_kw or r.bid_down_kw:
            awarded = f"{figure(r.offered_up_kw, 1)} / {figure(r.offered_down_kw, 1)}"
            bid = f"{figure(r.bid_up_kw, 1)} / {figure(r.bid_down_kw, 1)}"
            money = map(figure, (r.capacity_income, r.energy_income, r.penalties))
            passed = f"{r.quarters_passed} of {r.quarters_called}"
            rows.append([r.title, awarded, bid, *money, passed, str(r.quarters_withdrawn)])
    head = ["", "awarded kW up / down", "bid kW up / down", "capacity income", "energy income", "penalties"]
    return [[*head, "quarter-hours delivered", "withdrawn"], *rows] if rows else []


def frequency_rows(comparison: Comparison) -> list[list[str]]:
    """Empty where no frequency product was awarded."""
    rows = []
    for strategy, r in comparison.results().items():
        hours = len(comparison.runs[strategy].grid_kwh) * SLOT_H
        socs = [figure(None if soc is None else 100 * soc, 1) for soc in (r.lowest_soc, r.highest_soc)]
        for name, product in r.lots.items():
            scores = percent(product.worst_spm), percent(product.mean_spm)
            rows.append([f"{r.title}: {name}", figure(product.awarded_kw_h / hours), *scores, *socs, income(product)])
    head = ["", "mean kW", "worst SPM %", "mean SPM %", "lowest SOC %", "highest SOC %", "income"]
    return [head, *rows] if rows else []


def imbalance_rows(comparison: Comparison) -> list[list[str]]:
    """Empty where no strategy plans. Of many members, those with the largest imbalance."""
    rows = []
    for strategy, imbalance in comparison.imbalances.items():
        members = sorted(imbalance.members.items(), key=lambda item: -item[1].absolute_kwh)[:_SHOWN_MEMBERS]
        for name, d in ((TITLES[strategy], imbalance.site), *((f"· {name}", d) for name, d in members)):
            energies = (figure(kwh, 1) for kwh in (d.planned_kwh, d.realised_kwh, d.absolute_kwh, d.largest_kw))
            rows.append([name, *energies, figure(d.planned_net_load_factor), figure(d.realised_net_load_factor)])
    head = ["", "planned kWh", "realised kWh", "imbalance kWh", "largest kW", "planned NLF", "realised NLF"]
    return [head, *rows] if rows else []


def write_csv(comparison: Comparison, path: Path) -> None:
    """One row for each strategy and quarter-hour."""
    records: list[dict[str, object]] = []
    for strategy, run in comparison.runs.items():
        columns = {
            "buy_per_kwh": comparison.prices["buy"],
            "sell_per_kwh": comparison.prices["sell"],
            "grid_kw": run.grid_kwh / SLOT_H,
            "load_kw": run.total_load_kwh / SLOT_H,
            **money_columns(comparison, run),
            **{f"awarded_{direction.value}_kw": power_kw for direction, power_kw in run.awarded_kw.items()},
            **_bid_columns(run),
            **({"frequency_income": comparison.frequency_income(run)} if run.half_hours else {}),
            **{f"{n}.net_kw": kw for n, kw in comparison.net_kw(run).items() if n in comparison.site.members},
            **{f"{name}.power_kw": kwh / SLOT_H for name, kwh in run.device_kwh.items()},
            **{f"{name}.{comparison.assets[name].level_name}": levels for name, levels in run.levels.items()},
        }
        slots = slot_records(run.edges_s, comparison.site.site.timezone, columns)
        records += [{"strategy": strategy.value, **slot} for slot in slots]
    write_records(path, records)


def money_columns(comparison: Comparison, run: Run) -> dict[str, Array]:
    """Each quarter-hour's costs and mFRR income, by the name of the CSV column."""
    return {
        "energy_cost": comparison.energy_cost(run),
        "wear_cost": run.wear,
        "reserve_income": run.capacity_income + run.energy_income,
        "penalties": run.penalties,
    }


def _bid_columns(run: Run) -> dict[str, Array]:
    columns = {}
    for direction, own in run.mfrr.items():
        columns[f"bid_{direction.value}_kw"] = own.bid_kw
        columns[f"bid_{direction.value}_price_per_mwh"] = 1000 * own.bid_price
        columns[f"called_{direction.value}_kw"] = own.called_kw
    return columns


def write_html(comparison: Comparison, path: Path) -> None:
    site, runs = comparison.site.site, comparison.runs
    sections = [
        Section("Money", money_rows(comparison), notes=[METHOD, *comparison.notes]),
        Section("Energy and service", service_rows(comparison)),
    ]
    if rows := reserve_rows(comparison):
        sections.append(Section("Reserves", rows, notes=[_RESERVES]))
    if rows := frequency_rows(comparison):
        half_hours = next(run.half_hours for run in runs.values() if run.half_hours)
        plot = performance_plot(frequency_part(half_hours, site.timezone).half_hours)
        note = "SPM is judged by the half-hour. Under the dotted line, it cuts the income."
        sections.append(Section("Frequency products", rows, plots=[plot], notes=[note]))
    if rows := imbalance_rows(comparison):
        notes = [_IMBALANCE]
        if len(comparison.site.members) > _SHOWN_MEMBERS:
            notes.append(f"These are the {_SHOWN_MEMBERS} members who deviated most. --json has all.")
        sections.append(Section("Planned against realised", rows, _imbalance_plot(comparison), notes))
    before = "Before the energy left in store, what cars lacked and any peak charge, so it ends apart from the table."
    reference = _reference(comparison)
    if reference and len(runs) > 1:
        title = f"Saving over {_REFERENCES[reference]}, day by day"
        sections.append(Section(title, figure=_savings_plot(comparison, reference), notes=[before]))
    shown = [key for key in (Strategy.GRIDKEEL, Strategy.RESERVES, Strategy.COOPERATIVE) if key in runs]
    note = f"Times are in {site.timezone.key}. Drag to zoom, and double-click to see every day."
    for strategy in shown or list(runs)[-1:]:
        timeline = _timeline(comparison, runs[strategy])
        sections.append(Section(f"What happened: {TITLES[strategy]}", figure=timeline, notes=[note]))
    title = f"Replay of {site.id}, {comparison.first_day} to {comparison.last_day}"
    write_page(path, title, lead(comparison), sections)


def lead(comparison: Comparison) -> str:
    """The finding in one sentence: what Gridkeel would have saved."""
    reference = _reference(comparison)
    if reference is None:
        return "What these days would have cost."
    results = comparison.results()
    outcomes = []
    for key in (Strategy.GRIDKEEL, Strategy.RESERVES):
        r = results.get(key)
        if r and (key is Strategy.GRIDKEEL or r.orders or r.lots or r.capacity_income):
            saving = results[reference].net_cost - r.net_cost
            verb = "saved" if saving >= 0 else "cost an extra"
            outcomes.append(f"{r.title} would have {verb} {abs(saving):.2f} {comparison.site.site.currency}")
    if not outcomes:
        return f"Savings are against {_REFERENCES[reference]}."
    return f"Against {_REFERENCES[reference]}, {', and '.join(outcomes)}."


def _savings_plot(comparison: Comparison, reference: Strategy) -> Figure:
    site, base = comparison.site.site, comparison.runs[reference]
    day_edges = np.append(np.arange(0, len(base.grid_kwh), SLOTS_PER_DAY), len(base.grid_kwh))
    times = time_labels(base.edges_s[day_edges], site.timezone)
    plot = Figure()
    for strategy, run in comparison.runs.items():
        if strategy is not reference:
            saved = np.append(0.0, np.cumsum(comparison.running_cost(base) - comparison.running_cost(run)))
            dash = "dot" if strategy in (Strategy.FORESIGHT, Strategy.HINDSIGHT) else "solid"
            add_line(plot, TITLES[strategy], times, saved[day_edges].round(2), _COLOURS[strategy], line_dash=dash)
    return plot.update_layout(height=340, yaxis_title=f"{site.currency}, running total")


def _imbalance_plot(comparison: Comparison) -> Figure:
    plot = Figure()
    line = {"width": 1.4, "shape": "hv"}
    for strategy in comparison.imbalances:
        run = comparison.runs[strategy]
        off_kw = np.add.reduce(list(run.planned_kw.values())) - run.grid_kwh / SLOT_H
        starts = time_labels(run.edges_s[:-1], comparison.site.site.timezone)
        add_line(plot, TITLES[strategy], starts, off_kw.round(3), _COLOURS[strategy], line=line, showlegend=True)
    return plot.update_layout(height=320, yaxis_title="planned less realised, kW")


def _timeline(comparison: Comparison, run: Run) -> Figure:
    """Prices, powers, SOC and temperatures. The devices of a kind are shown together."""
    site = comparison.site.site
    plot = panels([f"{site.currency}/kWh", "kW", "SOC %", "°C"], 680, 0.03, row_heights=[0.17, 0.47, 0.18, 0.18])
    starts = time_labels(run.edges_s[:-1], site.timezone)

    def draw(row: int, name: str, values: Array, colour: str, shape: str = "hv", **style: object) -> None:
        add_line(plot, name, starts, values.round(3), colour, row, line_width=1.4, line_shape=shape, **style)

    add_prices(plot, starts, comparison.prices, row=1, line_width=1.4)
    draw(2, "Load", run.total_load_kwh / SLOT_H, GREY)
    for kind, spec in DEVICE_KINDS.items():
        names = [name for name in run.device_kwh if comparison.site.devices[name].kind == kind]
        if not names:
            continue
        power_kw = np.sum([run.device_kwh[name] for name in names], axis=0) / SLOT_H
        draw(2, spec.label, power_kw, spec.colour, fill="tozeroy")
        for level_name, (row, scale) in _LEVEL_PANELS.items():
            if levels := [run.levels[name] for name in names if comparison.assets[name].level_name == level_name]:
                draw(row, spec.label, scale * np.mean(levels, axis=0), spec.colour, "linear", showlegend=False)
    draw(2, "Grid", run.grid_kwh / SLOT_H, BLACK)
    # The first day starts from the site file and not from a plan, so a long replay opens on the second.
    first = SLOTS_PER_DAY if len(starts) > _SHOWN_SLOTS + SLOTS_PER_DAY else 0
    return plot.update_xaxes(range=[starts[first], starts[min(first + _SHOWN_SLOTS, len(starts) - 1)]])
