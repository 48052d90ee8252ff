"""A charger's part of the MIP: each session's energy within its stay, and more for a car that is still taking it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.assets.ev.order import preferred_slots
from controller.assets.ev.power import PowerRange
from controller.assets.operation import Block, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.series.outlook import Outlook
from controller.site.charger import ChargingSession

TOP_UP_WITHIN_S = 1.5 * HOUR_S
# Preferences, per kWh and in multiples of the highest price.
_TOP_UP_WORTH, _TOP_UP_WORTH_PER_H = 2.9, -1.2
"""Above any price for as long as a top-up may wait, and below the worth of keeping a baseline."""
_NEXT_BEST = 1e-5
_ABOVE_LEAST_CURRENT = 2e-3
_ANOTHER_START = 2.5e-3
_BEYOND_THE_NEED = 1.5
_MISSED_WORTH = 6.0
"""What a kWh that a car leaves without is taken to cost, in multiples of the day's spread of prices."""
_MIN_SPREAD = 0.25  # of the highest price, so that a flat tariff still prefers early


class Demand(NamedTuple):
    """What one session asks of a horizon."""

    share: Array
    """How much of each slot the car is there."""
    due_kwh: float
    """Within the horizon. Negative where it could all be charged after it, with time to spare."""
    is_present: bool = False
    is_optional: bool = False
    """A top-up: the car has what it was owed, and may take more."""
    chance_gone: Array | None = None
    """Where nobody has named the departure: the chance that the car has left by each slot."""


def share_of(session: ChargingSession, outlook: Outlook) -> Array:
    """How much of each slot lies within the session."""
    edges_s = outlook.edges_s
    within_s = np.minimum(np.maximum(edges_s, session.arrive_s), session.leave_s)
    share: Array = (within_s[1:] - within_s[:-1]) / (edges_s[1:] - edges_s[:-1])
    return share


def formulate_demands(
    model: Model, demands: Sequence[Demand], own: PowerRange, around: Surroundings, *, is_charging: bool
) -> list[Block]:
    """One block for each demand. `is_charging` is whether the car that is here takes power now."""
    return [
        _top_up(model, demand, own, around.outlook)
        if demand.is_optional
        else _session(model, demand, own, around, is_charging and demand.is_present)
        for demand in demands
    ]


def _top_up(model: Model, demand: Demand, own: PowerRange, outlook: Outlook) -> Block:
    """The car may stop at any moment, so it has no energy to spare for calls."""
    slots = np.flatnonzero(demand.share)
    hours = outlook.hours[slots]
    power = model.variables(len(slots), high=own.max_kw * demand.share[slots])
    model.require((power * hours).total() <= demand.due_kwh)
    model.discourage(power * (-(_TOP_UP_WORTH + _TOP_UP_WORTH_PER_H * (np.cumsum(hours) - hours)) * hours))
    return Block(power.gathered(slots, len(outlook)))


