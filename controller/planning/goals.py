"""Turns the weights of money, carbon and self-sufficiency into prices, so that one model serves them all.

Each goal is divided by its range, from its best (utopia) to its worst (nadir) among the plans that
pursue one goal alone. Dividing that sum by money's own factor leaves money, plus a price on each kg
of CO2 and on each kWh that is taken.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.plan import Rates, Trajectory
from controller.planning.obligations import ReserveObligations
from controller.planning.problem import Problem, Solve
from controller.series.catalogue import CARBON
from controller.series.outlook import Outlook
from controller.site.goals import GoalsTable
from controller.site.network import Network

_RATES_VALID_S = 6 * HOUR_S
_MAX_RATE = 100.0  # times the highest price. Money then only breaks ties, and the solver's scaling stays sound.
_MIN_RATE = 0.02  # of the highest price: a goal that costs no money must still outweigh the tie-breakers
_NO_RANGE_KWH = 1e-3
_IMPORT_SAVED = 0.5  # by each kWh that is left in a battery


def with_recent_rates(problem: Problem, solve: Solve) -> Problem:
    """With recent rates for every node that has goals. Raises PlanError."""
    now_s = float(problem.outlook.edges_s[0])
    rates = {}
    for name, goals in problem.goals.items():
        devices = frozenset(problem.network.nodes[name].devices) & problem.assets.keys()
        known = problem.rates.get(name)
        if known and known.devices == devices and 0 <= now_s - known.at_s < _RATES_VALID_S:
            rates[name] = known
        elif devices:
            rates[name] = Rates(*_rates(single_node_problem(problem, name), goals, solve), now_s, devices)
    return problem if rates == problem.rates else replace(problem, rates=rates)


def single_node_problem(problem: Problem, name: str) -> Problem:
    """One node at its own tariff, within its own limits and its connection's, with only its batteries' promises."""
    whole, node, obligations = problem.outlook, problem.network.nodes[name], problem.obligations
    assets = {device: problem.assets[device] for device in node.devices if device in problem.assets}
    used = (node.load, node.buy, node.sell, node.import_limit, node.export_limit, CARBON)
    disturbances = [asset.disturbance_series for asset in assets.values() if asset.disturbance_series]
    series = {key: whole[key] for key in (*used, *disturbances) if key in whole.series}
    above = problem.network.nodes[node.parent or name]
    for own, shared in ((node.import_limit, above.import_limit), (node.export_limit, above.export_limit)):
        series[own] = np.minimum(whole[own], whole[shared])
    fuse_kw = min(filter(None, (node.fuse_kw, above.fuse_kw)), default=None)
    products = {
        product.name: replace(product, weights={n: product.weights[n] for n in assets if n in product.weights})
        for product in obligations.products.values()
    }
    frequency_capacity_kw = {}
    for product, whole_kw in obligations.frequency_capacity_kw.items():
        shares = obligations.products[product].shares(problem.responding)
        if own_share := sum(share for battery, share in shares.items() if battery in assets):
            frequency_capacity_kw[product] = own_share * whole_kw
    guessed = {n: gap for n, gap in whole.guessed.items() if n in series}
    return Problem(
        assets=assets,
        states={device: problem.states[device] for device in assets},
        outlook=Outlook(whole.edges_s, series, guessed, {n: whole.stand_ins.get(n, "a guess") for n in guessed}),
        network=Network({name: replace(node, parent=None, fuse_kw=fuse_kw)}),
        obligations=ReserveObligations(
            baseline_kw=np.full(len(whole), np.nan),
            device_baseline_kw={},
            ordered_kw=problem.zeros(),
            is_ordered=np.zeros(len(whole), dtype=bool),
            held_kw=dict.fromkeys(Direction, problem.zeros()),
            day=obligations.day,
            call_hours=obligations.call_hours,
            frequency_capacity_kw=frequency_capacity_kw,
            products=products,
        ),
        peak=problem.peak if len(problem.network.nodes) == 1 else None,
        tiers=problem.tiers,
        integer_slots=problem.integer_slots,
        limit_s=problem.limit_s,
        non_responding=problem.non_responding.intersection(assets),
        goals={name: problem.goals[name]} if name in problem.goals else {},
        rates={name: problem.rates[name]} if name in problem.rates else {},
    )


def scores(problem: Problem, tracks: Mapping[str, Trajectory]) -> Array:
    """Money, kg of CO2 and kWh taken by a node that is alone, less the worth of what its batteries gain."""
    (node,) = problem.network.nodes.values()
    outlook, hours = problem.outlook, problem.outlook.hours
    net_kw = problem.planned_net_kw(tracks)[node.name]
    buy, sell, kg_per_kwh = outlook[node.buy], outlook[node.sell], _kg_per_kwh(outlook)
    money = (np.where(net_kw > 0, buy, sell) * net_kw) @ hours
    money += sum(tiers.cost(net_kw * hours).sum() for tiers in problem.tiers)
    if peak := problem.peak:
        money += peak.per_kw * np.sum(peak.peaks_kw(net_kw.clip(0.0) * hours) - peak.paid_kw)
    found: Array = np.array([money, (kg_per_kwh * net_kw) @ hours, net_kw.clip(0.0) @ hours])
    for name, asset in problem.assets.items():
        found[0] += asset.wear_per_kwh * np.abs(tracks[name].power_kw) @ hours
        storage, soc = asset.storage, tracks[name].level
        if storage and storage.end_soc is None and soc is not None:
            kept_kwh = (soc[-1] - problem.level(name)) * storage.capacity_kwh
            worth = max(float(np.median(buy) + np.median(sell)) / 2 - asset.wear_per_kwh, 0.0)
            found -= kept_kwh * storage.discharge_efficiency * np.array([worth, np.median(kg_per_kwh), _IMPORT_SAVED])
    return found


def _kg_per_kwh(outlook: Outlook) -> Array:
    return outlook[CARBON if CARBON in outlook.series else None] / 1000


def _rates(problem: Problem, goals: GoalsTable, solve: Solve) -> tuple[float, float]:
    """What a kg of CO2 and a kWh of import are worth to a node that is alone."""
    (name,) = problem.network.nodes
    price = problem.money_price
    problem = replace(problem, integer_slots=0, rates={})
    max_kg = float(np.abs(_kg_per_kwh(problem.outlook)).max())
    # A kWh's worth of each goal, so that the two can be compared with a price.
    units = np.array([max_kg or 1.0, 1.0])
    single_goals = [Rates(0.0, _MAX_RATE * price)]
    if max_kg:
        single_goals.append(Rates(_MAX_RATE * price / max_kg, 0.0))
    plans = [solve(problem), *(solve(replace(problem, rates={name: rates})) for rates in single_goals)]
    ranges = np.ptp([scores(problem, plan.tracks) for plan in plans], axis=0)
    ranges_kwh = ranges[1:] / units
    # A goal that every such plan serves equally has no range, and gets the highest price.
    per_kwh = np.where(ranges_kwh > _NO_RANGE_KWH, ranges[0] / ranges_kwh.clip(_NO_RANGE_KWH), price)
    weighed = per_kwh.clip(_MIN_RATE * price) * [goals.carbon if max_kg else 0.0, goals.self_sufficiency]
    money = max(goals.money, weighed.sum() / (_MAX_RATE * price)) or math.inf
    per_kg, per_taken_kwh = (weighed / money / units).tolist()
    return per_kg, per_taken_kwh
