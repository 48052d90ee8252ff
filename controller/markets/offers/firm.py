"""The firm offer: what the site's own model can deliver for any calls within the day's hours.

It takes two solves. The first is relaxed, and shows which blocks can carry the margin for forecast
error and when stepped devices run. The second holds just those.
"""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import SolveResult
from controller.markets.offers import income
from controller.markets.offers.exposure import Segments
from controller.markets.offers.firm_model import OfferModel
from controller.markets.offers.request import OfferQuantities, OfferRequest
from controller.markets.offers.steps import Running, running_of
from controller.planning.decomposition import hold_in_parts
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem
from controller.planning.search import ANY_GAP, objective, search
from controller.planning.solvers import solve_relaxed

_MIN_OF_ERROR = 0.5  # the smallest bid, as a share of the forecast error
_MIN_PART_KW = 1e-3  # the market's smallest bid applies to the parts' sum, and not to each
_ZERO_KW = 1e-4


def firm_quantities(request: OfferRequest) -> OfferQuantities:
    """The offer, made in parts for a large community. Raises PlanError."""
    problem = request.problem
    if not problem.is_large:
        return _solve(request, request.rules.offer.smallest_bid_kw)

    def solve_part(part: Problem) -> SolveResult:
        # Batteries share a frequency product by their power, so no part could settle its size alone.
        found = _solve(replace(request, problem=part, product_price={}), _MIN_PART_KW)
        unheld_kw = {side: part.obligations.held_kw[side] - found.power_kw[side] for side in Direction}
        return SolveResult(found.tracks, unheld_kw, is_optimal=False)

    tracks, held_kw = hold_in_parts(problem, solve_part)
    return OfferQuantities(problem.plan("feasible", tracks, {}).baseline_kw, held_kw, tracks=tracks)


def _solve(request: OfferRequest, min_kw: float) -> OfferQuantities:
    problem, segments = request.problem, Segments(request)
    deadline_s = time.monotonic() + problem.limit_s
    may_replan = request.planned_kw is None
    new_site = _site_factory(problem, request.planned_kw)

    is_open = {direction: request.block_sums(income.rate(request, direction)) > 0 for direction in Direction}
    draft, values = _relaxed(request, new_site(), is_open)
    if split := _weaker_of_two_halves(request, draft, values, min_kw):
        weaker, slots = split
        is_open[weaker] &= ~slots
        draft, values = _relaxed(request, new_site(), is_open)

    running, discharging = {}, {}
    for name, track in draft.site.tracks(values).items():
        asset, bounds = problem.assets[name], problem.bounds[name]
        if bounds.min_on_kw is not None:
            may_pool = may_replan and asset.start_kw is not None
            running[name] = running_of(track.power_kw, bounds, segments, may_pool=may_pool)
        if asset.round_trip < 1:
            discharging[name] = segments.any(track.power_kw < -_ZERO_KW)
    sells = {
        direction: is_open[direction] & _is_worth_it(request, direction, draft.offer[direction].value(values), min_kw)
        for direction in Direction
    }
    sells_product = {product: kw.value(values) > min_kw - 1e-6 for product, kw in draft.products.items()}
    final = OfferModel(request, new_site(), sells, sells_product, running, discharging)
    values = final.solve(deadline_s)

    holding_cost = None
    if may_replan:
        nowhere = dict.fromkeys(Direction, np.zeros(len(request.block), dtype=bool))
        idle = OfferModel(request, new_site(), nowhere, {}, {}, {})
        idle_values = idle.solve(deadline_s)
        holding_cost = final.bill(values) - idle.bill(idle_values)
        if request.rules.has_prices and float(final.gain.value(values)[0]) <= holding_cost:
            final, values, holding_cost = idle, idle_values, 0.0

    power_kw = {}
    for direction in Direction:
        offer_kw = final.offer[direction].value(values)
        if direction is Direction.DOWN:
            offer_kw *= offer_kw >= _first_step_kw(request, segments, running) - 1e-6
        offer_kw *= _is_worth_it(request, direction, offer_kw, min_kw)
        power_kw[direction] = np.maximum(offer_kw, final.kept[direction].value(values)).clip(0.0)
    tracks = final.site.tracks(values)
    products_kw = {product: kw.value(values) for product, kw in final.products.items()}
    return OfferQuantities(
        problem.plan("feasible", tracks, {}).baseline_kw, power_kw, holding_cost, products_kw, tracks
    )


