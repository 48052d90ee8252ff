"""Asks for the site's capacity offer, and turns the answer into whole bids. It needs no solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta

import numpy as np

from controller.assets.operation import State
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.domain.offers import OfferSlot, ProductOffer
from controller.domain.plan import PlanError, Trajectory
from controller.domain.products import MFRR_PRODUCTS
from controller.engine import availability
from controller.engine.engine import Engine
from controller.engine.late_meters import why_too_late
from controller.markets.offers import pricing
from controller.markets.offers.blocks import blocks_of
from controller.markets.offers.request import OfferQuantities, OfferRequest
from controller.markets.reserves.slot_obligations import obligations_of
from controller.planning.problem import Problem
from controller.series.catalogue import product_price_name, reserve_price_name
from controller.series.outlook import Outlook
from controller.site.fields import local_instant

_LEAD_S = HOUR_S  # before gate closure, so that a failed solve has three more tries
_RESULTS_S = HOUR_S  # after gate closure, for the awards of a day-ahead auction to arrive
_PRICE_MOVES = 0.1  # of the highest price: a far bid that gets cheaper by less is not sent and saved again
_LONGEST_TAIL_S = 9 * HOUR_S  # by which the horizon may outlast the offer


@dataclass(frozen=True, slots=True)
class CapacityBidder:
    """Builds the request for a capacity offer, and makes the slots of the offer from the solver's answer."""

    engine: Engine

    def until_s(self, now_s: float) -> float:
        """The end of today, or of tomorrow once gate closure is near."""
        return self._first_day_on_sale_s(now_s + _LEAD_S)

    def on_sale_from_s(self, now_s: float) -> float:
        """The start of the first slot whose capacity can still be awarded."""
        is_day_ahead = self.engine.site.mfrr.offer.day_ahead_only
        return self._first_day_on_sale_s(now_s - _RESULTS_S) if is_day_ahead else -math.inf

    def _first_day_on_sale_s(self, at_s: float) -> float:
        """The start of the first day whose day-ahead auction has not closed at an instant."""
        zone = self.engine.site.site.timezone
        day = datetime.fromtimestamp(at_s, zone).date()
        has_closed = at_s >= local_instant(day, self.engine.site.mfrr.offer.gate, zone)
        return local_instant(day + timedelta(2 if has_closed else 1), time(0), zone)

    def refresh(self, now_s: float, until_s: float | None = None, on_sale_from_s: float | None = None) -> OfferRequest:
        """For the running site: every slot that is still open, beside all that is promised."""
        engine, plan, rules = self.engine, self.engine.plan, self.engine.site.mfrr
        until_s = until_s or self.until_s(now_s)
        on_sale_from_s = on_sale_from_s or self.on_sale_from_s(now_s)
        problem = self._problem(now_s, until_s, engine.states)
        starts_s = problem.outlook.edges_s[:-1]
        is_open = np.array([engine.offers.is_open(s, now_s) and s < until_s for s in map(slot_of, starts_s)])
        was_offered = np.array([slot_of(start_s) in engine.offers.slots for start_s in starts_s])
        obligations = obligations_of(engine.position, problem.outlook.edges_s, holds_offers=~is_open & rules.is_binding)
        obligations = replace(obligations, bid_error_kw=problem.obligations.bid_error_kw)
        is_alone = was_offered & ~is_open & (not rules.is_binding)
        is_on_sale = is_open & (starts_s >= on_sale_from_s)
        request = self._request(replace(problem, obligations=obligations), is_open, is_on_sale, is_alone)
        if rules.is_binding or plan is None:
            return request
        # Nothing is held for this offer, so it can only be what the plan leaves over.
        names = [name for name in plan.tracks if name not in problem.pv]
        planned_kw = {name: plan.values_at(plan.tracks[name].power_kw, starts_s) for name in names}
        return replace(request, planned_kw=planned_kw)

    def one_day(self, start_s: float, end_s: float, states: Mapping[str, State]) -> OfferRequest:
        """For commands that measure nothing: the request for a whole period, from the given states."""
        problem = self._problem(start_s, end_s, states)
        is_open = problem.outlook.edges_s[:-1] < end_s
        return self._request(problem, is_open, is_open, np.zeros_like(is_open))

    def _problem(self, now_s: float, until_s: float, states: Mapping[str, State]) -> Problem:
        """It runs on until the night's cars have left: what they are owed after midnight can be called before it."""
        assets = self.engine.assets
        busy_until_s = (assets[name].busy_until_s(state, until_s) for name, state in states.items())
        until_s = min(max(busy_until_s, default=until_s), until_s + _LONGEST_TAIL_S)
        problem = self.engine.problem(
            now_s, math.ceil((until_s - slot_of(now_s)) / SLOT_S), states, is_hypothetical=True
        )
        return with_offer_time_limit(problem)

    def _request(self, problem: Problem, is_open: Mask, is_on_sale: Mask, is_alone: Mask) -> OfferRequest:
        engine, outlook, rules = self.engine, problem.outlook, self.engine.site.mfrr
        spread = engine.expectations.spread(outlook)

        def prices(key: str) -> dict[Direction, Array]:
            nothing = np.zeros(len(outlook))
            return {d: outlook.series.get(reserve_price_name(d.value, key), nothing) for d in Direction}

        return OfferRequest(
            problem=replace(problem, obligations=replace(problem.obligations, error_kw=spread.against())),
            rules=rules,
            block=blocks_of(outlook.edges_s[:-1], rules.offer, engine.site.site.timezone, is_on_sale, is_alone),
            sigma_kw=spread.sigma_kw,
            capacity_price=prices("capacity_price"),
            energy_price=prices("energy_price"),
            product_price=product_prices(engine, outlook),
            is_open=is_open,
        )

    def slots(self, request: OfferRequest, quantities: object, may_grow: Mask | None = None) -> list[OfferSlot]:
        """The offer's slots that are open, and those that closed with an offer. Raises PlanError."""
        checked = _checked(request, quantities)
        edges_s = request.problem.outlook.edges_s
        if may_grow is not None:
            checked = self._within_standing(checked, edges_s, may_grow)
        assert request.is_open is not None
        starts_s = [slot_of(at_s) for at_s in edges_s[:-1].tolist()]
        baselines_kw = (checked.baseline_kw.round(4) + 0.0).tolist()
        ups, downs = (self._mfrr_sides(request, checked, direction) for direction in Direction)
        slots = map(OfferSlot, starts_s, baselines_kw, ups, downs, self._frequency_sides(request, checked))
        standing = self.engine.offers.slots
        return [s for s, is_open in zip(slots, request.is_open, strict=True) if is_open or s.start_s in standing]

    def _mfrr_sides(
        self, request: OfferRequest, quantities: OfferQuantities, direction: Direction
    ) -> list[ProductOffer]:
        """For each slot, the offer in one direction. It is never less than what can be held of the awards."""
        engine, outlook, product = self.engine, request.problem.outlook, MFRR_PRODUCTS[direction]
        edges_s = outlook.edges_s
        standing_kw = engine.offers.capacity_kw(product, edges_s[:-1])
        unheld_kw = availability.unheld_kw(engine, direction, edges_s)
        offered_kw = _whole_bids(request, quantities.power_kw[direction], standing_kw, unheld_kw)
        kept_kw = engine.book.awarded_kw(product, edges_s) - availability.lost_kw(engine, direction, edges_s)
        power_kw = np.maximum(offered_kw, kept_kw).round(6) + 0.0
        prices = (
            outlook.series.get(reserve_price_name(direction.value, "capacity_price")),
            outlook.series.get(reserve_price_name(direction.value, "energy_price")),
            quantities.holding_price.get(direction),
        )
        columns = ([None] * len(outlook) if price is None else price.tolist() for price in prices)
        capacity = [ProductOffer(*fields) for fields in zip(power_kw.tolist(), *columns, strict=True)]
        return self._with_energy_bids(request, quantities, direction, capacity)

    def _within_standing(self, quantities: OfferQuantities, edges_s: Array, may_grow: Mask) -> OfferQuantities:
        """Lowers new quantities to the standing offer, except where they `may_grow`."""
        engine, starts_s = self.engine, edges_s[:-1]
        growth_kw = np.where(may_grow, np.inf, 0.0)
        mfrr_kw, frequency_kw = {}, {}
        for direction, power_kw in quantities.power_kw.items():
            standing_kw = engine.offers.capacity_kw(MFRR_PRODUCTS[direction], starts_s)
            mfrr_kw[direction] = np.minimum(power_kw, standing_kw + growth_kw)
        for name, more_kw in quantities.frequency_capacity_kw.items():  # these come on top of the awards
            product = engine.position.frequency_products[name]
            unsold_kw = engine.offers.capacity_kw(product, starts_s) - engine.book.awarded_kw(product, edges_s)
            frequency_kw[name] = np.minimum(more_kw, np.maximum(unsold_kw, growth_kw))
        return replace(quantities, power_kw=mfrr_kw, frequency_capacity_kw=frequency_kw)

    def _with_energy_bids(
        self, request: OfferRequest, quantities: OfferQuantities, direction: Direction, capacity: list[ProductOffer]
    ) -> list[ProductOffer]:
        """A bid from the measured state stands. Any other is for the capacity, at a first price."""
        problem = request.problem
        assert request.is_open is not None
        power_kw = np.array([side.power_kw for side in capacity])
        costs = quantities.call_cost.get(direction)
        if costs is None:
            costs = pricing.estimated_costs(problem, direction, quantities.baseline_kw, power_kw)
        costs = costs.clip(0.0) + pricing.scarcity(problem, quantities.tracks, direction)
        prices = pricing.bid_prices(self.engine.site, problem, direction, costs).tolist()
        starts_s = problem.outlook.edges_s[:-1].tolist()
        sides = []
        for start_s, side, price, is_open in zip(starts_s, capacity, prices, request.is_open, strict=True):
            slot = self.engine.offers.slots.get(slot_of(start_s))
            before = slot.side(direction) if slot else ProductOffer()
            if before.bid_price is not None:
                cheaper_by = direction.sign * (price - before.bid_price)
                if not is_open or before.bid_kw is not None or 0 <= cheaper_by < _PRICE_MOVES * problem.money_price:
                    price = before.bid_price
            bid_kw = before.bid_kw
            if bid_kw is not None and not is_open and side.power_kw > before.power_kw:  # an award after gate closure
                bid_kw = max(bid_kw, side.power_kw)
            sides.append(replace(side, bid_kw=bid_kw, bid_price=price))
        return sides

    def awarded_only(self, request: OfferRequest) -> list[OfferSlot]:
        """For when no offer could be made. Beyond the baseline's end, load and sun are all that is expected."""
        problem, baseline = request.problem, self.engine.baseline
        known_kw = np.array([baseline.at(at_s) for at_s in problem.outlook.edges_s[:-1].tolist()], dtype=np.float64)
        sun = {name: Trajectory(problem.bounds[name].low_kw, None) for name in problem.pv}
        grid_kw = np.add.reduce(list(problem.net_kw({name: track.power_kw for name, track in sun.items()}).values()))
        baseline_kw = np.where(np.isnan(known_kw), problem.settlement_kw(sun, grid_kw), known_kw)
        return self.slots(request, OfferQuantities(baseline_kw, dict.fromkeys(Direction, np.zeros(len(baseline_kw)))))

    def _frequency_sides(self, request: OfferRequest, quantities: OfferQuantities) -> list[dict[str, ProductOffer]]:
        """For each slot, the offer of each frequency product that has a price."""
        engine, edges_s = self.engine, request.problem.outlook.edges_s
        nothing = np.zeros(len(request.block))
        slots: list[dict[str, ProductOffer]] = [{} for _ in nothing]
        for name, prices in request.product_price.items():
            product = engine.position.frequency_products[name]
            lost_kw = availability.unheld_frequency_kw(engine, name, edges_s)
            standing_kw = engine.offers.capacity_kw(product, edges_s[:-1])
            more_kw = _whole_bids(request, quantities.frequency_capacity_kw.get(name, nothing), standing_kw, lost_kw)
            kept_kw = (engine.book.awarded_kw(product, edges_s) - lost_kw).clip(0.0)
            power_kw = np.where(np.asarray(request.is_open), more_kw + kept_kw, np.maximum(more_kw, kept_kw)).round(6)
            for sides, offered_kw, price in zip(slots, power_kw.tolist(), prices.tolist(), strict=True):
                sides[name] = ProductOffer(offered_kw, price)
        return slots


