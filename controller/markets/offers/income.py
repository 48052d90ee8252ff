"""What an offer is worth to the site: the income that is expected, less what calls would cost."""

from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.offers.request import OfferRequest
from controller.planning.formulation import SiteModel

_TIERS = 2.0 * 0.75 ** np.arange(6)
"""Without prices: the worth of each sixth of the site's power, in multiples of the highest energy price.

It falls, so that no direction and no hour is given up for a little more in another.
"""


def rate(request: OfferRequest, direction: Direction) -> Array:
    """The income from a kW offered for an hour, in each slot."""
    if not request.rules.has_prices:
        return np.full(len(request.block), _TIERS[0] * request.problem.price)
    return request.capacity_price[direction] + request.rules.activation_ratio * request.energy_price[direction]


def gain(site: SiteModel, request: OfferRequest, direction: Direction, offer: Expr, shares: Mapping[str, Expr]) -> Expr:
    """The worth of `offer`, which has an entry for each slot and is made up of the devices' `shares`."""
    model, problem, hours = site.model, site.problem, site.problem.outlook.hours
    income = (offer * (rate(request, direction) * hours)).total()
    if not request.rules.has_prices:
        slots = offer.rows[np.unique(request.block[offer.rows], return_index=True)[1]]  # the first of each block
        block_h = request.block_sums(hours)[slots]
        width_kw = sum(float((b.high_kw - b.low_kw).max()) for n, b in problem.bounds.items() if n in shares) / 2
        for tier, fall in enumerate(-np.diff(_TIERS), start=1):
            beyond = model.excess(offer[slots] - tier * width_kw / len(_TIERS))
            income -= (beyond * (fall * problem.price * block_h)).total()
        return income

    # A call moves energy on the bill at that slot's price, and its recovery at the usual one.
    called_h = request.rules.activation_ratio * hours
    for name, share in shares.items():
        asset, buy = problem.assets[name], problem.outlook_of(name)["buy"]
        usual = float(np.mean(buy)) if site.blocks[name].spare_kwh else 0.0
        cost = direction.sign * (buy - usual) + 2 * asset.wear_per_kwh + abs(usual) * (1 / asset.round_trip - 1)
        income -= (share * (cost.clip(0.0) * called_h)).total()
    if direction is Direction.UP:  # what goes beyond the site's own use fetches only the selling price
        slots = np.unique(offer.rows)
        tariffs = [problem.outlook_of(name) for name in shares]
        spread = np.max([problem.zeros(), *(tariff["buy"] - tariff["sell"] for tariff in tariffs)], axis=0)
        income -= (model.excess((offer - site.taken)[slots]) * (spread * called_h)[slots]).total()
    return income


def product_rate(request: OfferRequest, product: str) -> Array:
    """The income from a kW of a frequency product for an hour, less the wear and the losses of its mean activation."""
    problem = request.problem
    cost = 0.0
    for name, shares in problem.battery_shares.items():
        asset, usual = problem.assets[name], abs(float(np.mean(problem.outlook_of(name)["buy"])))
        cost += shares.get(product, 0.0) * (asset.wear_per_kwh + usual * (1 / asset.round_trip - 1) / 2)
    return request.product_price[product] - problem.obligations.products[product].rules.activation_ratio * cost
