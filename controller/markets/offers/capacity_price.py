"""The price of a capacity bid: what holding it costs the site."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.domain.commitments import Direction
from controller.markets.offers.request import OfferQuantities, OfferRequest

_MIN_PRICE = 0.01  # of the mean buying price: an award always constrains the plan, and forces recovery at any price


def priced(request: OfferRequest, offer: OfferQuantities) -> OfferQuantities:
    """The cost of holding, spread over every kW and hour that is on sale."""
    held_kw, hours = request.problem.obligations.held_kw, request.problem.outlook.hours
    unsold_kw = [(offer.power_kw[direction] - held_kw[direction]).clip(0.0) for direction in Direction]
    on_sale_kw = np.add.reduce([*unsold_kw, *offer.frequency_capacity_kw.values()])
    price = _per_kw_h(request, offer.holding_cost or 0.0, float(on_sale_kw @ (hours * request.in_block)))
    return replace(offer, holding_price=dict.fromkeys(Direction, np.full(len(request.block), price)))


def priced_offer(request: OfferRequest, solve: Callable[[OfferRequest], OfferQuantities]) -> OfferQuantities:
    """In an auction, the hours that do not pay at the expected price are bid too, at what they add to the cost.

    Capacity prices spike in just those hours, since holding is costly for everybody then. Raises PlanError.
    """
    first = priced(request, solve(request))
    if not request.rules.offer.day_ahead_only or first.holding_cost is None:
        return first
    gaps, raised_price, max_kw = {}, {}, {}
    for direction in Direction:
        power_kw, price = first.power_kw[direction], request.capacity_price[direction]
        offered_kw = power_kw[request.in_block & (power_kw > 0)]
        usual_kw = float(np.median(offered_kw)) if len(offered_kw) else 0.0
        is_in_demand = float(price.mean()) >= _min_price(request) / 2
        gaps[direction] = request.in_block & (power_kw < usual_kw / 2) & is_in_demand
        raised_price[direction] = price + request.problem.price * gaps[direction]
        max_kw[direction] = np.where(gaps[direction], usual_kw, power_kw)
    if not any(is_gap.any() for is_gap in gaps.values()):
        return first
    second = solve(replace(request, capacity_price=raised_price, max_kw=max_kw))
    hours = request.problem.outlook.hours
    added_kwh = sum(float((second.power_kw[side] - first.power_kw[side]) @ (hours * gaps[side])) for side in Direction)
    added_price = _per_kw_h(request, (second.holding_cost or 0.0) - first.holding_cost, added_kwh)
    prices = {side: np.maximum(first.holding_price[side], added_price * gaps[side]) for side in Direction}
    return replace(second, holding_price=prices) if added_kwh > 0 else first


def _per_kw_h(request: OfferRequest, cost: float, kwh: float) -> float:
    return round(max(cost / kwh if kwh > 1e-6 else 0.0, _min_price(request)), 5)


def _min_price(request: OfferRequest) -> float:
    return _MIN_PRICE * float(np.abs(request.problem.outlook["buy"]).mean())
