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

from controller.assets.ev.asset import Charger
from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.domain.plan import Outcome
from controller.markets.offers import income
from controller.markets.offers.exposure import Exposure, Terms, expose
from controller.markets.offers.leftover import Leftover
from controller.markets.offers.request import OfferRequest, Quantities
from controller.markets.offers.steps import Running, running_of
from controller.planning.bids import value_readiness
from controller.planning.decomposition import hold_in_parts
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import stack
from controller.planning.holding import require_room, short_of_ramps
from controller.planning.opposite_orders import limit_offer
from controller.planning.problem import Problem
from controller.planning.search import objective, search
from controller.planning.solvers import solve_relaxed

_LEAST_OF_ERROR = 0.5
_ZERO_KW = 1e-4
_ANY_GAP = 1e9  # a rounding is enough: only a plan's first slots are ever executed


def firm_quantities(request: OfferRequest) -> Quantities:
    """Raises PlanError."""
    problem = request.problem
    if not problem.is_large:
        return _solve(request, request.rules.offer.least_kw)

    def solve_part(part: Problem) -> Outcome:
        # Batteries share a lot by their power, so no part could settle its size alone.
        found = _solve(replace(request, problem=part, lot_price={}), 1e-3)
        return Outcome(found.tracks, {way: part.duties.held_kw[way] - found.power_kw[way] for way in Direction}, False)

    tracks, held_kw = hold_in_parts(problem, solve_part)
    return Quantities(problem.plan("feasible", tracks, {}).baseline_kw, held_kw, tracks=tracks)


def _solve(request: OfferRequest, least_kw: float) -> Quantities:
    problem, terms, deadline_s = request.problem, Terms(request), time.monotonic() + request.problem.limit_s
    new_site = (
        partial(SiteModel, problem) if request.planned_kw is None else Leftover(problem, request.planned_kw).model
    )
    is_open = {way: _whole_blocks(request, income.rate(request, way)) > 0 for way in Direction}
    draft, values = _relaxed(request, new_site, terms, is_open)
    steps_kw = [a.min_kw for a in problem.assets.values() if isinstance(a, Charger) and not problem.can_trim]
    if (weaker := _weaker_of_two_halves(request, draft, values, max(least_kw, min(steps_kw, default=0.0)))) is not None:
        is_open[weaker[0]] &= ~weaker[1]
        draft, values = _relaxed(request, new_site, terms, is_open)

    running = {
        name: running_of(track.power_kw, problem.bounds[name], terms, may_pool=draft.may_pool(name))
        for name, track in draft.site.tracks(values).items()
        if problem.bounds[name].min_on_kw is not None
    }
    sells = {
        way: is_open[way] & _is_worth_it(request, way, draft.offer[way].value(values), least_kw) for way in Direction
    }
    stacks = {lot: kw.value(values) > least_kw - 1e-6 for lot, kw in draft.stack.items()}
    discharging = {
        name: terms.any(track.power_kw < -_ZERO_KW)
        for name, track in draft.site.tracks(values).items()
        if problem.assets[name].round_trip < 1
    }
    final = _Draft(request, new_site, terms, sells, stacks, running, discharging)
    values = final.solve(deadline_s)
    holding_cost = None
    if request.planned_kw is None:
        idle = _Draft(request, new_site, terms, {way: np.zeros_like(sells[way]) for way in Direction}, {}, {})
        idle_values = idle.solve(deadline_s)
        holding_cost = final.bill(values) - idle.bill(idle_values)
        if request.rules.has_prices and float(final.gain.value(values)[0]) <= holding_cost:
            final, values, holding_cost = idle, idle_values, 0.0
    tracks = final.site.tracks(values)
    offer_kw = {way: final.offer[way].value(values) for way in Direction}
    offer_kw[Direction.DOWN] *= offer_kw[Direction.DOWN] >= _first_step_kw(request, terms, running) - 1e-6
    power_kw = {
        way: np.maximum(kw * _is_worth_it(request, way, kw, least_kw), final.kept[way].value(values))
        for way, kw in offer_kw.items()
    }
    baseline_kw = problem.plan("feasible", tracks, {}).baseline_kw
    stack_kw = {lot: kw.value(values) for lot, kw in final.stack.items()}
    return Quantities(baseline_kw, {way: kw.clip(0.0) for way, kw in power_kw.items()}, holding_cost, stack_kw, tracks)


def _relaxed(
    request: OfferRequest, new_site: Callable[[], SiteModel], terms: Terms, sells: Mapping[Direction, Mask]
) -> tuple["_Draft", Array]:
    problem = request.problem
    able = {lot for shares in problem.stack_shares.values() for lot in shares} & request.lot_price.keys()
    stacks = {lot: _whole_blocks(request, income.lot_rate(request, lot)) > 0 for lot in sorted(able)}
    draft = _Draft(request, new_site, terms, sells, stacks, {})
    return draft, solve_relaxed(draft.model, objective(draft.model, problem.price), problem.limit_s).values