def with_offer_time_limit(problem: Problem) -> Problem:
    """An offer or a bid curve may take longer to solve than a plan, above all for a large site."""
    return replace(problem, limit_s=problem.limit_s * (15.0 if problem.is_large else 3.0))


def product_prices(engine: Engine, outlook: Outlook) -> dict[str, Array]:
    """The expected capacity price of each frequency product that has one, unless its meter is too late for it."""
    products = engine.position.frequency_products
    names = {name: product_price_name(name) for name, product in products.items() if not why_too_late(engine, product)}
    return {product: outlook[name] for product, name in names.items() if name in outlook.series}


def _whole_bids(request: OfferRequest, power_kw: Array, standing_kw: Array, lost_kw: Array) -> Array:
    """Each block's lowest power, rounded down to the market's steps, and zero below its smallest bid."""
    rules, block, is_open = request.rules.offer, request.block, request.is_open
    assert is_open is not None
    min_kw = np.full(int(block.max()) + 2, np.inf)  # by block + 1, since −1 stands for no block
    np.minimum.at(min_kw, block + 1, power_kw)
    offered_kw = np.where(block >= 0, min_kw[block + 1], 0.0)
    if request.rules.is_binding:  # a closed offer stands, less what can no longer be held of it
        offered_kw = np.where(is_open, offered_kw, standing_kw - lost_kw)
    offered_kw = np.floor(offered_kw / rules.step_kw + 1e-4) * rules.step_kw
    offered_kw = np.where(is_open, offered_kw, np.minimum(offered_kw, standing_kw))
    return np.where(offered_kw >= rules.smallest_bid_kw - 1e-9, offered_kw, 0.0)


def _checked(request: OfferRequest, quantities: object) -> OfferQuantities:
    if not isinstance(quantities, OfferQuantities):
        raise PlanError("the answer is not an offer")
    mfrr_kw = [quantities.power_kw[direction] for direction in Direction]
    arrays = [quantities.baseline_kw, *mfrr_kw, *quantities.frequency_capacity_kw.values()]
    if any(np.shape(array) != request.block.shape or not np.isfinite(array).all() for array in arrays):
        raise PlanError("the offer has values missing")
    return quantities
