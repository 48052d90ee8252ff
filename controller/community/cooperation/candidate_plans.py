"""Solves one agent's candidate plans. They differ only in their forecasts, so each starts from the one before."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.community.cooperation.candidates import CandidateRequest, Candidates
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import Rates, Trajectory
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.goals import scores
from controller.planning.holding import hold_awards
from controller.planning.problem import Problem
from controller.planning.search import keep_choices, objective
from controller.planning.solve import with_rates
from controller.planning.solvers import Solution, solve_relaxed

_IMBALANCE = 0.1  # of the highest price, for each kWh by which a plan expects to miss
_SAME_COST = 1e-6


def make_candidates(request: CandidateRequest) -> Candidates:
    """It solves, so the daemon asks its solver process instead. Raises PlanError."""
    expected, first = with_rates(request.problem), request.first
    node = expected.network.nodes[request.agent]
    planner = _Planner(request)
    if first:
        tracks, _ = planner.plan(expected)
        planner.planned_kw = {n: track.power_kw[:first] for n, track in tracks.items() if n not in expected.pv}
    nets_kw, costs, devices_kw, capacities_kw = [], [], [], []
    for index in range(len(request.levels[node.load])):
        series = {**expected.outlook.series, **{name: rows[index] for name, rows in request.quantiles.items()}}
        problem = replace(expected, outlook=replace(expected.outlook, series=series))
        tracks, sold_kw = planner.plan(problem)
        net_kw = problem.net_kw({name: track.power_kw for name, track in tracks.items()})[node.name]
        income = sum(float((kw * request.product_rate[name]) @ problem.outlook.hours) for name, kw in sold_kw.items())
        nets_kw.append(net_kw[first:])
        costs.append(_expected_cost(expected, problem, tracks, net_kw) - income)
        devices_kw.append({name: track.power_kw[first:] for name, track in tracks.items()})
        capacities_kw.append({product: kw[first:] for product, kw in sold_kw.items()})
    above = np.array(costs) - min(costs)
    return Candidates(
        agent=request.agent,
        edges_s=expected.outlook.edges_s[first:],
        net_kw=np.array(nets_kw),
        local_cost=above / above.max() if above.max() > _SAME_COST * expected.price else 0 * above,
        levels=request.levels[node.load],
        device_kw=devices_kw,
        frequency_capacity_kw=capacities_kw,
    )


def _expected_cost(expected: Problem, assumed: Problem, tracks: Mapping[str, Trajectory], net_kw: Array) -> float:
    """The cost of these tracks on the expected day. On its own forecast, the most optimistic plan would always win."""
    (name,) = expected.network.nodes
    real = {}
    for device, track in tracks.items():
        if device in expected.pv:
            sun_kw = expected.bounds[device].low_kw
            is_curtailed = track.power_kw > assumed.bounds[device].low_kw + 1e-6
            real[device] = Trajectory(np.where(is_curtailed, np.maximum(track.power_kw, sun_kw), sun_kw))
        else:  # hot water that was not planned for is heated when it is drawn
            disturbance = expected.assets[device].disturbance_series
            power_kw = track.power_kw + expected.outlook[disturbance] - assumed.outlook[disturbance]
            real[device] = replace(track, power_kw=power_kw)
    missed_kw = np.abs(expected.net_kw({device: track.power_kw for device, track in real.items()})[name] - net_kw)
    rates = expected.rates.get(name, Rates(0.0, 0.0))
    cost = scores(expected, real) @ np.array([1.0, rates.per_kg, rates.per_kwh])
    return float(cost + _IMBALANCE * expected.price * missed_kw @ expected.outlook.hours)


class _Planner:
    """Solves one candidate after another, within one deadline."""

    def __init__(self, request: CandidateRequest) -> None:
        self._request, self.planned_kw = request, request.planned_kw
        self._deadline_s = time.monotonic() + request.limit_s
        self._starts: dict[tuple[int, int], Solution] = {}
        """The latest solution for a model of each shape."""

    def plan(self, problem: Problem) -> tuple[dict[str, Trajectory], dict[str, Array]]:
        """Each device's track, and the capacity that is kept for sale of each frequency product."""
        if not problem.assets:
            return {}, {}
        site = SiteModel(problem)
        model, hours = site.model, problem.outlook.hours
        rates = self._request.product_rate
        sold = {product: kw for product, rate in rates.items() if (kw := self._by_block(model, rate))}
        hold_frequency_capacity(site, sold)
        for product, kw in sold.items():
            model.pay(kw * (-rates[product] * hours))
        for direction in Direction:
            hold_awards(site, direction, problem.obligations.held_kw[direction])
        site.follow_plan(self.planned_kw)
        costs = objective(model, problem.price)
        shape = model.size, sum(len(c.expr) for c in model.constraints)
        relaxed = solve_relaxed(model, costs, self._deadline_s - time.monotonic(), self._starts.get(shape))
        self._starts[shape] = relaxed
        # A rounding is enough: the plan that is chosen is planned anew before each slot.
        values = keep_choices(model, costs, relaxed, problem.integer_slots, self._deadline_s, np.inf).values
        return site.tracks(values), {product: kw.value(values).clip(0.0) for product, kw in sold.items()}

    def _by_block(self, model: Model, rate: Array) -> Expr | None:
        """One capacity for each block that pays."""
        block = self._request.block
        block_rate = np.bincount(block + 1, rate)[block + 1]  # by slot, the sum over its block
        slots = np.flatnonzero((block >= 0) & (block_rate > 0))
        if not len(slots):
            return None
        return model.repeated(np.unique(block[slots], return_inverse=True)[1]).gathered(slots, len(block))
