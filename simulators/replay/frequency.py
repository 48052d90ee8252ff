"""A BSP for the frequency products: it asks for the site file's awards each day, or takes every bid."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from controller.control.frequency.products import FrequencyProduct, products_of
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.offers import ProductOffer
from controller.domain.products import products_in
from controller.markets.reserves.performance import HalfHour, Score, half_hours, tally
from controller.series.model import Series
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import SimulatedAward
from drivers.common.tomlfile import suggest
from simulators.closed_loop import ClosedLoop
from simulators.replay.auction import AuctionDay, merged
from simulators.replay.knowledge import is_live
from simulators.replay.period import edges_between

FAST_S = 1.0
"""The period of the frequency loop in a replay."""
_Prices = Mapping[str, Series | None]
"""The capacity price of each product in an award."""


def sells_frequency(site: Site) -> bool:
    """Whether the site holds frequency products in a replay, by fixed awards or by its own offers."""
    return bool(site.simulation.awards) or site.reserves.has_product_prices


def offers_frequency(site: Site) -> bool:
    """Whether its own offers decide what it holds of them."""
    return site.reserves.has_product_prices and not site.simulation.awards and site.mfrr.offer.method == "firm"


class FrequencyBsp:
    """Awards a site's frequency products, scores how it follows them, and prices each half-hour."""

    def __init__(self, site: Site) -> None:
        """Raises InputError."""
        self._site, self._products = site, products_of(site)
        self._fixed = [self._request_for(n, award) for n, award in enumerate(site.simulation.awards)]
        offered = self._products.values() if offers_frequency(site) else ()
        self._offered = {product.name: price for product in offered if (price := self._own_price(product))}
        self._answers: list[tuple[Commitment, _Prices]] = []
        self._scores: dict[tuple[int, str], Score] = {}

    def _request_for(self, index: int, award: SimulatedAward) -> tuple[ReserveRequest, _Prices]:
        key = f"simulation.awards[{index}]"
        if award.product not in (known := self._site.reserves.products):
            problem = f'"{award.product}" is not a frequency product; {suggest(award.product, known)}'
            raise self._site.error(f"{key}.product", problem)
        request = _award(award.product, Direction(award.direction) if award.direction else None, award.power_kw)
        if not (products := products_in(request, self._products)):
            raise self._site.error(f"{key}.direction", f"{award.product} has no direction {award.direction}; remove it")
        price = self._open(f"{key}.price", award.price)
        return request, {product.name: price or self._own_price(product) for product in products}

    def _own_price(self, product: FrequencyProduct) -> Series | None:
        return self._open(f"reserves.products.{product.family}", product.rules.price(product.directions))

    def _open(self, key: str, spec: SeriesSpec | None) -> Series | None:
        if spec and is_live(spec):
            raise self._site.error(key, "its price arrives live, so there is nothing to replay; give a file instead")
        return Source(self._site, key, spec, Quantity.CAPACITY_PRICE).whole() if spec else None

    def award_fixed(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """Asks for the site file's `simulation.awards` for this day."""
        asked = [(replace(award, start_s=day.start_s, end_s=day.end_s), prices) for award, prices in self._fixed]
        self._grant(loop, asked)

    def award_offered(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """Every bid is taken. The offer may stand already, since mFRR is in the same one."""
        if not self._offered:
            return
        offers = loop.engine.offers
        if day.end_s - SLOT_S not in offers.slots:
            loop.offer(day.end_s, day.start_s)
        slots = [slot for start_s, slot in sorted(offers.slots.items()) if day.start_s <= start_s < day.end_s]
        asked: list[tuple[ReserveRequest, _Prices]] = []
        for name, price in self._offered.items():
            product = self._products[name]
            direction = product.directions[0] if len(product.directions) == 1 else None
            awards = (
                _award(product.family, direction, slot.products.get(name, ProductOffer()).power_kw, slot.start_s)
                for slot in slots
            )
            asked += [(award, {name: price}) for award in merged(awards)]
        self._grant(loop, asked)

    def _grant(self, loop: ClosedLoop, asked: list[tuple[ReserveRequest, _Prices]]) -> None:
        for request, prices in asked:
            answer = loop.send(replace(request, id=f"{request.product}-{len(self._answers)}"), replans=False)
            self._answers.append((answer, prices))
        if asked:
            loop.replan()

    def score(self, loop: ClosedLoop) -> None:
        """Takes the seconds that were logged since the last time."""
        tally(self._scores, loop.engine.take_response_log())

    def settle(self, edges_s: Array) -> list[HalfHour]:
        """The score and the income of each product in each half-hour."""
        period_s = int(edges_s[0]), int(edges_s[-1])
        zone, products = self._site.site.timezone, self._site.reserves.products
        return half_hours(period_s, zone, list(self._priced()), self._scores, {}, products)

    def _priced(self) -> Iterator[Commitment]:
        """Each award by product and quarter-hour, so that the price is that of the time in which it was earned."""
        for answer, prices in self._answers:
            request = answer.request
            edges_s = edges_between(slot_of(request.start_s), request.end_s)
            for product, price in prices.items():
                per_mw_h = 1000 * price.mean(edges_s) if price else np.full(len(edges_s) - 1, np.nan)
                by_direction = replace(request, direction=self._products[product].directions[0], is_symmetric=False)
                for at_s, paid in zip(edges_s[:-1].tolist(), per_mw_h.tolist(), strict=True):
                    piece_id = f"{request.id} {product} {at_s}"
                    piece = replace(by_direction, id=piece_id, start_s=at_s, end_s=at_s + SLOT_S)
                    yield replace(answer, request=replace(piece, price=None if math.isnan(paid) else paid))

    def notes(self) -> list[str]:
        """Why less was held than was asked for, and what was held but never activated."""
        cut = [answer for answer, _ in self._answers if answer.status != "accepted"]
        notes = []
        for family, count in Counter(answer.request.product for answer, _ in self._answers).items():
            if own := [answer for answer in cut if answer.request.product == family]:
                reason = min(own, key=lambda answer: answer.power_kw).reason
                notes.append(f"{len(own)} of {count} {family} awards were cut or rejected. At worst, {reason}.")
            if self._site.reserves.products[family].stream:
                notes.append(f"A replay sends no setpoints, so {family} is held and never activated.")
        refusals = {self._products[name].family: self._products[name].refusal for name in self._offered}
        return notes + [f"{family} is not offered: {refusal}." for family, refusal in refusals.items() if refusal]


def _award(product: str, direction: Direction | None, power_kw: float, start_s: float = 0.0) -> ReserveRequest:
    """For one quarter-hour, and as yet without an id. With no direction it is symmetric."""
    award = ReserveRequest("award", "", 1, direction or Direction.UP, power_kw, start_s, start_s + SLOT_S)
    return replace(award, product=product, is_symmetric=direction is None)
