"""A comparison as tables, as a page with plots, and as CSV."""

import csv
import io
import math
from pathlib import Path

import numpy as np
from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, to_datetime
from controller.reports.delivery.page import performance_plot
from controller.reports.delivery.rows import frequency_part
from controller.reports.delivery.tables import income, percent
from controller.reports.html import Section, write_page, write_text
from controller.reports.terminal import figure
from controller.site.devices import DEVICE_KINDS
from simulators.replay.comparison import TITLES, Comparison
from simulators.replay.outcome import Run, Strategy

_PER_HOUR = HOUR_S / SLOT_S
_COLOURS = dict(
    zip(Strategy, ("#8a94a0", "#e09f3e", "#1f6feb", "#1a9e6f", "#1d2733", "#c2255c", "#7a5af8", "#0b7285"), strict=True)
)
_SHOWN_SLOTS, _SHOWN_MEMBERS = 3 * 96, 10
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
_YARDSTICKS = {Strategy.RULES: "ordinary self-consumption", Strategy.NONE: "no control"}


def _yardstick(comparison: Comparison) -> Strategy | None:
    """What savings are counted from: the same devices under ordinary rules, if those were run."""
    return next((key for key in _YARDSTICKS if key in comparison.runs), None)


def money_rows(comparison: Comparison) -> list[list[str]]:
    head = ["energy", "wear", "reserves", "cars short", "in store", "net cost", "saving", "of best"]
    rows, is_over_rules = [[comparison.site.site.currency, *head]], _yardstick(comparison) is Strategy.RULES
    for r in comparison.results().values():
        saving, share = (r.saving_over_rules, r.share_of_bound) if is_over_rules else (r.saving, r.share_of_foresight)
        money = (
            r.energy_cost + r.peak_cost,
            r.wear_cost,
            r.penalties - r.capacity_income - r.energy_income - r.frequency_income,
            r.missed_departure_cost,
            -r.stored_value,
            r.net_cost,
            saving,
        )
        rows.append(
            [r.title, *map(figure, money), "–" if share is None or share < 0 else f"{figure(100 * share, 0)} %"]
        )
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
            powers = (r.offered_up_kw, r.offered_down_kw), (r.bid_up_kw, r.bid_down_kw)
            rows.append(
                [
                    r.title,
                    *(f"{figure(up_kw, 1)} / {figure(down_kw, 1)}" for up_kw, down_kw in powers),
                    *map(figure, (r.capacity_income, r.energy_income, r.penalties)),
                    f"{r.quarters_passed} of {r.quarters_called}",
                    str(r.quarters_withdrawn),
                ]
            )
    head = ["", "awarded kW up / down", "bid kW up / down", "capacity income", "energy income", "penalties"]
    return [[*head, "quarter-hours delivered", "withdrawn"], *rows] if rows else []


def frequency_rows(comparison: Comparison) -> list[list[str]]:
    """Empty where no frequency product was awarded."""
    rows = []
    for strategy, r in comparison.results().items():
        hours = len(comparison.runs[strategy].grid_kwh) / _PER_HOUR
        socs = [figure(None if soc is None else 100 * soc, 1) for soc in (r.lowest_soc, r.highest_soc)]
        for name, product in r.lots.items():
            scores = percent(product.worst_spm), percent(product.mean_spm)
            rows.append([f"{r.title}: {name}", figure(product.awarded_kw_h / hours), *scores, *socs, income(product)])
    head = ["", "mean kW", "worst SPM %", "mean SPM %", "lowest SOC %", "highest SOC %", "income"]
    return [head, *rows] if rows else []


