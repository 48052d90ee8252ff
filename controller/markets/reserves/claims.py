"""What earlier promises claim of the devices, when a new order is assessed."""

import math
from dataclasses import replace

from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, ReserveRequest
from controller.markets.reserves.position import ReservePosition

_PREPARED_BY_S = 75 * 60  # before an order


def claims_before(position: ReservePosition, request: ReserveRequest, now_s: float) -> list[Commitment]:
    """What a new order must leave room for: other orders, and calls on the awards just before and after it."""
    claims = position.book.in_force("order", now_s, but=request.id if request.kind == "order" else None)
    if position.bids.cover(request, now_s):
        return claims  # the bid has left room for the awards already
    awards = [a for a in position.book.in_force("award", now_s) if a.request.direction is request.direction]
    overlaps_an_award = any(a.request.start_s < request.end_s and a.request.end_s > request.start_s for a in awards)
    if request.kind == "award" or overlaps_an_award:
        return claims  # it is a call on the award itself
    free_s = slot_of(max(request.last_s, now_s + position.baseline.gate_s)) + 2 * SLOT_S
    last_end_s = max((a.request.end_s for a in awards if a.request.end_s <= request.start_s), default=now_s)
    # Before the order, it is the awards' last hours of calls that leave the least time to recover.
    last_hours_s = max(last_end_s - position.rules.endurance_h * HOUR_S, now_s)
    for award in awards:
        from_s = last_hours_s if award.request.end_s <= request.start_s else now_s
        if call := first_call(position, award.request, from_s, free_s):
            alike = (c for c in claims if c.request.direction is call.direction)
            called_kw = sum(c.power_kw for c in alike if c.request.share_at(call.start_s))
            claims.append(replace(award, request=call, power_kw=max(award.power_kw - called_kw, 0.0)))
    return claims


def preparing_slots(position: ReservePosition, order: ReserveRequest, now_s: float) -> frozenset[int]:
    """The slots in which a plan is free to fill the batteries for an order, or to empty them.

    They lie after every order that would need the opposite and every award, which may be called to its end.
    And they lie before any half-hour that sets a rectangle.
    """
    orders = [c.request for c in position.book.in_force("order", now_s) if c.request.direction is not order.direction]
    awards = [c.request for c in position.book.in_force("award", now_s)]
    ends_s = [other.last_s for other in orders if other.first_s < order.last_s]
    ends_s += [award.last_s + position.baseline.gate_s for award in awards if award.first_s < order.last_s]
    from_s = max([position.offers.next_to_close_s(now_s) + SLOT_S, *ends_s])
    starts_s = range(math.ceil(from_s / SLOT_S) * SLOT_S, slot_of(order.first_s - _PREPARED_BY_S), SLOT_S)
    return frozenset(start_s for start_s in starts_s if not position.baseline.is_frozen(start_s, now_s))


def first_call(position: ReservePosition, award: ReserveRequest, now_s: float, until_s: float) -> ReserveRequest | None:
    """The longest call on an award that could come before `until_s`."""
    start_s = max(award.start_s, now_s)
    end_s = min(award.end_s, until_s, start_s + position.rules.endurance_h * HOUR_S)
    call = replace(award, start_s=start_s, end_s=end_s)
    return call if start_s < end_s and position.baseline.covers(call, now_s) else None
