"""The questions that are put to the MIP. These functions run in the solver process."""

import time
from dataclasses import replace

import numpy as np

from controller.planning.check import check_plan
from controller.planning.formulation import SiteModel
from controller.planning.plan import Plan, Track
from controller.planning.problem import Problem
from controller.planning.search import search
from controller.reserves.commitments import Direction, Terms, touched

_GRANT_REWARD = 0.01  # per kW, and below every penalty: a new award never displaces a promise


def solve_plan(problem: Problem) -> Plan:
    """The cheapest plan, not yet checked. Raises PlanError."""
    site = SiteModel(problem)
    missing = {direction: site.hold_awards(direction) for direction in Direction}
    solution = search(site.model, problem.price, problem.integer_slots, problem.limit_s)
    values = solution.values
    tracks = {
        name: Track(block.power.value(values), None if block.level is None else block.level.value(values))
        for name, block in site.blocks.items()
    }
    unheld_kw = {way: float(expr.value(values).max()) for way, expr in missing.items() if expr is not None}
    return problem.plan("optimal" if solution.is_optimal else "feasible", tracks, unheld_kw)


def solve_checked(problem: Problem) -> Plan:
    """For callers that can wait, and so need no solver process. Raises PlanError."""
    started = time.perf_counter()
    plan = check_plan(problem, solve_plan(problem))
    return replace(plan, seconds=time.perf_counter() - started)


def size_award(problem: Problem, terms: Terms) -> float:
    """The most of a new award that can be held beside all that is promised already, whatever it costs."""
    site = SiteModel(problem)
    model, direction = site.model, terms.direction
    site.hold_awards(Direction.UP if direction is Direction.DOWN else Direction.DOWN)
    held_kw, is_asked = problem.duties.held_kw[direction], touched(terms, problem.outlook.edges_s)
    slots = (held_kw > 0) | (is_asked > 0)
    granted = model.repeated(np.zeros(slots.sum(), dtype=np.intp), high=terms.power_kw)
    missing = model.variables(int(slots.sum()), high=held_kw[slots])
    site.hold(direction, slots, held_kw[slots] - missing + granted * is_asked[slots])
    model.penalties += [missing, granted[:1] * -_GRANT_REWARD]
    model.money.clear()
    model.preferences.clear()
    solution = search(model, problem.price, problem.integer_slots, problem.limit_s)
    return float(np.max(granted.value(solution.values)))
