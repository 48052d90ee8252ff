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
from controller.domain.offers import Side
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
from simulators.replay.gate import AuctionDay, bids_of

FAST_S = 1.0
"""The period of the frequency loop in a replay."""
_Prices = Mapping[str, Series | None]


def sells_frequency(site: Site) -> bool:
    return bool(site.simulation.awards) or site.reserves.has_product_prices


def offers_frequency(site: Site) -> bool:
    return site.reserves.has_product_prices and not site.simulation.awards and site.mfrr.offer.method == "firm"


class FrequencyBsp:
    def __init__(self, site: Site) -> None:
        """Raises InputError."""
        self._site, self._products = site, products_of(site)
        self._fixed = [self._asked(f"simulation.awards[{n}]", award) for n, award in enumerate(site.simulation.awards)]
        offered = self._products.values() if offers_frequency(site) else ()
        self._offered = {product.name: price for product in offered if (price := self._own_price(product))}
        self._answers: list[tuple[Commitment, _Prices]] = []
        self._scores: dict[tuple[int, str], Score] = {}

    def _asked(self, key: str, award: SimulatedAward) -> tuple[ReserveRequest, _Prices]:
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
        if spec and (spec.url or spec.mqtt):
            raise self._site.error(key, "its price arrives live, so there is nothing to replay; give a file instead")
        return Source(self._site, key, spec, Quantity.CAPACITY_PRICE).whole() if spec else None

    def award_fixed(self, loop: ClosedLoop, day: AuctionDay) -> None:
        self._grant(loop, [(replace(t, start_s=day.start_s, end_s=day.end_s), prices) for t, prices in self._fixed])

    def award_offered(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """Every bid is taken. The offer may stand already, since mFRR is in the same one."""
        if not self._offered:
            return
        offers, asked = loop.engine.offers, list[tuple[ReserveRequest, _Prices]]()
        if day.end_s - SLOT_S not in offers.slots:
            loop.offer(day.end_s, day.start_s)
        slots = [slot for start_s, slot in sorted(offers.slots.items()) if day.start_s <= start_s < day.end_s]
        for name, price in self._offered.items():
            product, powers_kw = self._products[name], [slot.products.get(name, Side()).power_kw for slot in slots]
            for power_kw, start_s, end_s in bids_of(slots, powers_kw):
                request = _award(
                    product.family, product.directions[0] if len(product.directions) == 1 else None, power_kw
                )
                asked.append((replace(request, start_s=start_s, end_s=end_s), {name: price}))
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

    def books(self, edges_s: Array) -> list[HalfHour]:
        period_s, site = (int(edges_s[0]), int(edges_s[-1])), self._site
        return half_hours(period_s, site.site.timezone, list(self._priced()), self._scores, {}, site.reserves.products)

    def _priced(self) -> Iterator[Commitment]:
        """Each award by lot and quarter-hour, so that the price is that of the time in which it was earned."""
        for answer, prices in self._answers:
            request = answer.request
            edges_s = np.arange(slot_of(request.start_s), request.end_s + 1, SLOT_S, dtype=np.float64)
            for product, price in prices.items():
                per_mw_h = 1000 * price.mean(edges_s) if price else np.full(len(edges_s) - 1, np.nan)
                by_direction = replace(request, direction=self._products[product].directions[0], is_symmetric=False)
                for at_s, paid in zip(edges_s[:-1].tolist(), per_mw_h.tolist(), strict=True):
                    piece = replace(
                        by_direction, id=f"{request.id} {product} {at_s}", start_s=at_s, end_s=at_s + SLOT_S
                    )
                    yield replace(answer, request=replace(piece, price=None if math.isnan(paid) else paid))

    def notes(self) -> list[str]:
        """Why less was held than was asked for, and what was held without being tried."""
        cut = [answer for answer, _ in self._answers if answer.status != "accepted"]
        asked, notes = Counter(answer.request.product for answer, _ in self._answers), []
        for family, count in asked.items():
            if own := [answer for answer in cut if answer.request.product == family]:
                reason = min(own, key=lambda answer: answer.power_kw).reason
                notes.append(f"{len(own)} of {count} {family} awards were cut or rejected. At worst, {reason}.")
            if self._site.reserves.products[family].stream:
                notes.append(f"A replay sends no setpoints, so {family} is held and never activated.")
        refusals = {
            product.family: product.refusal for name, product in self._products.items() if name in self._offered
        }
        return notes + [f"{family} is not offered: {refusal}." for family, refusal in refusals.items() if refusal]


def _award(product: str, direction: Direction | None, power_kw: float) -> ReserveRequest:
    """Its id and its times are yet to be set."""
    return ReserveRequest(
        "award", "", 1, direction or Direction.UP, power_kw, 0.0, 0.0, product=product, is_symmetric=direction is None
    )
