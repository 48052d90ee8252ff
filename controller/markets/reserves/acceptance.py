"""The rules for answering an order or an award that need no look at the devices."""

import math

import numpy as np

from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.domain.commitments import MFRR, Commitment, ReserveRequest
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.book import accepted, asks_no_more, refusal_by_time, rejected
from controller.markets.reserves.position import ReservePosition
from drivers.common.tomlfile import suggest

AWARD_AHEAD_S = 7 * DAY_S
_MIN_KW = 0.05  # less than this is not granted in part


def answer_by_rules(position: ReservePosition, request: ReserveRequest, now_s: float) -> Commitment | None:
    """The answer, where it does not depend on what the devices can do."""
    replaced = position.book.replaced_by(request)
    if refusal := refusal_by_time(request, replaced, now_s):
        return rejected(request, now_s, refusal)
    if asks_no_more(request, replaced, now_s):
        return accepted(request, now_s)
    if request.kind == "award" and request.end_s > now_s + AWARD_AHEAD_S:
        return rejected(request, now_s, f"it ends more than {AWARD_AHEAD_S // DAY_S} days from now")
    if request.kind == "order" and not position.baseline.covers(request, now_s):
        return rejected(request, now_s, "it reaches beyond the published baseline, which spans 24 hours")
    if refusal := _refusal_of_product(position, request) or _refusal_by_pause(position, request, now_s):
        return rejected(request, now_s, refusal)
    if request.kind == "award" and position.is_held_already(request, now_s):
        return accepted(request, now_s)
    return None


def _refusal_of_product(position: ReservePosition, request: ReserveRequest) -> str | None:
    families = {product.family for product in position.products}
    if request.product not in families:
        return f"this site does not serve the product {request.product!r}; {suggest(request.product, families)}"
    products = position.products_for(request)
    if not products:
        return f"{request.product} has no direction {request.direction.value}"
    refusal = products[0].refusal
    return f"this site cannot give {request.product}: {refusal}" if refusal else None


def _refusal_by_pause(position: ReservePosition, request: ReserveRequest, now_s: float) -> str | None:
    """A pause keeps what is promised: awards, and binding offers that it is too late to withdraw."""
    if (why := position.why_paused(now_s)) is None:
        return None
    if request.kind == "award":
        is_closed = position.rules.is_binding and not position.offers.is_open(slot_of(request.end_s - 1e-3), now_s)
        return None if is_closed and position.is_within_offer(request, now_s) else why
    covered_kw = _covered_kw(position, request, now_s)
    if covered_kw >= request.power_kw - 1e-6:
        return None
    return f"{why}, and " + (f"only {covered_kw:g} kW is promised" if covered_kw else "no award covers this order")


def _covered_kw(position: ReservePosition, order: ReserveRequest, now_s: float) -> float:
    """The least, over the order's time, that other orders leave of the awards and of the closed binding offers."""
    book, offers, direction = position.book, position.offers, order.direction
    start_s = max(order.start_s, now_s)
    others = [c for c in book.in_force("order", now_s, but=order.id) if c.request.direction is direction]
    corners_s = [s for c in (*others, *book.in_force("award", now_s)) for s in (c.request.start_s, c.request.end_s)]
    corners_s += range(slot_of(start_s), slot_of(order.end_s) + 1, SLOT_S)
    edges_s = np.array([start_s, *sorted({s for s in corners_s if start_s < s < order.end_s}), order.end_s])
    starts_s = edges_s[:-1]
    left_kw = book.awarded_kw(MFRR_PRODUCTS[direction], edges_s)
    if position.rules.is_binding:
        is_closed = np.array([not offers.is_open(slot_of(at_s), now_s) for at_s in starts_s.tolist()])
        left_kw = np.maximum(left_kw, offers.callable_kw(direction, starts_s) * is_closed)
    for other in others:
        left_kw = left_kw - other.power_kw * ((other.request.start_s <= starts_s) & (starts_s < other.request.end_s))
    return max(float(left_kw.min()), 0.0)


def granted(request: ReserveRequest, now_s: float, possible_kw: float) -> Commitment:
    """Accepts a request, grants a part of it or rejects it, given the power that is possible."""
    if possible_kw >= request.power_kw - 1e-4:
        return accepted(request, now_s)
    verb = "deliver" if request.kind == "order" else "hold"
    what = request.direction.value if request.product == MFRR else f"of {request.product}"
    within = f"{what} for that time within their limits, comfort and earlier promises"
    if possible_kw < _MIN_KW:
        return rejected(request, now_s, f"the devices cannot {verb} this power {within}")
    power_kw = math.floor(possible_kw * 100 + 1e-3) / 100  # down to 10 W
    reason = f"the devices can {verb} only {power_kw:g} kW {within}"
    if power_kw < request.min_share * request.power_kw:
        return rejected(request, now_s, reason)
    return Commitment(request, now_s, "partial", power_kw, reason)
