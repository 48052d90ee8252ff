"""The rules for answering an order or an award that need no look at the devices."""

import math

from controller.domain.clock import DAY_S, slot_of
from controller.domain.commitments import MFRR, Commitment, ReserveRequest
from controller.domain.products import products_in
from controller.markets.reserves.book import asks_no_more, refusal_by_time, rejected
from controller.markets.reserves.cover import cover_kw
from controller.markets.reserves.position import ReservePosition
from drivers.common.tomlfile import suggest

AWARD_AHEAD_S = 7 * DAY_S
_MIN_KW = 0.05


def answer_on_sight(position: ReservePosition, request: ReserveRequest, now_s: float) -> Commitment | None:
    """The answer, where it does not depend on what the devices can do."""
    replaced = position.book.replaced_by(request)
    if refusal := refusal_by_time(request, replaced, now_s):
        return rejected(request, now_s, refusal)
    if asks_no_more(request, replaced, now_s):
        return Commitment(request, now_s, "accepted", request.power_kw)
    if request.kind == "award" and request.end_s > now_s + AWARD_AHEAD_S:
        return rejected(request, now_s, f"it ends more than {AWARD_AHEAD_S // DAY_S} days from now")
    if request.kind == "order" and not position.baseline.covers(request, now_s):
        return rejected(request, now_s, "it reaches beyond the published baseline, which spans 24 hours")
    if refusal := _refusal_of_product(position, request) or _refusal_by_pause(position, request, now_s):
        return rejected(request, now_s, refusal)
    if request.kind == "award" and position.is_held_already(request, now_s):
        return Commitment(request, now_s, "accepted", request.power_kw)
    return None


def _refusal_of_product(position: ReservePosition, request: ReserveRequest) -> str | None:
    if request.product not in (families := {product.family for product in position.products.values()}):
        return f"this site does not serve the product {request.product!r}; {suggest(request.product, families)}"
    if not (products := products_in(request, position.products)):
        return f"{request.product} has no direction {request.direction.value}"
    return products[0].refusal and f"this site cannot give {request.product}: {products[0].refusal}"


def _refusal_by_pause(position: ReservePosition, request: ReserveRequest, now_s: float) -> str | None:
    """A pause keeps what is promised: awards, and binding offers that it is too late to withdraw."""
    if (why := position.why_paused(now_s)) is None:
        return None
    if request.kind == "award":
        is_closed = position.rules.is_binding and not position.offers.is_open(slot_of(request.end_s - 1e-3), now_s)
        return None if is_closed and position.is_within_offer(request, now_s) else why
    covered_kw = cover_kw(request, now_s, position.book, position.offers if position.rules.is_binding else None)
    if covered_kw >= request.power_kw - 1e-6:
        return None
    return f"{why}, and " + (f"only {covered_kw:g} kW is promised" if covered_kw else "no award covers this order")


def granted(request: ReserveRequest, now_s: float, possible_kw: float) -> Commitment:
    """The honest answer, given the power that is possible."""
    if possible_kw >= request.power_kw - 1e-4:
        return Commitment(request, now_s, "accepted", request.power_kw)
    verb = "deliver" if request.kind == "order" else "hold"
    what = request.direction.value if request.product == MFRR else f"of {request.product}"
    within = f"{what} for that time within their limits, comfort and earlier promises"
    if possible_kw < _MIN_KW:
        return rejected(request, now_s, f"the devices cannot {verb} this power {within}")
    power_kw = math.floor(possible_kw * 100 + 1e-3) / 100
    reason = f"the devices can {verb} only {power_kw:g} kW {within}"
    if power_kw < request.min_share * request.power_kw:
        return rejected(request, now_s, reason)
    return Commitment(request, now_s, "partial", power_kw, reason)