def _session(model: Model, demand: Demand, own: PowerRange, around: Surroundings, is_charging: bool) -> Block:
    outlook, share, due_kwh = around.outlook, demand.share, demand.due_kwh
    slots = np.flatnonzero(share)
    hours, high_kw = outlook.hours[slots], own.max_kw * share[slots]
    room_kwh = max(due_kwh, 0.0)
    if demand.chance_gone is None:
        # A low current leaves room in both directions, so it is preferred where it adds no start.
        tie_breaks, gentle_kw = _tie_breaks(demand, own, around, is_charging)
        base = model.variables(len(slots), high=gentle_kw * share[slots])
        extra = model.variables(len(slots), high=high_kw - gentle_kw * share[slots])
        power = base + extra
        model.discourage(power * (tie_breaks * hours) + extra * (_ABOVE_LEAST_CURRENT * hours))
    else:
        power = model.variables(len(slots), high=high_kw)
        risks = _missed_worth(own, around) * demand.chance_gone[slots] + _NEXT_BEST * np.arange(len(slots))
        model.discourage(power * (risks * hours))

    # The least current cannot always hit the target, so one slot's worth may go beyond it.
    missing, beyond = model.variables(1), model.variables(1, high=own.min_slot_kwh)
    model.require(((power * hours).total() + missing - beyond).equals(room_kwh))
    model.penalise(missing, Penalty.COMFORT)
    model.discourage(beyond * _BEYOND_THE_NEED)
    if slots[0] == 0 and len(slots) > 1:
        # Later slots are relaxed, and would take a remainder that a real slot at the least current overshoots.
        step_kwh = np.array([own.min_slot_kwh])
        max_kwh = np.array([high_kw[1:] @ hours[1:]])
        if room_kwh < high_kw[0] * hours[0] + step_kwh[0] <= max_kwh[0]:
            model.off_or_between((power * hours)[1:].total(), step_kwh, max_kwh)

    def spare_kwh(direction: Direction) -> Expr:
        still_planned = (power * hours)[::-1]
        later_kwh = (model.running_sum(still_planned) - still_planned)[::-1]
        if direction is Direction.DOWN:  # what is charged now need not be charged later
            return later_kwh.gathered(slots, len(outlook))
        later_max_kwh: Array = np.cumsum((high_kw * hours)[::-1])[::-1] - high_kw * hours
        # A car that stays beyond the horizon may also make up for calls after it.
        afterwards_kwh = max(-due_kwh, 0.0) if share[-1] == 1 else 0.0
        return (-later_kwh + later_max_kwh + afterwards_kwh).gathered(slots, len(outlook))

    return Block(power.gathered(slots, len(outlook)), None, spare_kwh)


def _tie_breaks(demand: Demand, own: PowerRange, around: Surroundings, is_charging: bool) -> tuple[Array, float]:
    """For each slot of the session, a cost that is too small to outweigh a real difference in price.

    Also the lowest power that fills whole slots. A remainder below the least current would need another start.
    """
    slots = np.flatnonzero(demand.share)
    prices, max_kw = _prices(own, around)
    hours = (demand.share * around.outlook.hours)[slots]
    room_kwh = max_kw[slots] * hours
    full, marginal = preferred_slots(prices[slots], room_kwh, demand.due_kwh, is_charging=is_charging)
    preferred = [*full, *marginal]
    costs = _ANOTHER_START + _NEXT_BEST * (len(preferred) + np.arange(len(slots), dtype=np.float64))
    costs[preferred] = _NEXT_BEST * np.arange(len(preferred))
    left_kwh, spans_h = demand.due_kwh - float(room_kwh[full].sum()), np.cumsum(hours[marginal])
    longest_h = spans_h[spans_h * own.min_kw <= left_kwh].max(initial=0.0)
    if not longest_h or longest_h == spans_h[-1]:  # where every slot is in use, the rest is charged early
        return costs, own.min_kw
    return costs, min(left_kwh / longest_h, own.max_kw)


def _prices(own: PowerRange, around: Surroundings) -> tuple[Array, Array]:
    """What the car's first kWh costs in each slot, and the power that it can take at that price."""
    is_sunny = around.surplus_kw >= own.min_kw
    prices = np.where(is_sunny, around.outlook["sell"], around.outlook["buy"])
    return prices, np.where(is_sunny, np.minimum(around.surplus_kw, own.max_kw), own.max_kw)


def _missed_worth(own: PowerRange, around: Surroundings) -> float:
    """In multiples of the highest price. Going by the spread, a fixed tariff on top changes no decision."""
    outlook = around.outlook
    prices = _prices(own, around)[0][outlook.edges_s[:-1] < outlook.edges_s[0] + DAY_S]
    highest = max(float(np.abs([outlook["buy"], outlook["sell"]]).max()), 1e-3)
    return _MISSED_WORTH * max(float(np.ptp(prices)) / highest, _MIN_SPREAD)
