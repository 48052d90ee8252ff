"""The energy bids of the next quarter-hour to close, from the measured state. It needs no solver."""

from dataclasses import dataclass, replace

import numpy as np

from controller import answers
from controller.bidding import pricing
from controller.bidding.bid_request import BidAnswer, BidRequest
from controller.bidding.blocks import takes_part
from controller.bidding.volume import WorstCases, call_on
from controller.clock import SLOT_S, slot_of
from controller.dispatch import Dispatch
from controller.planning.plan import PlanError, Track
from controller.planning.problem import Problem
from controller.reserves.capability import ANY_KW
from controller.reserves.commitments import Commitment, Direction, Terms
from controller.reserves.offers import OfferSlot, Side
from controller.series.catalogue import reserve_price_name

_LASTING_ERROR = 0.6  # of a quarter-hour's worst error: the worst mean over the hour before it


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
        problem = replace(problem, duties=desk.duties(problem.outlook.edges_s, holds_offers=False))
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
        outlook = problem.outlook.head(int(problem.outlook.edges_s.searchsorted(call.last_s + SLOT_S)))
        spread = dispatch.forecasts.spread(outlook, dispatch.witness.latest_kw, desk.rules.offer.bid_confidence)
        situation = replace(
            answers.situation(dispatch, call, now_s),
            outlook=outlook,
            load_kw={},  # the forecast has taken in what is measured now
            orders=desk.book.in_force("order", now_s),
            strays=problem.strays | problem.unsure(call.last_s),
        )
        closed = {way: self._calls_on_closed(way, now_s) for way in Direction}
        share = np.where(outlook.edges_s[:-1] < call.start_s, _LASTING_ERROR, 1.0)
        error_kw = {Direction.UP: share * spread.above_kw, Direction.DOWN: share * spread.below_kw}
        return WorstCases(situation, closed, error_kw)

    def _calls_on_closed(self, direction: Direction, now_s: float) -> list[Commitment]:
        desk = self.dispatch.desk
        starts_s = np.arange(slot_of(now_s), desk.offers.next_to_close_s(now_s), SLOT_S, dtype=np.float64)
        powers_kw = desk.bids.uncalled_kw(direction, starts_s, now_s)
        calls = (
            replace(call_on(direction, start_s, power_kw, desk.rules), end_s=start_s + SLOT_S)
            for start_s, power_kw in zip(starts_s.tolist(), powers_kw.tolist(), strict=True)
        )
        return [Commitment(call, now_s, "accepted", call.power_kw) for call in calls if call.power_kw > 0]

    def slots(self, request: BidRequest, answer: object, now_s: float) -> list[OfferSlot]:
        """The closed slots that must be lowered, and then the new bids if their gate is still open.

        Raises PlanError.
        """
        checked, offers = _checked(answer), self.dispatch.desk.offers
        closed = (slot for start_s, slot in offers.slots.items() if start_s < request.start_s)
        lowered = [new for slot in closed if (new := self._lowered(slot, checked)) != slot]
        return [*lowered, self._renewed(request, checked)] if offers.is_open(request.start_s, now_s) else lowered

    def _lowered(self, slot: OfferSlot, answer: BidAnswer) -> OfferSlot:
        sides = []
        for way in Direction:
            side = slot.side(way)
            lost_kw = answer.lost_kw.get((slot.start_s, way), 0.0) if self.dispatch.can_prove else side.callable_kw
            sides.append(replace(side, bid_kw=round(max(side.callable_kw - lost_kw, 0.0), 6)) if lost_kw else side)
        return replace(slot, up=sides[0], down=sides[1])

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
