"""The MIP of a firm offer: each device's share of each block, and the energy that calls on it could take."""

import time
from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.markets.offers import income
from controller.markets.offers.exposure import Exposure, Segments, expose
from controller.markets.offers.request import OfferRequest
from controller.markets.offers.steps import Running
from controller.planning.bids import value_readiness
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.holding import has_variables, require_room, short_of_ramps, variables_where
from controller.planning.opposite_orders import limit_offer
from controller.planning.search import ANY_GAP, search, total_value


class OfferModel:
    """The site's model, with an offer in the slots that `sells` names."""

    def __init__(
        self,
        request: OfferRequest,
        site: SiteModel,
        sells: Mapping[Direction, Mask],
        sells_product: Mapping[str, Mask],
        running: Mapping[str, Running],
        discharging: Mapping[str, Mask],
    ) -> None:
        """Adds to `site`. `discharging` has the segments in which each store with losses may discharge."""
        problem, hours = request.problem, request.problem.outlook.hours
        self.site, self.model = site, site.model
        self._request, self._running, self._discharging = request, running, discharging
        self._segments = Segments(request)
        self._bill = list(site.model.money)
        self._moves: dict[Direction, dict[str, Expr]] = {direction: {} for direction in Direction}
        self._up_calls: dict[str, tuple[Mask, Expr]] = {}
        """For each store: the segments in which it is offered up, and the energy that those calls can have taken."""
        self.offer = dict.fromkeys(Direction, site.zero)
        self.kept: dict[Direction, Expr] = {}
        """What is held of that which was promised before."""
        self.products = {product: self._by_block(slots, 0.0) for product, slots in sells_product.items() if slots.any()}
        """The capacity that is offered of each frequency product."""
        hold_frequency_capacity(site, self.products)
        value_readiness(site)
        earned = [(kw * (income.product_rate(request, name) * hours)).total() for name, kw in self.products.items()]
        self.gain = Expr.sum([*earned, *(self._offer(direction, sells[direction]) for direction in Direction)])
        self.model.pay(-self.gain)
        self.model.penalise(site.off_baseline_kwh, Penalty.ORDER)  # no offer is worth moving a frozen slot
        for direction in Direction:
            require_room(site, direction, np.ones(len(hours), dtype=bool), self._moves[direction])
            margin_kw: Array = np.where(sells[direction], problem.obligations.error_kw.get(direction, 0.0), 0.0)
            sells_any = np.logical_or.reduce([sells[direction], *sells_product.values()])
            limit_offer(site, direction, self.offer[direction] + margin_kw, sells_any)
        if request.planned_kw is None:
            for name, when in running.items():
                self._keep_running(name, when)

    def solve(self, deadline_s: float) -> Array:
        """A rounding is enough, since only a plan's first slots are ever executed. Raises PlanError."""
        return search(self.model, self.site.problem.price, 0, deadline_s - time.monotonic(), ANY_GAP).values

    def bill(self, values: Array) -> float:
        """The site's bill and wear in a solution, without the offer's income."""
        return total_value(self._bill, values)

    def _offer(self, direction: Direction, sells: Mask) -> Expr:
        """Adds the mFRR offer in one direction, and returns what it is worth."""
        model, request, problem = self.model, self._request, self.site.problem
        held_kw = problem.obligations.held_kw[direction]
        error_kw = problem.obligations.error_kw.get(direction, 0.0)
        is_held = held_kw > 0
        # A direct call on a quarter-hour's bid runs on through the next.
        follows = np.append(False, sells[:-1]) & request.rules.is_direct
        reached = sells | is_held | follows
        shares = {name: self._share(name, direction, reached) for name in self._participants(direction, reached)}
        reach = Expr.sum([self.site.baseline_offset(direction), *shares.values()])

        missing = variables_where(model, is_held)
        model.require((reach + missing - held_kw)[is_held] >= 0.0)
        model.penalise(missing * problem.outlook.hours, Penalty.HOLD)
        self.kept[direction] = held_kw - missing
        if not sells.any():
            return self.site.zero.total()
        # A block that cannot carry its margin goes below zero, and is then not offered.
        offer = self._by_block(sells, -np.inf)
        model.require((reach - offer - error_kw)[sells] >= 0.0)
        if (max_kw := request.max_kw.get(direction)) is not None:
            model.require((offer - max_kw)[sells] <= 0.0)
        model.require((reach - offer.previous(0.0) - error_kw)[follows] >= 0.0)
        at_edge = (np.diff(request.block) != 0) | (np.diff(sells) != 0)
        promised = offer + self.kept[direction] * ~sells
        for short in short_of_ramps(self.site, direction, promised, at_edge & sells[1:], at_edge & sells[:-1]):
            self._penalise_positive(short)
        self.offer[direction] = offer
        return income.gain(self.site, request, direction, offer, shares)

    def _by_block(self, slots: Mask, low: float) -> Expr:
        """One variable for each block, standing in those of its slots that `slots` names."""
        block = np.unique(self._request.block[slots], return_inverse=True)[1]
        return self.model.variables(int(block[-1]) + 1, low).repeated(block).gathered(np.flatnonzero(slots), len(slots))

    def _participants(self, direction: Direction, slots: Mask) -> list[str]:
        """The devices that take part. PV is never curtailed just so that it can be offered up."""
        problem = self.site.problem
        unsold = {*self._request.rules.offer.without, *(problem.pv if direction is Direction.UP else ())}
        if not problem.trimming_kw:
            unsold |= {name for name, asset in problem.assets.items() if asset.needs_trimming}
        return [name for name in problem.award_holders(slots) if name not in unsold]

    def _share(self, name: str, direction: Direction, slots: Mask) -> Expr:
        """The device's part of the offer in `slots`, within the energy that it has to spare."""
        model, segments, problem = self.model, self._segments, self.site.problem
        asset, bounds, block = problem.assets[name], problem.bounds[name], self.site.blocks[name]
        is_flexible = bounds.high_kw > bounds.low_kw
        can_move = ~segments.any(~is_flexible)
        sells = segments.any(slots) & can_move
        if running := self._running.get(name):
            may_start = direction is Direction.DOWN and (problem.can_trim or asset.start_kw is not None)
            sells &= running.is_on | (running.is_off & may_start)
        if not sells.any():
            return self.site.zero
        if (spare_kwh := self.site.spare_kwh(name, direction)) is None:
            by_segment = variables_where(model, sells)
            exposure = Exposure(by_segment, by_segment * 0.0, by_segment * 0.0)
        else:
            is_battery = asset.storage is not None
            exposure = expose(model, segments, direction, sells, can_move, asset.round_trip, counts=is_battery)
            energy = (exposure.energy + self._overfill(name, direction, sells, exposure)).picked(segments.of_slot)
            at_stake = is_flexible & has_variables(energy)
            model.require((spare_kwh * asset.firm_share - energy)[at_stake] >= 0.0)
        share = exposure.share.picked(segments.of_slot)
        if direction is Direction.DOWN and name in self._discharging:
            # A down call that only stops a discharge fills the cells faster than charging would.
            is_discharging = self._discharging[name][segments.of_slot]
            share *= np.where(is_discharging, asset.round_trip, 1.0)
            self._penalise_positive(-block.power[sells[segments.of_slot] & ~is_discharging])
        for side, move in ((direction, share), (direction.opposite, exposure.recovery.picked(segments.of_slot))):
            self._moves[side][name] = self._moves[side].get(name, self.site.zero) + move
        if running and direction is Direction.UP and not problem.can_trim:  # a call may only lower it to its minimum
            assert bounds.min_on_kw is not None
            is_on = running.is_on[segments.of_slot]
            self._penalise_positive((bounds.min_on_kw + share - block.power)[is_on])
        return share

    def _overfill(self, name: str, direction: Direction, sells: Mask, exposure: Exposure) -> Expr | float:
        """The losses that a frozen recovery allows for, and that a down call at the same time keeps from arising.

        An up call beside the down call only charges less. A down call beside the recovery of the day before's calls
        only discharges less. Either leaves the store fuller than the recovery meant to.
        """
        round_trip = self.site.problem.assets[name].round_trip
        if round_trip == 1 or self.site.problem.obligations.restoring_lag_h is not None:
            return 0.0  # a short order is over before a baseline can answer it
        if direction is Direction.UP:
            self._up_calls[name] = sells, exposure.energy
            return 0.0
        overlap_kwh = exposure.energy * self._share_beside_recovery(name, sells)
        if name in self._up_calls:
            sells_up, up_energy = self._up_calls[name]
            overlap_kwh += up_energy * np.logical_or.accumulate(sells & sells_up)
        return overlap_kwh * (1 / round_trip - 1)

    def _share_beside_recovery(self, name: str, sells: Mask) -> Array:
        """For each segment: the share of its day's down calls that can run while the day before's are recovered."""
        problem, segments = self.site.problem, self._segments
        storage, discharge_kw = problem.assets[name].storage, -float(problem.bounds[name].low_kw.min())
        if storage is None or discharge_kw <= 0:
            return np.zeros(len(segments))
        emptying_h = storage.capacity_kwh * (storage.ceiling_soc - storage.floor_soc) / discharge_kw
        follows_a_day_of_calls = segments.day > segments.day[sells].min()
        overlap_h = emptying_h + SLOT_S / HOUR_S
        shares: Array = follows_a_day_of_calls * overlap_h / np.maximum(segments.budget_h(Direction.DOWN), overlap_h)
        return shares

    def _keep_running(self, name: str, running: Running) -> None:
        power, min_kw = self.site.blocks[name].power, self.site.problem.bounds[name].min_on_kw
        assert min_kw is not None
        self._penalise_positive((min_kw - power)[running.is_on[self._segments.of_slot]])
        self._penalise_positive(power[running.is_off[self._segments.of_slot] & (min_kw > 0)])

    def _penalise_positive(self, excess: Expr) -> None:
        """A penalty in place of a constraint, so that a rounding never leaves a car short at its departure."""
        self.model.penalise(self.model.excess(excess), Penalty.HOLD)
