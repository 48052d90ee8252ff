"""What a call costs the site, read from the plan's own model. It runs in the solver process.

The model is solved with the baseline kept up to the called quarter-hour, and then with the call on top. The
difference holds the bill, grid fees, wear, losses, and whatever the energy would have been worth later.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import PlanError
from controller.planning.bids import value_readiness
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.holding import hold_awards
from controller.planning.problem import Problem
from controller.planning.search import objective, total_value
from controller.planning.solvers import Solution, solve_relaxed


def call_costs(
    problem: Problem, planned_kw: Array, slot: int, called_kw: Mapping[Direction, float], baseline_kw: float
) -> dict[Direction, float]:
    """Per kWh called. A direction is left out where it has no call, or the model cannot follow it.

    `planned_kw` is the settlement power without the call, which is frozen up to `slot`.
    """
    called_kw = {direction: power_kw for direction, power_kw in called_kw.items() if power_kw > 0}
    if not called_kw or problem.is_large:
        return {}
    site = _frozen_before(problem, planned_kw, slot)
    deadline_s = time.monotonic() + problem.limit_s
    costs = objective(site.model, problem.price)

    def solve(settlement_kw: float, start: Solution | None) -> Solution:
        model = site.model.copy()
        model.require(site.settlement[slot : slot + 1].equals(settlement_kw))
        return solve_relaxed(model, costs, deadline_s - time.monotonic(), start)

    try:
        uncalled = solve(float(planned_kw[slot]), None)
    except PlanError:
        return {}
    found = {}
    for direction, power_kw in called_kw.items():
        try:
            called = solve(baseline_kw + direction.sign * power_kw, uncalled)
        except PlanError:
            continue
        cost = _cost(site.model, called, problem.price) - _cost(site.model, uncalled, problem.price)
        found[direction] = cost / (power_kw * float(problem.outlook.hours[slot]))
    return {direction: cost for direction, cost in found.items() if math.isfinite(cost)}


def _frozen_before(problem: Problem, planned_kw: Array, slot: int) -> SiteModel:
    """The plan's model, free from `slot` on to recover for the awards that follow."""
    obligations, index = problem.obligations, np.arange(len(problem.outlook))
    baseline_kw = np.where(index < slot, planned_kw - obligations.ordered_kw, obligations.baseline_kw)
    baseline_kw[slot] = np.nan
    obligations = replace(obligations, baseline_kw=baseline_kw, bid_kw={}, error_kw={}, rebound=())
    site = SiteModel(replace(problem, obligations=obligations, parent=problem))
    hold_frequency_capacity(site)
    value_readiness(site)
    for direction in Direction:
        hold_awards(site, direction, obligations.held_kw[direction] * (index > slot), margin=0.0)
    return site


def _cost(model: Model, solution: Solution, price: float) -> float:
    """Money and the owner's preferences. Penalties only rank promises, and are no price."""
    return total_value(model.money, solution.values) + price * total_value(model.preferences, solution.values)
