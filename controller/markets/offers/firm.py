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

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.domain.plan import SolveResult
from controller.markets.offers import income
from controller.markets.offers.exposure import Exposure, Segments, expose
from controller.markets.offers.leftover import Leftover
from controller.markets.offers.request import OfferRequest, Quantities
from controller.markets.offers.steps import Running, running_of
from controller.planning.bids import value_readiness
from controller.planning.decomposition import hold_in_parts
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.holding import require_room, short_of_ramps
from controller.planning.opposite_orders import limit_offer
from controller.planning.problem import Problem
from controller.planning.search import objective, search
from controller.planning.solvers import solve_relaxed

_MIN_OF_ERROR = 0.5
_ZERO_KW = 1e-4
_ANY_GAP = 1e9  # a rounding is enough: only a plan's first slots are ever executed


def firm_quantities(request: OfferRequest) -> Quantities:
    """Raises PlanError."""
    problem = request.problem
    if not problem.is_large:
        return _solve(request, request.rules.offer.smallest_bid_kw)

    def solve_part(part: Problem) -> SolveResult:
        # Batteries share a lot by their power, so no part could settle its size alone.
        found = _solve(replace(request, problem=part, product_price={}), 1e-3)
        return SolveResult(
            found.tracks,
            {direction: part.obligations.held_kw[direction] - found.power_kw[direction] for direction in Direction},
            False,
        )

    tracks, held_kw = hold_in_parts(problem, solve_part)
    return Quantities(problem.plan("feasible", tracks, {}).baseline_kw, held_kw, tracks=tracks)


def _solve(request: OfferRequest, min_kw: float) -> Quantities:
    problem, segments, deadline_s = request.problem, Segments(request), time.monotonic() + request.problem.limit_s
    new_site = (
        partial(SiteModel, problem) if request.planned_kw is None else Leftover(problem, request.planned_kw).model
    )
    is_open = {direction: _whole_blocks(request, income.rate(request, direction)) > 0 for direction in Direction}
    draft, values = _relaxed(request, new_site, segments, is_open)
    steps_kw = [a.start_kw for a in problem.assets.values() if a.start_kw is not None and not problem.can_trim]
    if (weaker := _weaker_of_two_halves(request, draft, values, max(min_kw, min(steps_kw, default=0.0)))) is not None:
        is_open[weaker[0]] &= ~weaker[1]
        draft, values = _relaxed(request, new_site, segments, is_open)

    running = {
        name: running_of(track.power_kw, problem.bounds[name], segments, may_pool=draft.may_pool(name))
        for name, track in draft.site.tracks(values).items()
        if problem.bounds[name].min_on_kw is not None
    }
    sells = {
        direction: is_open[direction] & _is_worth_it(request, direction, draft.offer[direction].value(values), min_kw)
        for direction in Direction
    }
    stacks = {product: kw.value(values) > min_kw - 1e-6 for product, kw in draft.hold_frequency_capacity.items()}
    discharging = {
        name: segments.any(track.power_kw < -_ZERO_KW)
        for name, track in draft.site.tracks(values).items()
        if problem.assets[name].round_trip < 1
    }
    final = _Draft(request, new_site, segments, sells, stacks, running, discharging)
    values = final.solve(deadline_s)
    holding_cost = None
    if request.planned_kw is None:
        idle = _Draft(
            request, new_site, segments, {direction: np.zeros_like(sells[direction]) for direction in Direction}, {}, {}
        )
        idle_values = idle.solve(deadline_s)
        holding_cost = final.bill(values) - idle.bill(idle_values)
        if request.rules.has_prices and float(final.gain.value(values)[0]) <= holding_cost:
            final, values, holding_cost = idle, idle_values, 0.0
    tracks = final.site.tracks(values)
    offer_kw = {direction: final.offer[direction].value(values) for direction in Direction}
    offer_kw[Direction.DOWN] *= offer_kw[Direction.DOWN] >= _first_step_kw(request, segments, running) - 1e-6
    power_kw = {
        direction: np.maximum(kw * _is_worth_it(request, direction, kw, min_kw), final.kept[direction].value(values))
        for direction, kw in offer_kw.items()
    }
    baseline_kw = problem.plan("feasible", tracks, {}).baseline_kw
    frequency_capacity_kw = {product: kw.value(values) for product, kw in final.hold_frequency_capacity.items()}
    return Quantities(
        baseline_kw,
        {direction: kw.clip(0.0) for direction, kw in power_kw.items()},
        holding_cost,
        frequency_capacity_kw,
        tracks,
    )


def _relaxed(
    request: OfferRequest, new_site: Callable[[], SiteModel], segments: Segments, sells: Mapping[Direction, Mask]
) -> tuple["_Draft", Array]:
    problem = request.problem
    able = {product for shares in problem.battery_shares.values() for product in shares} & request.product_price.keys()
    stacks = {product: _whole_blocks(request, income.product_rate(request, product)) > 0 for product in sorted(able)}
    draft = _Draft(request, new_site, segments, sells, stacks, {})
    return draft, solve_relaxed(draft.model, objective(draft.model, problem.price), problem.limit_s).values