def imbalance_rows(comparison: Comparison) -> list[list[str]]:
    """Empty where no strategy plans. Of many members, those who strayed most."""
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
    rows: list[dict[str, object]] = []
    for strategy, run in comparison.runs.items():
        columns = {
            "buy_per_kwh": comparison.prices["buy"],
            "sell_per_kwh": comparison.prices["sell"],
            "grid_kw": run.grid_kwh * _PER_HOUR,
            "load_kw": np.add.reduce(list(run.load_kwh.values())) * _PER_HOUR,
            "energy_cost": comparison.energy_cost(run),
            "wear_cost": run.wear,
            "reserve_income": run.capacity_income + run.energy_income,
            "penalties": run.penalties,
            **{f"awarded_{direction.value}_kw": power_kw for direction, power_kw in run.awarded_kw.items()},
            **_bid_columns(run),
            **({"frequency_income": comparison.frequency_income(run)} if run.half_hours else {}),
            **{f"{n}.net_kw": kw for n, kw in comparison.net_kw(run).items() if n in comparison.site.members},
            **{f"{name}.power_kw": energy * _PER_HOUR for name, energy in run.device_kwh.items()},
            **{f"{name}.{_level_name(comparison, name)}": levels for name, levels in run.levels.items()},
        }
        for start_s, *values in np.column_stack([run.edges_s[:-1], *columns.values()]).round(6).tolist():
            start = to_datetime(start_s).astimezone(comparison.site.site.timezone).isoformat()
            cells = ("" if math.isnan(value) else value for value in values)
            rows.append({"strategy": strategy.value, "start": start, **dict(zip(columns, cells, strict=True))})
    writer = csv.DictWriter(text := io.StringIO(), list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def _bid_columns(run: Run) -> dict[str, Array]:
    columns = {}
    for direction, own in run.dealings.items():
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
        judged = next(run.half_hours for run in runs.values() if run.half_hours)
        plot = performance_plot(frequency_part(judged, site.timezone).half_hours)
        note = "SPM is judged by the half-hour. Under the dotted line, it cuts the income."
        sections.append(Section("Frequency products", rows, plots=[plot], notes=[note]))
    if rows := imbalance_rows(comparison):
        is_cut = len(comparison.site.members) > _SHOWN_MEMBERS
        notes = [_IMBALANCE] + [f"These are the {_SHOWN_MEMBERS} members who strayed most. --json has all."] * is_cut
        sections.append(Section("Planned against realised", rows, _strayed(comparison), notes))
    before = "Before the energy left in store, what cars lacked and any peak charge, so it ends apart from the table."
    if (yardstick := _yardstick(comparison)) and len(runs) > 1:
        title = f"Saving over {_YARDSTICKS[yardstick]}, day by day"
        sections.append(Section(title, figure=_savings(comparison, yardstick), notes=[before]))
    for strategy in [
        key for key in (Strategy.GRIDKEEL, Strategy.RESERVES, Strategy.COOPERATIVE) if key in runs
    ] or list(runs)[-1:]:
        note = f"Times are in {site.timezone.key}. Drag to zoom, and double-click to see every day."
        sections.append(
            Section(f"What happened: {TITLES[strategy]}", figure=_course(comparison, runs[strategy]), notes=[note])
        )
    write_page(
        path, f"Replay of {site.id}, {comparison.first_day} to {comparison.last_day}", lead(comparison), sections
    )


def lead(comparison: Comparison) -> str:
    results, currency, yardstick = comparison.results(), comparison.site.site.currency, _yardstick(comparison)
    if yardstick is None:
        return "What these days would have cost."
    outcomes = []
    for key, name in ((Strategy.GRIDKEEL, "Gridkeel"), (Strategy.RESERVES, "Gridkeel with reserves")):
        r = results.get(key)
        if r and (key is Strategy.GRIDKEEL or r.orders or r.lots or r.capacity_income):
            saving = results[yardstick].net_cost - r.net_cost
            outcomes.append(
                f"{name} would have {'saved' if saving >= 0 else 'cost an extra'} {abs(saving):.2f} {currency}"
            )
    if not outcomes:
        return f"Savings are against {_YARDSTICKS[yardstick]}."
    return f"Against {_YARDSTICKS[yardstick]}, {', and '.join(outcomes)}."


def _level_name(comparison: Comparison, name: str) -> str:
    return "soc" if "soc" in comparison.site.devices[name].reported else "temperature_c"


def _local(comparison: Comparison, times_s: Array) -> list[str]:
    zone = comparison.site.site.timezone
    return [f"{to_datetime(at_s).astimezone(zone):%Y-%m-%d %H:%M}" for at_s in times_s.tolist()]


def _savings(comparison: Comparison, yardstick: Strategy) -> Figure:
    plot, idle = Figure(), comparison.runs[yardstick]
    days = np.append(np.arange(0, len(idle.grid_kwh), 96), len(idle.grid_kwh))
    for strategy, run in comparison.runs.items():
        if strategy is not yardstick:
            saved = np.append(0.0, np.cumsum(comparison.running_cost(idle) - comparison.running_cost(run)))
            line = {
                "color": _COLOURS[strategy],
                "dash": "dot" if strategy in (Strategy.FORESIGHT, Strategy.HINDSIGHT) else "solid",
            }
            plot.add_scatter(
                x=_local(comparison, run.edges_s[days]),
                y=saved[days].round(2),
                name=TITLES[strategy],
                line=line,
                mode="lines",
            )
    plot.update_layout(height=340, yaxis_title=f"{comparison.site.site.currency}, running total")
    return plot


def _strayed(comparison: Comparison) -> Figure:
    plot = Figure()
    for strategy in comparison.imbalances:
        run, line = comparison.runs[strategy], {"color": _COLOURS[strategy], "width": 1.4, "shape": "hv"}
        off_kw = np.add.reduce(list(run.planned_kw.values())) - run.grid_kwh * _PER_HOUR
        starts = _local(comparison, run.edges_s[:-1])
        plot.add_scatter(x=starts, y=off_kw.round(3), name=TITLES[strategy], line=line, mode="lines", showlegend=True)
    plot.update_layout(height=320, yaxis_title="planned less realised, kW")
    return plot


def _course(comparison: Comparison, run: Run) -> Figure:
    plot = make_subplots(4, 1, shared_xaxes=True, row_heights=[0.17, 0.47, 0.18, 0.18], vertical_spacing=0.03)
    starts, devices = _local(comparison, run.edges_s[:-1]), comparison.site.devices

    def draw(row: int, name: str, values: Array, colour: str, **style: object) -> None:
        line = {"color": colour, "width": 1.4, "shape": "hv" if row <= 2 else "linear"}
        plot.add_scatter(x=starts, y=values.round(3), name=name, line=line, mode="lines", row=row, col=1, **style)

    draw(1, "Buy", comparison.prices["buy"], "#c2255c")
    draw(1, "Sell", comparison.prices["sell"], "#f2a1bf")
    draw(2, "Load", np.add.reduce(list(run.load_kwh.values())) * _PER_HOUR, "#8a94a0")
    for kind, spec in DEVICE_KINDS.items():
        title, colour = spec.label, spec.colour
        if names := [name for name in run.device_kwh if devices[name].kind == kind]:
            draw(2, title, np.sum([run.device_kwh[n] for n in names], axis=0) * _PER_HOUR, colour, fill="tozeroy")
        if levels := [run.levels[name] for name in names if name in run.levels]:
            row, scale = (3, 100) if _level_name(comparison, names[0]) == "soc" else (4, 1)
            draw(row, title, scale * np.mean(levels, axis=0), colour, showlegend=False)
    draw(2, "Grid", run.grid_kwh * _PER_HOUR, "#1d2733")
    for row, title in enumerate((f"{comparison.site.site.currency}/kWh", "kW", "SOC %", "°C"), start=1):
        plot.update_yaxes(title_text=title, row=row, col=1)
    first = 96 if len(starts) > _SHOWN_SLOTS + 96 else 0  # the first day starts from the site file, not from a plan
    plot.update_xaxes(range=[starts[first], starts[min(first + _SHOWN_SLOTS, len(starts) - 1)]])
    plot.update_layout(height=680)
    return plot
