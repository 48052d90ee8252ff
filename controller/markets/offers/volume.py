"""The volume of an energy bid: what could be delivered even if every closed bid before it were called too.

It is found by the same simulation that admits orders, so a call within the bid is one that the site will accept.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from controller.control.merit_order import has_a_trimmer
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.markets.reserves.capability import Situation, deliverable_kw, overshoots
from controller.site.network import ROOT
from controller.site.reserves import MfrrTable


@dataclass(frozen=True, eq=False)
class WorstCases:
    """What may happen between now and the end of a bid."""

    situation: Situation
    """With the orders in force, and the load as it is forecast."""
    closed: Mapping[Direction, Sequence[Commitment]]
    """Calls on all that is left of the closed bids."""
    error_kw: Mapping[Direction, Array]
    """How far load and sun may turn out against each direction, in each step of the situation's outlook."""
    other_baselines: Sequence[Mapping[int, float]] = ()
    """What earlier calls could make of the baseline."""

    def all_called(self, direction: Direction, situation: Situation) -> Situation:
        """With a call on every closed bid of `direction`."""
        return replace(situation, orders=[*situation.orders, *self.closed[direction]])

    def against(self, direction: Direction, until_s: float) -> Situation:
        """With load and devices at their worst for `direction`."""
        known = self.situation
        load = known.network.nodes[ROOT].load
        series = {**known.outlook.series, load: known.outlook[load] - direction.sign * self.error_kw[direction]}
        return replace(
            known,
            states={name: known.assets[name].at_worst(s, direction, until_s) for name, s in known.states.items()},
            outlook=replace(known.outlook, series=series),
        )


def call_on(direction: Direction, start_s: float, power_kw: float, rules: MfrrTable) -> ReserveRequest:
    """The longest order that a bid can bring."""
    end_s = start_s + SLOT_S * (2 if rules.is_direct else 1)
    return ReserveRequest("order", f"bid {start_s:.0f}", 1, direction, power_kw, start_s, end_s, rules.ramp_s)


def sure_kw(
    call: ReserveRequest, cases: WorstCases, rules: MfrrTable, min_kw: float, claims: Sequence[Commitment] = ()
) -> float:
    """The most of `call` that can be bid beside `claims`, in whole steps, or zero if that is less than `min_kw`."""
    step_kw, direction = rules.offer.step_kw, call.direction
    hardest = cases.all_called(direction, cases.against(direction, call.last_s))
    # With nothing smooth to trim them, stepped devices follow the ramps by switching on and off.
    can_trim = has_a_trimmer(hardest.assets[name] for name in hardest.states)
    hardest = replace(hardest, is_bid=not can_trim)
    reach_kw = deliverable_kw(call, replace(hardest, orders=[*hardest.orders, *claims]), step_kw / 2)
    for baseline_kw in cases.other_baselines:
        if reach_kw > 0:
            situation = replace(hardest, baseline_kw=baseline_kw)
            reach_kw = deliverable_kw(replace(call, power_kw=reach_kw), situation, step_kw / 2)
    # Whatever hinders the other direction pushes the meter beyond this one's target. A stepped device may pause
    # against an error, but must land on its steps without one.
    pushed = [
        replace(cases.against(direction.opposite, call.last_s), is_bid=True),
        cases.all_called(direction.opposite, cases.situation),
    ]
    # A step that nothing can trim is bid a little higher, so that errors in both directions share the tolerance.
    for power_kw in (reach_kw, min(reach_kw / (1 - rules.tolerance / 2), call.power_kw)):
        power_kw = whole_steps(power_kw, step_kw)
        if power_kw < min_kw - 1e-9:
            return 0.0
        if not any(overshoots(replace(call, power_kw=power_kw), situation) for situation in pushed):
            return power_kw
    return 0.0


def still_deliverable_kw(calls: Sequence[Commitment], situation: Situation, step_kw: float) -> list[float]:
    """What is left of each closed bid of one direction, after the orders in force and the bids before it."""
    situation = replace(situation, is_bid=True)
    left_kw = []
    for call in calls:
        power_kw = deliverable_kw(call.request, situation, step_kw / 2)
        left_kw.append(power_kw if power_kw == call.power_kw else whole_steps(power_kw, step_kw))
        situation = replace(situation, orders=[*situation.orders, replace(call, power_kw=left_kw[-1])])
    return left_kw


def whole_steps(power_kw: float, step_kw: float) -> float:
    """Rounded down to a multiple of `step_kw`."""
    return round(math.floor(power_kw / step_kw + 1e-6) * step_kw, 6)
