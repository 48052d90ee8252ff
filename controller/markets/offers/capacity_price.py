"""The price of a capacity bid: what holding it costs the site."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.markets.offers.request import OfferRequest, Quantities

_MIN_PRICE = 0.01  # of the mean buying price: an award always ties the plan, and forces recovery at any price


def priced(request: OfferRequest, offer: Quantities) -> Quantities:
    """The cost of holding, spread over every kW and hour that is on sale."""
    price = _per_kw_h(request, offer.holding_cost or 0.0, _unsold_kwh(request, offer))
    return replace(offer, holding_price=dict.fromkeys(Direction, np.full(len(request.block), price)))


def priced_offer(request: OfferRequest, solve: Callable[[OfferRequest], Quantities]) -> Quantities:
    """In an auction, the hours that do not pay at the expected price are bid too, at what they add to the cost.

    Capacity prices leap in just those hours, since everybody's holding is dear then. Raises PlanError.
    """
    first = priced(request, solve(request))
    if not request.rules.offer.day_ahead_only or first.holding_cost is None:
        return first
    usual_kw = {direction: _usual_kw(request, first.power_kw[direction]) for direction in Direction}
    gaps: Mapping[Direction, Mask] = {
        direction: (request.block >= 0)
        & (first.power_kw[direction] < usual_kw[direction] / 2)
        & _is_in_demand(request, direction)
        for direction in Direction
    }
    if not any(is_gap.any() for is_gap in gaps.values()):
        return first
    second = solve(
        replace(
            request,
            capacity_price={
                direction: request.capacity_price[direction] + request.problem.price * gaps[direction]
                for direction in Direction
            },
            max_kw={
                direction: np.where(gaps[direction], usual_kw[direction], first.power_kw[direction])
                for direction in Direction
            },
        )
    )
    hours = request.problem.outlook.hours
    added_kwh = sum(
        float((second.power_kw[direction] - first.power_kw[direction]) @ (hours * gaps[direction]))
        for direction in Direction
    )
    added_price = _per_kw_h(request, (second.holding_cost or 0.0) - first.holding_cost, added_kwh)
    prices = {
        direction: np.maximum(first.holding_price[direction], added_price * gaps[direction]) for direction in Direction
    }
    return replace(second, holding_price=prices) if added_kwh > 0 else first


def _usual_kw(request: OfferRequest, power_kw: Array) -> float:
    offered_kw = power_kw[(request.block >= 0) & (power_kw > 0)]
    return float(np.median(offered_kw)) if len(offered_kw) else 0.0


def _is_in_demand(request: OfferRequest, direction: Direction) -> bool:
    return float(request.capacity_price[direction].mean()) >= _min_price(request) / 2


def _unsold_kwh(request: OfferRequest, offer: Quantities) -> float:
    problem = request.problem
    unsold_kw = [
        (offer.power_kw[direction] - problem.obligations.held_kw[direction]).clip(0.0) for direction in Direction
    ]
    return float(
        np.add.reduce([*unsold_kw, *offer.frequency_capacity_kw.values()])
        @ (problem.outlook.hours * (request.block >= 0))
    )


def _per_kw_h(request: OfferRequest, cost: float, kwh: float) -> float:
    return round(max(cost / kwh if kwh > 1e-6 else 0.0, _min_price(request)), 5)


def _min_price(request: OfferRequest) -> float:
    return _MIN_PRICE * float(np.abs(request.problem.outlook["buy"]).mean())
