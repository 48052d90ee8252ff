"""The energy bids of the next quarter-hour to close, from the measured state. It needs no solver."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, Terms
from controller.domain.offers import OfferSlot, Side
from controller.domain.plan import PlanError, Track
from controller.engine import answers
from controller.engine.engine import Dispatch
from controller.markets.offers import pricing
from controller.markets.offers.bid_request import BidAnswer, BidRequest
from controller.markets.offers.blocks import takes_part
from controller.markets.offers.volume import WorstCases, call_on
from controller.markets.reserves.capability import ANY_KW
from controller.planning.problem import Problem
from controller.series.catalogue import reserve_price_name

_LASTING_ERROR = 0.75  # of a quarter-hour's worst error: the worst mean over the hour before it


@dataclass(frozen=True, slots=True)
class EnergyBidder:
    """Asks for the bids, and puts the answer into the offer."""

    dispatch: Dispatch

    def request(self, now_s: float) -> BidRequest | None:
        """None while there is no plan that reaches the quarter-hour."""
        dispatch, desk, plan = self.dispatch, self.dispatch.desk, self.dispatch.plan
        start_s = desk.offers.next_to_close_s(now_s)
        longest = call_on(Direction.UP, start_s, ANY_KW, desk.rules)
        if plan is None or plan.slot_at(now_s) is None or not desk.baseline.covers(longest, now_s):
            return None
        problem = dispatch.problem(now_s, is_aside=True)
        starts_s = problem.outlook.edges_s[:-1]
        duties = desk.duties(problem.outlook.edges_s, holds_offers=False)
        problem = replace(problem, duties=replace(duties, bid_error_kw=problem.duties.bid_error_kw))
        in_plan = (plan.edges_s.searchsorted(starts_s, side="right") - 1).clip(0, len(plan.grid_kw) - 1)
        baseline_kw = desk.baseline.as_if_pinned(longest, now_s).at(start_s)
        assert baseline_kw is not None
        return BidRequest(
            problem=problem,
            rules=desk.rules,
            slot=(start_s - slot_of(now_s)) // SLOT_S,
            baseline_kw=baseline_kw,
            planned_kw=plan.judged_kw[in_plan],
            tracks={
                n: Track(t.power_kw[in_plan], None if t.level is None else t.level[in_plan])
                for n, t in plan.tracks.items()
            },
            calls={
                way: replace(longest, direction=way, power_kw=self._most_kw(way, start_s, now_s)) for way in Direction
            },
            cases=self._worst_cases(problem, longest, now_s),
            doubts_closed=self._doubts_closed(now_s),
        )

    def _doubts_closed(self, now_s: float) -> bool:
        dispatch, desk = self.dispatch, self.dispatch.desk
        orders = (replace(order.terms, power_kw=order.power_kw) for order in desk.book.in_force("order", now_s))
        is_beyond_bids = any(not desk.bids.cover(terms, now_s) for terms in orders)
        return is_beyond_bids or not desk.rules.is_binding or dispatch.has_lost_a_device

    def _most_kw(self, direction: Direction, start_s: int, now_s: float) -> float:
        """Where the site would rather not sell, an award still obliges a bid."""
        dispatch, desk = self.dispatch, self.dispatch.desk
        if not dispatch.can_prove:
            return 0.0
        holds_back = desk.why_paused(now_s) or dispatch.plan_fault
        if takes_part(desk.rules.offer, dispatch.site.site.timezone, start_s) and not holds_back:
            return ANY_KW
        awarded_kw = desk.book.awarded_kw(direction, np.array([start_s, start_s + SLOT_S], dtype=np.float64))[0]
        return float(awarded_kw) - desk.bids.called_kw(direction, start_s)

    def _worst_cases(self, problem: Problem, call: Terms, now_s: float) -> WorstCases:
        dispatch, desk = self.dispatch, self.dispatch.desk
        # Plans hold a bid until its quarter-hour is over, and by then they have set the baselines up to here.
        until_s = call.last_s + call.end_s - slot_of(now_s) - SLOT_S
        outlook = problem.outlook.head(int(problem.outlook.edges_s.searchsorted(until_s)))
        spread = dispatch.forecasts.spread(outlook, dispatch.witness.latest_kw, for_bids=True)
        situation = replace(
            answers.situation(dispatch, call, now_s),
            outlook=outlook,
            load_kw={},  # the forecast has taken in what is measured now
            orders=desk.book.in_force("order", now_s),
            strays=problem.strays | problem.unsure(call.last_s),
        )
        closed = {way: self._calls_on_closed(way, now_s) for way in Direction}
        starts_s = outlook.edges_s[:-1]
        share = np.where(starts_s < call.start_s, _LASTING_ERROR, 1.0) * (starts_s < call.last_s)
        error_kw = {Direction.UP: share * spread.above_kw, Direction.DOWN: share * spread.below_kw}
        return WorstCases(situation, closed, error_kw, self._inherited_baselines(call, now_s))

    def _inherited_baselines(self, call: Terms, now_s: float) -> Sequence[Mapping[int, float]]:
        """Calls in a row share the first one's rectangle, so each closed bid could bring another baseline."""
        baseline, found = self.dispatch.desk.baseline, []
        for first_s in (
            range(slot_of(now_s) + SLOT_S, int(call.start_s), SLOT_S) if baseline.method == "rectangle" else ()
        ):
            found.append(baseline.as_if_pinned(replace(call, start_s=first_s), now_s).since(now_s))
        return found

    def _calls_on_closed(self, direction: Direction, now_s: float) -> list[Commitment]:
        desk = self.dispatch.desk
        starts_s = np.arange(slot_of(now_s), desk.offers.next_to_close_s(now_s), SLOT_S, dtype=np.float64)
        powers_kw = desk.bids.uncalled_kw(direction, starts_s, now_s)
        calls = (
            replace(call_on(direction, start_s, power_kw, desk.rules), end_s=start_s + SLOT_S)
            for start_s, power_kw in zip(starts_s.tolist(), powers_kw.tolist(), strict=True)
        )
        return [Commitment(call, now_s, "accepted", call.power_kw) for call in calls if call.power_kw > 0]

    def take(self, request: BidRequest, answer: object, now_s: float, *, may_grow: bool) -> list[OfferSlot]:
        """Puts the answer into the standing offer, unless it is too late. Returns what changed. Raises PlanError."""
        checked, desk = _checked(answer), self.dispatch.desk
        desk.offers.lost_kw = dict(checked.lost_kw)
        if not self.dispatch.can_prove:
            closed_s = (start_s for start_s in desk.offers.slots if not desk.offers.can_change(start_s, now_s))
            desk.offers.lost_kw = {(start_s, way): math.inf for start_s in closed_s for way in Direction}
        if not may_grow:
            checked = replace(
                checked, power_kw={way: self._within_standing(request, way, checked) for way in Direction}
            )
        is_in_time = desk.offers.can_change(request.start_s, now_s)
        return desk.take_offers([self._renewed(request, checked)] if is_in_time else [], now_s)

    def _within_standing(self, request: BidRequest, direction: Direction, answer: BidAnswer) -> float:
        desk = self.dispatch.desk
        standing = desk.offers.slots.get(request.start_s)
        standing_kw = standing.side(direction).callable_kw if standing else 0.0
        uncalled_kw = max(standing_kw - desk.bids.called_kw(direction, request.start_s), 0.0)
        return min(answer.power_kw[direction], uncalled_kw)

    def _renewed(self, request: BidRequest, answer: BidAnswer) -> OfferSlot:
        problem, site = request.problem, self.dispatch.site
        standing, sides = self.dispatch.desk.offers.slots.get(request.start_s), []
        baseline_kw = np.full(len(problem.outlook), request.baseline_kw)
        for way in Direction:
            power_kw = answer.power_kw[way]
            costs = pricing.estimated_costs(problem, way, baseline_kw, np.full(len(baseline_kw), power_kw))
            if way in answer.cost:
                costs[request.slot] = answer.cost[way]
            costs = costs.clip(0.0) + pricing.scarcity(problem, request.tracks, way)
            price = float(pricing.bid_prices(site, problem, way, costs)[request.slot])
            side = standing.side(way) if standing else self._without_capacity(request, way)
            # What has been called of an award already stays part of the bid that it obliges.
            called_kw = self.dispatch.desk.bids.called_kw(way, request.start_s)
            sides.append(replace(side, bid_kw=round(power_kw + called_kw, 6), bid_price=price))
        return OfferSlot(request.start_s, request.baseline_kw, sides[0], sides[1], standing.lots if standing else {})

    def _without_capacity(self, request: BidRequest, direction: Direction) -> Side:
        expected = request.problem.outlook.series.get(reserve_price_name(direction.value, "energy_price"))
        return Side(energy_price=None if expected is None else float(expected[request.slot]))


def _checked(answer: object) -> BidAnswer:
    if not isinstance(answer, BidAnswer) or answer.power_kw.keys() != set(Direction):
        raise PlanError("the answer is not a pair of bids")
    if not np.isfinite([*answer.power_kw.values(), *answer.lost_kw.values(), *answer.cost.values()]).all():
        raise PlanError("the bids have values missing")
    return answer