def _weaker_of_two_halves(
    request: OfferRequest, draft: "_Draft", values: Array, least_kw: float
) -> tuple[Direction, Mask] | None:
    """Where a store is split into two bids that are both too small, one direction may make a whole one."""
    offers_kw = {way: draft.offer[way].value(values).clip(0.0) for way in Direction}
    up, down = (~_is_worth_it(request, way, kw, least_kw) for way, kw in offers_kw.items())
    has_any = np.add.reduce(list(offers_kw.values())) > 1e-6
    if (is_split := up & down & has_any).sum() <= has_any.sum() / 4:
        return None
    return min(Direction, key=lambda way: float((income.rate(request, way) * offers_kw[way])[is_split].sum())), is_split


def _is_worth_it(request: OfferRequest, way: Direction, offer_kw: Array, least_kw: float) -> Mask:
    """A bid that is small beside the forecast's error would be lost in what the load does meanwhile."""
    error_kw = request.problem.duties.error_kw.get(way, 0.0)
    is_worth_it: Mask = _whole_blocks(request, offer_kw < np.maximum(least_kw, _LEAST_OF_ERROR * error_kw) - 1e-6) == 0
    return is_worth_it


def _first_step_kw(request: OfferRequest, terms: Terms, running: Mapping[str, Running]) -> Array:
    """With nothing to trim it, a car that rests can only be called down by its least power or more."""
    problem, step_kw = request.problem, np.zeros(len(request.block))
    for name in () if problem.can_trim else running:
        if isinstance(asset := problem.assets[name], Charger):
            is_resting = running[name].is_off[terms.of_slot] & (problem.bounds[name].high_kw > 0)
            # Rounding down to whole bids must not take it below the step.
            least_kw = math.ceil(asset.min_kw / request.rules.offer.step_kw - 1e-6) * request.rules.offer.step_kw
            step_kw = np.maximum(step_kw, least_kw * (_whole_blocks(request, is_resting) > 0))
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
        terms: Terms,
        sells: Mapping[Direction, Mask],
        stacks: Mapping[str, Mask],
        running: Mapping[str, Running],
        discharging: Mapping[str, Mask] | None = None,
    ) -> None:
        """`discharging` has the terms in which each lossy store may discharge."""
        self._discharging = discharging or {}
        self._request, self._terms, self._running, problem = request, terms, running, request.problem
        self.site = new_site()
        self.model, self._bill = self.site.model, list(self.site.model.money)
        self._nothing = Expr.of(np.zeros(len(request.block)))
        self._moves: dict[Direction, dict[str, Expr]] = {way: {} for way in Direction}
        self.offer: dict[Direction, Expr] = {}
        self.kept: dict[Direction, Expr] = {}
        """What is held of that which was promised before."""
        self.stack = {lot: self._by_block(slots, 0.0) for lot, slots in stacks.items() if slots.any()}
        stack(self.site, self.stack)
        value_readiness(self.site)
        earned = (
            (kw * (income.lot_rate(request, lot) * problem.outlook.hours)).total() for lot, kw in self.stack.items()
        )
        self.gain = Expr.sum([*earned, *(self._offer(way, sells[way]) for way in Direction)])
        self.model.pay(-self.gain)
        self.model.penalise(self.site.off_baseline_kwh, Penalty.ORDER)  # no offer is worth moving a frozen slot
        for way in Direction:
            require_room(self.site, way, np.ones(len(request.block), dtype=bool), self._moves[way])
            margin_kw: Array = np.where(sells[way], problem.duties.error_kw.get(way, 0.0), 0.0)
            limit_offer(
                self.site, way, self.offer[way] + margin_kw, np.logical_or.reduce([sells[way], *stacks.values()])
            )
        for name in running if request.planned_kw is None else ():
            self._keep_running(name, running[name])

    def solve(self, deadline_s: float) -> Array:
        return search(self.model, self.site.problem.price, 0, deadline_s - time.monotonic(), _ANY_GAP).values

    def bill(self, values: Array) -> float:
        return sum(float(part.value(values).sum()) for part in self._bill)

    def may_pool(self, name: str) -> bool:
        return self._request.planned_kw is None and isinstance(self.site.problem.assets[name], Charger)

    def _offer(self, way: Direction, sells: Mask) -> Expr:
        """Returns its gain."""
        model, request, problem = self.model, self._request, self.site.problem
        held_kw, error_kw = problem.duties.held_kw[way], problem.duties.error_kw.get(way, np.zeros(len(sells)))
        is_held = held_kw > 0
        # A direct call on a quarter-hour's bid runs on through the next.
        follows = np.append(False, sells[:-1]) & request.rules.is_direct
        reached = sells | is_held | follows
        shares = {name: self._share(name, way, reached) for name in self._sellers(way, reached)}
        reach = Expr.sum([self.site.head_start(way), *shares.values()])

        missing = model.variables(int(is_held.sum())).gathered(np.flatnonzero(is_held), len(sells))
        model.require((reach + missing - held_kw)[is_held] >= 0.0)
        model.penalise(missing * problem.outlook.hours, Penalty.HOLD)
        self.kept[way], self.offer[way] = held_kw - missing, self._nothing
        if not sells.any():
            return self._nothing.total()
        # A block that cannot carry its margin goes below zero, and is then not offered.
        offer = self._by_block(sells, -np.inf)
        model.require((reach - offer - error_kw)[sells] >= 0.0)
        if (most_kw := request.most_kw.get(way)) is not None:
            model.require((offer - most_kw)[sells] <= 0.0)
        model.require((reach - offer.previous(0.0) - error_kw)[follows] >= 0.0)
        at_edge = (np.diff(request.block) != 0) | (np.diff(sells) != 0)
        promised = offer + (held_kw - missing) * ~sells
        for short in short_of_ramps(self.site, way, promised, at_edge & sells[1:], at_edge & sells[:-1]):
            self._insist(short)
        self.offer[way] = offer
        return income.gain(self.site, request, way, offer, shares)

    def _by_block(self, slots: Mask, low: float) -> Expr:
        block = np.unique(self._request.block[slots], return_inverse=True)[1]
        return self.model.variables(int(block[-1]) + 1, low).repeated(block).gathered(np.flatnonzero(slots), len(slots))

    def _sellers(self, way: Direction, slots: Mask) -> list[str]:
        """Sun is never held back just so that it can be offered."""
        problem = self.site.problem
        unsold = {*self._request.rules.offer.without, *(problem.pv if way is Direction.UP else ())}
        if not problem.trimming_kw:
            unsold |= {name for name, asset in problem.assets.items() if asset.needs_trimming}
        return [name for name in problem.holders(slots) if name not in unsold]

    def _share(self, name: str, way: Direction, slots: Mask) -> Expr:
        model, terms, problem = self.model, self._terms, self.site.problem
        asset, bounds, block = problem.assets[name], problem.bounds[name], self.site.blocks[name]
        is_flexible = bounds.high_kw > bounds.low_kw
        sells = terms.any(slots) & ~terms.any(~is_flexible)
        if running := self._running.get(name):
            sells &= running.is_on | (
                running.is_off & (way is Direction.DOWN and (problem.can_trim or isinstance(asset, Charger)))
            )
        if not sells.any():
            return self._nothing
        if (spare_kwh := self.site.spare_kwh(name, way)) is None:
            by_term = model.variables(int(sells.sum())).gathered(np.flatnonzero(sells), len(terms))
            exposure = Exposure(by_term, by_term * 0.0, by_term * 0.0)
        else:
            can_move = ~terms.any(~is_flexible)
            exposure = expose(model, terms, way, sells, can_move, asset.round_trip, counts=asset.level_name == "soc")
            energy = exposure.energy.picked(terms.of_slot)
            at_stake = is_flexible & (np.bincount(energy.rows, minlength=len(energy)) > 0)
            model.require((spare_kwh * asset.firm_share - energy)[at_stake] >= 0.0)
        share = exposure.share.picked(terms.of_slot)
        if way is Direction.DOWN and name in self._discharging:
            # A down call that only stops a discharge fills the cells faster than charging would.
            is_discharging = self._discharging[name][terms.of_slot]
            share *= np.where(is_discharging, asset.round_trip, 1.0)
            self._insist(-block.power[sells[terms.of_slot] & ~is_discharging])
        for direction, move in ((way, share), (way.opposite, exposure.recovery.picked(terms.of_slot))):
            self._moves[direction][name] = self._moves[direction].get(name, self._nothing) + move
        if running and way is Direction.UP and not problem.can_trim:  # then a call can only turn it down to its least
            assert bounds.min_on_kw is not None
            is_on = running.is_on[terms.of_slot]
            self._insist((bounds.min_on_kw + share - block.power)[is_on])
        return share

    def _keep_running(self, name: str, running: Running) -> None:
        power, least_kw = self.site.blocks[name].power, self.site.problem.bounds[name].min_on_kw
        assert least_kw is not None
        self._insist((least_kw - power)[running.is_on[self._terms.of_slot]])
        self._insist(power[running.is_off[self._terms.of_slot] & (least_kw > 0)])

    def _insist(self, excess: Expr) -> None:
        """That it is not positive. Priced, so that a rounding cannot cost a departure."""
        self.model.penalise(self.model.excess(excess), Penalty.HOLD)
