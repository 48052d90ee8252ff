"""A BSP that follows a recorded mFRR market: it awards a day at a time, and calls when the TSO did."""

from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from controller.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.reserves.commitments import Commitment, Direction, Terms
from controller.reserves.contract import Contract
from controller.reserves.ledger import Ledger, ledger
from controller.reserves.offers import OfferSlot
from controller.series.catalogue import reserve_price_name
from controller.series.model import Array, Constant, Series, Steps
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservePrices
from controller.site.series import SeriesSpec
from controller.site.simulation import Market, MarketSide
from simulators.loop import ClosedLoop
from simulators.replay.gate import Day, bids_of

NOTICE_S = 450
"""A scheduled order comes this long before its quarter-hour."""
_CAPACITY_DAYS, _ENERGY_DAYS = 7, 28
"""How far back the prices that an offer expects are averaged."""


@dataclass(frozen=True, slots=True)
class _Side:
    offer_kw: float | None
    called: Series
    price: Series
    capacity_price: Series


def rules_for(site: Site, market: Market, *, offers_lots: bool = False) -> MfrrTable:
    """A site that makes its own offers holds them. Unless it has mFRR prices, the BSP tells it the past ones."""
    own = [key for key in ("up", "down") if (side := getattr(market, key)) and side.offer_kw is None]
    rules, told = site.mfrr, SeriesSpec(mqtt=True)
    if not any(side.capacity_price or side.energy_price for side in (rules.up, rules.down)):
        rules = rules.model_copy(update=dict.fromkeys(own, ReservePrices(capacity_price=told, energy_price=told)))
    if offers_lots:  # a bid that nobody takes would keep power from them
        rules = rules.model_copy(update=dict.fromkeys({"up", "down"} - set(own), ReservePrices()))
    return rules.model_copy(update={"offer": rules.offer.model_copy(update={"binding": bool(own) or offers_lots})})


class RecordedBsp:
    def __init__(self, site: Site, market: Market, end_s: float) -> None:
        self._site, self._end_s = site, end_s
        self._spot = self._open("spot", market.spot, Quantity.PRICE)
        sides = {Direction.UP: market.up, Direction.DOWN: market.down}
        self._sides = {way: self._side(way.value, side) for way, side in sides.items() if side is not None}
        self._awards: list[Commitment] = []
        self._offers: dict[int, OfferSlot] = {}
        self._calls = Counter[tuple[date, Direction]]()
        self.orders: list[Terms] = []

    def _open(self, key: str, spec: SeriesSpec | None, quantity: Quantity) -> Series:
        return Constant(0.0) if spec is None else Source(self._site, f"simulation.mfrr.{key}", spec, quantity).whole()

    def _side(self, key: str, side: MarketSide) -> _Side:
        return _Side(
            side.offer_kw,
            self._open(f"{key}.called", side.called, Quantity.POWER),
            self._open(f"{key}.price", side.price, Quantity.PRICE),
            self._open(f"{key}.capacity_price", side.capacity_price, Quantity.CAPACITY_PRICE),
        )

    def award(self, loop: ClosedLoop, day: Day) -> None:
        """A fixed award begins with the first whole day that lies ahead."""
        sides = () if day.is_today else self._sides.items()
        fixed = [(way, s.offer_kw, day.start_s, day.end_s) for way, s in sides if s.offer_kw is not None]
        self._grant(loop, [*self._offered(loop, day.start_s, day.end_s), *fixed])

    def _offered(self, loop: ClosedLoop, start_s: float, end_s: float) -> list[tuple[Direction, float, float, float]]:
        """Every bid is taken."""
        if not (ways := [way for way, side in self._sides.items() if side.offer_kw is None]):
            return []
        for way in ways:
            self._tell_prices(loop, way, end_s)
        slots = [slot for slot in loop.offer(end_s, start_s) if slot.start_s >= start_s]
        self._offers |= {slot.start_s: slot for slot in slots}
        return [(way, *bid) for way in ways for bid in bids_of(slots, [slot.side(way).power_kw for slot in slots])]

    def _tell_prices(self, loop: ClosedLoop, way: Direction, end_s: float) -> None:
        """From the past alone: capacity by the time of day, and energy over the hours that were called."""
        side, now_s = self._sides[way], slot_of(loop.now_s)
        past_s = np.arange(now_s - _ENERGY_DAYS * DAY_S, now_s + 1, SLOT_S, dtype=np.float64)
        days = np.ma.masked_invalid(side.capacity_price.mean(past_s).reshape(_ENERGY_DAYS, -1)[-_CAPACITY_DAYS:])
        earned = np.ma.masked_invalid(self._premium(way, past_s)[np.abs(side.called.mean(past_s)) > 0]).compressed()
        edges_s = np.arange(now_s, end_s + 1, SLOT_S, dtype=np.float64)
        expected = {"capacity_price": days.mean(axis=0).filled(0.0), "energy_price": earned.sum() / max(len(earned), 1)}
        for key, values in expected.items():
            feed = loop.dispatch.forecasts.feeds.get(reserve_price_name(way.value, key))
            if feed and feed.source.spec.mqtt:
                feed.receive(Steps(edges_s, np.resize(values, len(edges_s) - 1)), loop.now_s)

    def _premium(self, way: Direction, edges_s: Array) -> Array:
        """What a delivered kWh brings, once the site's supplier has been made whole."""
        return -way.sign * (self._sides[way].price.mean(edges_s) - self._spot.mean(edges_s))

    def _grant(self, loop: ClosedLoop, bids: list[tuple[Direction, float, float, float]]) -> None:
        self._awards = [award for award in self._awards if award.terms.end_s > loop.now_s]
        for way, power_kw, start_s, end_s in bids:
            price = 1000 * float(np.nan_to_num(self._sides[way].capacity_price.mean(np.array([start_s, end_s]))[0]))
            terms = Terms("award", f"{way.value}-{start_s:.0f}", 1, way, power_kw, start_s, end_s, 0.0, price)
            if (answer := loop.send(terms, replans=False)).power_kw:
                self._awards.append(answer)
        if bids:
            loop.replan()

    def orders_due(self, now_s: float) -> list[Terms]:
        """What is called for the coming quarter-hour, while the day has hours left."""
        start_s, rules, orders = slot_of(now_s) + SLOT_S, self._site.mfrr, []
        day = datetime.fromtimestamp(start_s, self._site.site.timezone).date()
        for award in self._awards:
            way = award.terms.direction
            is_in_time = award.terms.start_s <= start_s < min(award.terms.end_s, self._end_s - 3 * SLOT_S)
            has_hours = (self._calls[day, way] + 1) * SLOT_S <= rules.activation_hours_per_day * HOUR_S
            if is_in_time and has_hours and abs(self._sides[way].called.at(start_s)) > 0:  # an unknown hour is no call
                self._calls[day, way] += 1
                span_s = start_s, start_s + SLOT_S
                price = 1000 * float(np.nan_to_num(self._premium(way, np.array(span_s, dtype=np.float64))[0]))
                name = f"{way.value}-{start_s}"
                orders.append(Terms("order", name, 1, way, award.power_kw, *span_s, rules.ramp_s, price))
        self.orders += orders
        return orders

    def books(self, edges_s: Array, loop: ClosedLoop) -> Ledger:
        own = all(side.offer_kw is None for side in self._sides.values())
        return ledger(edges_s, loop.commitments, loop.deliveries, self._offers if own else {}, Contract.of(self._site))
