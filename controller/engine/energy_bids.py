"""The energy bids of the next quarter-hour to close, from the measured state. It needs no solver."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.offers import OfferSlot, ProductOffer
from controller.domain.plan import PlanError, Trajectory
from controller.engine import answers
from controller.engine.engine import Engine
from controller.engine.late_meters import why_no_mfrr
from controller.markets.offers import pricing
from controller.markets.offers.bid_request import EnergyBidAnswer, EnergyBidRequest
from controller.markets.offers.blocks import takes_part
from controller.markets.offers.volume import WorstCases, call_on
from controller.markets.reserves.book import accepted
from controller.markets.reserves.capability import ANY_KW
from controller.markets.reserves.slot_obligations import obligations_of
from controller.planning.problem import Problem
from controller.series.catalogue import reserve_price_name

# The forecast's worst mean error over an hour, as a share of its worst error in one quarter-hour.
_LASTING_ERROR = 0.75


@dataclass(frozen=True, slots=True)
class EnergyBidder:
    """Asks for the bids, and puts the answer into the offer."""

    engine: Engine

    def request(self, now_s: float) -> EnergyBidRequest | None:
        """What the solver is asked. None while there is no plan that reaches the quarter-hour."""
        engine, plan, rules = self.engine, self.engine.plan, self.engine.site.mfrr
        start_s = engine.offers.next_to_close_s(now_s)
        longest = call_on(Direction.UP, start_s, ANY_KW, rules)
        if plan is None or plan.slot_at(now_s) is None or not engine.baseline.covers(longest, now_s):
            return None
        problem = engine.problem(now_s, is_hypothetical=True)
        starts_s = problem.outlook.edges_s[:-1]
        obligations = obligations_of(engine.position, problem.outlook.edges_s, holds_offers=False)
        problem = replace(problem, obligations=replace(obligations, bid_error_kw=problem.obligations.bid_error_kw))
        in_plan = (plan.edges_s.searchsorted(starts_s, side="right") - 1).clip(0, len(plan.grid_kw) - 1)
        baseline_kw = engine.baseline.as_if_pinned(longest, now_s).at(start_s)
        assert baseline_kw is not None
        return EnergyBidRequest(
            problem=problem,
            rules=rules,
            slot=(start_s - slot_of(now_s)) // SLOT_S,
            baseline_kw=baseline_kw,
            planned_kw=plan.settlement_kw[in_plan],
            tracks={
                n: Trajectory(t.power_kw[in_plan], None if t.level is None else t.level[in_plan])
                for n, t in plan.tracks.items()
            },
            calls={
                direction: replace(longest, direction=direction, power_kw=self._max_kw(direction, start_s, now_s))
                for direction in Direction
            },
            cases=self._worst_cases(problem, longest, now_s),
            rechecks_closed_bids=self._may_have_lost_closed_bids(now_s),
        )

    def _may_have_lost_closed_bids(self, now_s: float) -> bool:
        position = self.engine.position
        orders = self.engine.book.in_force("order", now_s)
        is_beyond_bids = any(not position.bids.cover(order.as_granted, now_s) for order in orders)
        return is_beyond_bids or not position.rules.is_binding or self.engine.has_lost_a_device

    def _max_kw(self, direction: Direction, start_s: int, now_s: float) -> float:
        """The most that may be bid. Where the site would rather not sell, an award still obliges a bid."""
        engine, position = self.engine, self.engine.position
        if not engine.can_measure_delivery:
            return 0.0
        holds_back = position.why_paused(now_s) or engine.plan_fault or why_no_mfrr(engine)
        if takes_part(position.rules.offer, engine.site.site.timezone, start_s) and not holds_back:
            return ANY_KW
        return position.bids.awarded_kw(direction, start_s) - position.bids.called_kw(direction, start_s)

    def _worst_cases(self, problem: Problem, call: ReserveRequest, now_s: float) -> WorstCases:
        engine = self.engine
        # Plans hold a bid until its quarter-hour is over, and by then they have set the baselines up to here.
        until_s = call.last_s + call.end_s - slot_of(now_s) - SLOT_S
        outlook = problem.outlook.head(int(problem.outlook.edges_s.searchsorted(until_s)))
        spread = engine.expectations.spread(outlook, for_bids=True)
        situation = replace(
            answers.situation(engine, call, now_s),
            states=engine.states,  # each direction has its own worst case
            outlook=outlook,
            load_kw={},  # the forecast has taken in what is measured now
            orders=engine.book.in_force("order", now_s),
            non_responding=problem.non_responding | problem.unreliable_devices(call.last_s),
        )
        closed = {direction: self._calls_on_closed(direction, now_s) for direction in Direction}
        starts_s = outlook.edges_s[:-1]
        share = np.where(starts_s < call.start_s, _LASTING_ERROR, 1.0) * (starts_s < call.last_s)
        error_kw = {direction: share * kw for direction, kw in spread.against().items()}
        return WorstCases(situation, closed, error_kw, self._inherited_baselines(call, now_s))

    def _inherited_baselines(self, call: ReserveRequest, now_s: float) -> Sequence[Mapping[int, float]]:
        """Calls in a row share the first one's rectangle, so each closed bid could bring another baseline."""
        baseline = self.engine.baseline
        if baseline.method != "rectangle":
            return []
        starts_s = range(slot_of(now_s) + SLOT_S, int(call.start_s), SLOT_S)
        return [baseline.as_if_pinned(replace(call, start_s=start_s), now_s).since(now_s) for start_s in starts_s]

    def _calls_on_closed(self, direction: Direction, now_s: float) -> list[Commitment]:
        position = self.engine.position
        starts_s = np.arange(slot_of(now_s), self.engine.offers.next_to_close_s(now_s), SLOT_S, dtype=np.float64)
        powers_kw = position.bids.uncalled_kw(direction, starts_s, now_s)
        calls = (
            replace(call_on(direction, start_s, power_kw, position.rules), end_s=start_s + SLOT_S)
            for start_s, power_kw in zip(starts_s.tolist(), powers_kw.tolist(), strict=True)
        )
        return [accepted(call, now_s) for call in calls if call.power_kw > 0]

    def take(self, request: EnergyBidRequest, answer: object, now_s: float, *, may_grow: bool) -> list[OfferSlot]:
        """Puts the answer into the standing offer, unless it is too late. Returns what changed. Raises PlanError."""
        offers = self.engine.offers
        checked = _checked(answer)
        if self.engine.can_measure_delivery:
            offers.lost_kw = dict(checked.lost_kw)
        else:
            closed_s = [start_s for start_s in offers.slots if not offers.can_change(start_s, now_s)]
            offers.lost_kw = {(start_s, direction): math.inf for start_s in closed_s for direction in Direction}
        if not may_grow:
            power_kw = {direction: self._within_standing(request, direction, checked) for direction in Direction}
            checked = replace(checked, power_kw=power_kw)
        is_in_time = offers.can_change(request.start_s, now_s)
        return self.engine.position.take_offers([self._renewed(request, checked)] if is_in_time else [], now_s)

    def _within_standing(self, request: EnergyBidRequest, direction: Direction, answer: EnergyBidAnswer) -> float:
        standing = self.engine.offers.slots.get(request.start_s)
        standing_kw = standing.side(direction).callable_kw if standing else 0.0
        uncalled_kw = max(standing_kw - self.engine.position.bids.called_kw(direction, request.start_s), 0.0)
        return min(answer.power_kw[direction], uncalled_kw)

    def _renewed(self, request: EnergyBidRequest, answer: EnergyBidAnswer) -> OfferSlot:
        problem, site = request.problem, self.engine.site
        standing = self.engine.offers.slots.get(request.start_s)
        sides = []
        baseline_kw = np.full(len(problem.outlook), request.baseline_kw)
        for direction in Direction:
            power_kw = answer.power_kw[direction]
            costs = pricing.estimated_costs(problem, direction, baseline_kw, np.full(len(baseline_kw), power_kw))
            if direction in answer.cost:
                costs[request.slot] = answer.cost[direction]
            costs = costs.clip(0.0) + pricing.scarcity(problem, request.tracks, direction)
            price = float(pricing.bid_prices(site, problem, direction, costs)[request.slot])
            side = standing.side(direction) if standing else self._without_capacity(request, direction)
            # What has been called of an award already stays part of the bid that it obliges.
            called_kw = self.engine.position.bids.called_kw(direction, request.start_s)
            sides.append(replace(side, bid_kw=round(power_kw + called_kw, 6), bid_price=price))
        up, down = sides
        return OfferSlot(request.start_s, request.baseline_kw, up, down, standing.products if standing else {})

    def _without_capacity(self, request: EnergyBidRequest, direction: Direction) -> ProductOffer:
        expected = request.problem.outlook.series.get(reserve_price_name(direction.value, "energy_price"))
        return ProductOffer(energy_price=None if expected is None else float(expected[request.slot]))


def _checked(answer: object) -> EnergyBidAnswer:
    if not isinstance(answer, EnergyBidAnswer) or answer.power_kw.keys() != set(Direction):
        raise PlanError("the answer is not a pair of bids")
    if not np.isfinite([*answer.power_kw.values(), *answer.lost_kw.values(), *answer.cost.values()]).all():
        raise PlanError("the bids have values missing")
    return answer
