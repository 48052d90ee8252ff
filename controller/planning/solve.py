"""Makes plans, and finds how much of a new award fits. These functions run in the solver process."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.commitments import Direction, ReserveRequest, touched
from controller.domain.plan import Plan, SolveResult
from controller.domain.products import is_called_by_orders, products_in
from controller.planning.bids import hold_bids, value_readiness
from controller.planning.check import check_plan
from controller.planning.decomposition import solve_in_parts
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.goals import with_recent_rates
from controller.planning.holding import hold, hold_awards, keep_margin_for_orders
from controller.planning.opposite_orders import max_award_kw
from controller.planning.problem import Problem
from controller.planning.search import ANY_GAP, GAP, search

_PART_GAP = 0.03  # a search in each part would take longer than all the rest
_HOLDING_GAP = 0.005  # rounding takes a little of the margin, and searching for it would double the time
_GRANT_REWARD = 0.01  # per kW, and below every penalty: a new award never displaces a promise


def solve_plan(problem: Problem) -> Plan:
    """The cheapest plan that is found, not yet checked. Raises PlanError."""
    problem = with_rates(problem)
    outcome = _solve(problem)
    plan = problem.plan("optimal" if outcome.is_optimal else "feasible", outcome.tracks, outcome.unheld_kw)
    return replace(plan, gap=outcome.gap)


def with_rates(problem: Problem) -> Problem:
    """With a price on every goal, by three solves for each node whose last rates are old. Raises PlanError."""
    return with_recent_rates(problem, partial(solve_whole, gap=ANY_GAP))  # a rounding shows a goal's range well enough


def _solve(problem: Problem) -> SolveResult:
    if problem.is_large:
        return solve_in_parts(problem, partial(solve_whole, gap=_PART_GAP))
    return solve_whole(problem)


def solve_whole(problem: Problem, gap: float = GAP) -> SolveResult:
    """Solves the problem as one model, however large it is. Raises PlanError."""
    site, held_kw = SiteModel(problem), problem.obligations.held_kw
    hold_frequency_capacity(site)
    missing = {direction: hold_awards(site, direction, held_kw[direction]) for direction in Direction}
    hold_bids(site)
    keep_margin_for_orders(site)
    value_readiness(site)
    site.keep_to_last_plan()
    if any(kw.any() for kw in (*held_kw.values(), *problem.obligations.bid_kw.values())) and not problem.is_exact:
        gap = max(gap, _HOLDING_GAP)
    solution = search(site.model, problem.price, problem.integer_slots, problem.limit_s, gap, is_exact=problem.is_exact)
    values = solution.values
    unheld_kw = {direction: expr.value(values) for direction, expr in missing.items()}
    return SolveResult(site.tracks(values), unheld_kw, solution.is_optimal, solution.gap)


def solve_checked(problem: Problem) -> Plan:
    """A checked plan, for callers that can wait, and so need no solver process. Raises PlanError."""
    started = time.perf_counter()
    plan = check_plan(problem, solve_plan(problem))
    return replace(plan, seconds=time.perf_counter() - started)


def size_award(problem: Problem, request: ReserveRequest) -> float:
    """The most of a new award that can be held beside all that is promised already, whatever it costs."""
    size = _size_mfrr if is_called_by_orders(request) else _size_frequency_award
    return min(size(problem, request), max_award_kw(problem, request))


def _size_mfrr(problem: Problem, request: ReserveRequest) -> float:
    obligations, direction = problem.obligations, request.direction
    held_kw = obligations.held_kw[direction]
    is_asked = touched(request, problem.outlook.edges_s)
    if problem.is_large:  # hold it all, and see what is missing
        with_award_kw = {**obligations.held_kw, direction: held_kw + request.power_kw * is_asked}
        unheld_kw = _solve(replace(problem, obligations=replace(obligations, held_kw=with_award_kw))).unheld_kw
        return max(request.power_kw - float(unheld_kw[direction].max()), 0.0)
    site = SiteModel(problem)
    hold_frequency_capacity(site)
    hold_bids(site)
    hold_awards(site, direction.opposite, obligations.held_kw[direction.opposite])
    slots = (held_kw > 0) | (is_asked > 0)
    granted = site.model.repeated(np.zeros(slots.sum(), dtype=np.intp), high=request.power_kw)
    # A baseline from the past may be out of reach even with nothing held.
    missing = site.model.variables(len(granted), high=held_kw[slots] if obligations.reference is None else np.inf)
    hold(site, direction, slots, held_kw[slots] - missing + granted * is_asked[slots])
    site.model.penalties.append(missing)
    return _maximise(site, granted)


def _size_frequency_award(problem: Problem, request: ReserveRequest) -> float:
    obligations = problem.obligations
    is_asked = touched(request, problem.outlook.edges_s)
    products = [product.name for product in products_in(request, obligations.products)]
    if not any(product in shares for shares in problem.battery_shares.values() for product in products):
        return 0.0
    if problem.is_large:  # hold it all, and see what is missing
        capacity_kw = dict(obligations.frequency_capacity_kw)
        for product in products:
            capacity_kw[product] = capacity_kw.get(product, 0.0) + request.power_kw * is_asked
        with_award = replace(problem, obligations=replace(obligations, frequency_capacity_kw=capacity_kw))
        missing_kw = with_award.unheld_frequency_kw(_solve(with_award).tracks)
        return max(request.power_kw - max(float(missing_kw[product].max()) for product in products), 0.0)
    site = SiteModel(problem)
    slots = np.flatnonzero(is_asked)
    granted = site.model.repeated(np.zeros(len(slots), dtype=np.intp), high=request.power_kw)
    hold_frequency_capacity(site, dict.fromkeys(products, granted.gathered(slots, len(is_asked))))
    for direction in Direction:
        hold_awards(site, direction, obligations.held_kw[direction])
    hold_bids(site)
    return _maximise(site, granted)


def _maximise(site: SiteModel, granted: Expr) -> float:
    """The most that can be granted, regardless of money and preferences. `granted` is one variable, repeated."""
    model, problem = site.model, site.problem
    model.penalties.append(granted[:1] * -_GRANT_REWARD)
    model.money.clear()
    model.preferences.clear()
    solution = search(model, problem.price, problem.integer_slots, problem.limit_s)
    return float(np.max(granted.value(solution.values)))