def _weaker_of_two_halves(
    request: OfferRequest, draft: "_Draft", values: Array, min_kw: float
) -> tuple[Direction, Mask] | None:
    """Where a store is split into two bids that are both too small, one direction may make a whole one."""
    offers_kw = {direction: draft.offer[direction].value(values).clip(0.0) for direction in Direction}
    up, down = (~_is_worth_it(request, direction, kw, min_kw) for direction, kw in offers_kw.items())
    has_any = np.add.reduce(list(offers_kw.values())) > 1e-6
    if (is_split := up & down & has_any).sum() <= has_any.sum() / 4:
        return None
    return min(
        Direction, key=lambda direction: float((income.rate(request, direction) * offers_kw[direction])[is_split].sum())
    ), is_split


def _is_worth_it(request: OfferRequest, direction: Direction, offer_kw: Array, min_kw: float) -> Mask:
    """A bid that is small beside the forecast's error would be lost in what the load does meanwhile."""
    error_kw = request.problem.obligations.error_kw.get(direction, 0.0)
    is_worth_it: Mask = _whole_blocks(request, offer_kw < np.maximum(min_kw, _MIN_OF_ERROR * error_kw) - 1e-6) == 0
    return is_worth_it


def _first_step_kw(request: OfferRequest, segments: Segments, running: Mapping[str, Running]) -> Array:
    """With nothing to trim it, a car that rests can only be called down by its least power or more."""
    problem, step_kw = request.problem, np.zeros(len(request.block))
    for name in () if problem.can_trim else running:
        if (start_kw := problem.assets[name].start_kw) is not None:
            is_resting = running[name].is_off[segments.of_slot] & (problem.bounds[name].high_kw > 0)
            # Rounding down to whole bids must not take it below the step.
            min_kw = math.ceil(start_kw / request.rules.offer.step_kw - 1e-6) * request.rules.offer.step_kw
            step_kw = np.maximum(step_kw, min_kw * (_whole_blocks(request, is_resting) > 0))
    return step_kw


def _whole_blocks(request: OfferRequest, values: Array | Mask) -> Array:
    """Each block's sum in all of its slots, and zero outside the blocks."""
    return np.bincount(request.block + 1, values).astype(np.float64)[request.block + 1] * (request.block >= 0)