def _site_factory(problem: Problem, planned_kw: Mapping[str, Array] | None) -> Callable[[], SiteModel]:
    """Makes a fresh model for each solve. With `planned_kw`, every device in it is fixed. Raises PlanError.

    That leaves a far smaller problem: each device's shares depend on nothing but its own room.
    Where `planned_kw` is NaN, the cheapest plan goes on from it.
    """
    if planned_kw is None:
        return partial(SiteModel, problem)
    site = SiteModel(problem)
    site.follow_plan({name: planned_kw[name] for name in planned_kw.keys() & site.blocks.keys()})
    for name in site.blocks:
        for direction in Direction:
            site.spare_kwh(name, direction)  # so that the solution has it
    return partial(site.fixed_copy, search(site.model, problem.price, 0, problem.limit_s, ANY_GAP).values)


def _relaxed(request: OfferRequest, site: SiteModel, sells: Mapping[Direction, Mask]) -> tuple[OfferModel, Array]:
    """The model with every frequency product that pays and with no device's steps, and its solution."""
    problem = request.problem
    able = {product for shares in problem.battery_shares.values() for product in shares} & request.product_price.keys()
    sells_product = {product: request.block_sums(income.product_rate(request, product)) > 0 for product in sorted(able)}
    draft = OfferModel(request, site, sells, sells_product, {}, {})
    return draft, solve_relaxed(draft.model, objective(draft.model, problem.price), problem.limit_s).values


def _weaker_of_two_halves(
    request: OfferRequest, draft: OfferModel, values: Array, min_kw: float
) -> tuple[Direction, Mask] | None:
    """Where a store is split into two bids that are both too small, one direction may make a whole one.

    Returns the direction that earns less and those slots, if they are more than a quarter of all with an offer.
    """
    steps_kw = [asset.start_kw for asset in request.problem.assets.values() if asset.start_kw is not None]
    if steps_kw and not request.problem.can_trim:
        min_kw = max(min_kw, min(steps_kw))
    offers_kw = {direction: draft.offer[direction].value(values).clip(0.0) for direction in Direction}
    up_is_small, down_is_small = (~_is_worth_it(request, side, kw, min_kw) for side, kw in offers_kw.items())
    has_any = np.add.reduce(list(offers_kw.values())) > 1e-6
    is_split = up_is_small & down_is_small & has_any
    if is_split.sum() <= has_any.sum() / 4:
        return None
    return min(Direction, key=lambda side: (income.rate(request, side) * offers_kw[side])[is_split].sum()), is_split


def _is_worth_it(request: OfferRequest, direction: Direction, offer_kw: Array, min_kw: float) -> Mask:
    """A bid that is small beside the forecast's error would be lost in what the load does meanwhile."""
    error_kw = request.problem.obligations.error_kw.get(direction, 0.0)
    is_worth_it: Mask = request.block_sums(offer_kw < np.maximum(min_kw, _MIN_OF_ERROR * error_kw) - 1e-6) == 0
    return is_worth_it


def _first_step_kw(request: OfferRequest, segments: Segments, running: Mapping[str, Running]) -> Array:
    """With nothing to trim it, a car that rests can only be called down by its least power or more."""
    problem, step_kw = request.problem, request.problem.zeros()
    for name, when in running.items():
        start_kw = problem.assets[name].start_kw
        if start_kw is not None and not problem.can_trim:
            is_resting = when.is_off[segments.of_slot] & (problem.bounds[name].high_kw > 0)
            # Rounding down to whole bids must not take it below the step.
            min_kw = math.ceil(start_kw / request.rules.offer.step_kw - 1e-6) * request.rules.offer.step_kw
            step_kw = np.maximum(step_kw, min_kw * (request.block_sums(is_resting) > 0))
    return step_kw