class _Draft:
    """The site's model, with an offer in the slots that `sells` names."""

    def __init__(
        self,
        request: OfferRequest,
        new_site: Callable[[], SiteModel],
        segments: Segments,
        sells: Mapping[Direction, Mask],
        stacks: Mapping[str, Mask],
        running: Mapping[str, Running],
        discharging: Mapping[str, Mask] | None = None,
    ) -> None:
        """`discharging` has the terms in which each lossy store may discharge."""
        self._discharging = discharging or {}
        self._request, self._segments, self._running, problem = request, segments, running, request.problem
        self.site = new_site()
        self.model, self._bill = self.site.model, list(self.site.model.money)
        self._nothing = Expr.of(np.zeros(len(request.block)))
        self._moves: dict[Direction, dict[str, Expr]] = {direction: {} for direction in Direction}
        self.offer: dict[Direction, Expr] = {}
        self.kept: dict[Direction, Expr] = {}
        """What is held of that which was promised before."""
        self.hold_frequency_capacity = {
            product: self._by_block(slots, 0.0) for product, slots in stacks.items() if slots.any()
        }
        hold_frequency_capacity(self.site, self.hold_frequency_capacity)
        value_readiness(self.site)
        earned = (
            (kw * (income.product_rate(request, product) * problem.outlook.hours)).total()
            for product, kw in self.hold_frequency_capacity.items()
        )
        self.gain = Expr.sum([*earned, *(self._offer(direction, sells[direction]) for direction in Direction)])
        self.model.pay(-self.gain)
        self.model.penalise(self.site.off_baseline_kwh, Penalty.ORDER)  # no offer is worth moving a frozen slot
        for direction in Direction:
            require_room(self.site, direction, np.ones(len(request.block), dtype=bool), self._moves[direction])
            margin_kw: Array = np.where(sells[direction], problem.obligations.error_kw.get(direction, 0.0), 0.0)
            limit_offer(
                self.site,
                direction,
                self.offer[direction] + margin_kw,
                np.logical_or.reduce([sells[direction], *stacks.values()]),
            )
        for name in running if request.planned_kw is None else ():
            self._keep_running(name, running[name])

    def solve(self, deadline_s: float) -> Array:
        return search(self.model, self.site.problem.price, 0, deadline_s - time.monotonic(), _ANY_GAP).values

    def bill(self, values: Array) -> float:
        return sum(float(part.value(values).sum()) for part in self._bill)

    def may_pool(self, name: str) -> bool:
        return self._request.planned_kw is None and self.site.problem.assets[name].start_kw is not None

    def _offer(self, direction: Direction, sells: Mask) -> Expr:
        """Returns its gain."""
        model, request, problem = self.model, self._request, self.site.problem
        held_kw, error_kw = (
            problem.obligations.held_kw[direction],
            problem.obligations.error_kw.get(direction, np.zeros(len(sells))),
        )
        is_held = held_kw > 0
        # A direct call on a quarter-hour's bid runs on through the next.
        follows = np.append(False, sells[:-1]) & request.rules.is_direct
        reached = sells | is_held | follows
        shares = {name: self._share(name, direction, reached) for name in self._sellers(direction, reached)}
        reach = Expr.sum([self.site.head_start(direction), *shares.values()])

        missing = model.variables(int(is_held.sum())).gathered(np.flatnonzero(is_held), len(sells))
        model.require((reach + missing - held_kw)[is_held] >= 0.0)
        model.penalise(missing * problem.outlook.hours, Penalty.HOLD)
        self.kept[direction], self.offer[direction] = held_kw - missing, self._nothing
        if not sells.any():
            return self._nothing.total()
        # A block that cannot carry its margin goes below zero, and is then not offered.
        offer = self._by_block(sells, -np.inf)
        model.require((reach - offer - error_kw)[sells] >= 0.0)
        if (max_kw := request.max_kw.get(direction)) is not None:
            model.require((offer - max_kw)[sells] <= 0.0)
        model.require((reach - offer.previous(0.0) - error_kw)[follows] >= 0.0)
        at_edge = (np.diff(request.block) != 0) | (np.diff(sells) != 0)
        promised = offer + (held_kw - missing) * ~sells
        for short in short_of_ramps(self.site, direction, promised, at_edge & sells[1:], at_edge & sells[:-1]):
            self._insist(short)
        self.offer[direction] = offer
        return income.gain(self.site, request, direction, offer, shares)

    def _by_block(self, slots: Mask, low: float) -> Expr:
        block = np.unique(self._request.block[slots], return_inverse=True)[1]
        return self.model.variables(int(block[-1]) + 1, low).repeated(block).gathered(np.flatnonzero(slots), len(slots))

    def _sellers(self, direction: Direction, slots: Mask) -> list[str]:
        """Sun is never held back just so that it can be offered."""
        problem = self.site.problem
        unsold = {*self._request.rules.offer.without, *(problem.pv if direction is Direction.UP else ())}
        if not problem.trimming_kw:
            unsold |= {name for name, asset in problem.assets.items() if asset.needs_trimming}
        return [name for name in problem.holders(slots) if name not in unsold]

    def _share(self, name: str, direction: Direction, slots: Mask) -> Expr:
        model, segments, problem = self.model, self._segments, self.site.problem
        asset, bounds, block = problem.assets[name], problem.bounds[name], self.site.blocks[name]
        is_flexible = bounds.high_kw > bounds.low_kw
        sells = segments.any(slots) & ~segments.any(~is_flexible)
        if running := self._running.get(name):
            sells &= running.is_on | (
                running.is_off & (direction is Direction.DOWN and (problem.can_trim or asset.start_kw is not None))
            )
        if not sells.any():
            return self._nothing
        if (spare_kwh := self.site.spare_kwh(name, direction)) is None:
            by_segment = model.variables(int(sells.sum())).gathered(np.flatnonzero(sells), len(segments))
            exposure = Exposure(by_segment, by_segment * 0.0, by_segment * 0.0)
        else:
            can_move = ~segments.any(~is_flexible)
            exposure = expose(
                model, segments, direction, sells, can_move, asset.round_trip, counts=asset.storage is not None
            )
            energy = exposure.energy.picked(segments.of_slot)
            at_stake = is_flexible & (np.bincount(energy.rows, minlength=len(energy)) > 0)
            model.require((spare_kwh * asset.firm_share - energy)[at_stake] >= 0.0)
        share = exposure.share.picked(segments.of_slot)
        if direction is Direction.DOWN and name in self._discharging:
            # A down call that only stops a discharge fills the cells faster than charging would.
            is_discharging = self._discharging[name][segments.of_slot]
            share *= np.where(is_discharging, asset.round_trip, 1.0)
            self._insist(-block.power[sells[segments.of_slot] & ~is_discharging])
        for side, move in ((direction, share), (direction.opposite, exposure.recovery.picked(segments.of_slot))):
            self._moves[side][name] = self._moves[side].get(name, self._nothing) + move
        if (
            running and direction is Direction.UP and not problem.can_trim
        ):  # then a call can only turn it down to its least
            assert bounds.min_on_kw is not None
            is_on = running.is_on[segments.of_slot]
            self._insist((bounds.min_on_kw + share - block.power)[is_on])
        return share

    def _keep_running(self, name: str, running: Running) -> None:
        power, min_kw = self.site.blocks[name].power, self.site.problem.bounds[name].min_on_kw
        assert min_kw is not None
        self._insist((min_kw - power)[running.is_on[self._segments.of_slot]])
        self._insist(power[running.is_off[self._segments.of_slot] & (min_kw > 0)])

    def _insist(self, excess: Expr) -> None:
        """That it is not positive. Priced, so that a rounding cannot cost a departure."""
        self.model.penalise(self.model.excess(excess), Penalty.HOLD)
