"""A BSP that follows a recorded mFRR market: it awards a day at a time, and calls when the TSO did."""

import math
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from controller.clock import HOUR_S, SLOT_S, slot_of
from controller.reserves.commitments import Commitment, Direction, Terms
from controller.reserves.delivery import Delivery
from controller.series.model import Array, Constant, Series
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import Market, MarketSide
from simulators.loop import ClosedLoop

NOTICE_S = 450
"""A scheduled order comes this long before its quarter-hour."""
_GATE = time(11)


@dataclass(frozen=True, slots=True)
class _Side:
    offer_kw: float
    called: Series
    price: Series
    capacity_price: Series


class RecordedBsp:
    def __init__(self, site: Site, market: Market, end_s: float) -> None:
        self._site, self._end_s = site, end_s
        self._spot = self._open("spot", market.spot, Quantity.PRICE)
        sides = {Direction.UP: market.up, Direction.DOWN: market.down}
        self._sides = {way: self._side(way.value, side) for way, side in sides.items() if side is not None}
        self._awarded_until_s = -math.inf
        self.awards: list[Commitment] = []
        self._calls: dict[Commitment, int] = {}

    def _open(self, key: str, spec: SeriesSpec | None, quantity: Quantity) -> Series:
        return Constant(0.0) if spec is None else Source(self._site, f"simulation.mfrr.{key}", spec, quantity).whole()

    def _side(self, key: str, side: MarketSide) -> _Side:
        return _Side(
            side.offer_kw,
            self._open(f"{key}.called", side.called, Quantity.POWER),
            self._open(f"{key}.price", side.price, Quantity.PRICE),
            self._open(f"{key}.capacity_price", side.capacity_price, Quantity.CAPACITY_PRICE),
        )

    def award(self, loop: ClosedLoop) -> None:
        """Tomorrow's capacity, once the gate has come. The site says how much of it it can hold."""
        zone = self._site.site.timezone
        now = datetime.fromtimestamp(loop.now_s, zone)
        start_s, end_s = (local_instant(now.date() + timedelta(days=days), time(0), zone) for days in (1, 2))
        if now.time() >= _GATE and self._awarded_until_s < end_s <= self._end_s:
            self._awarded_until_s = end_s
            for way, side in self._sides.items():
                answer = loop.send(Terms("award", f"{way.value}-{start_s:.0f}", 1, way, side.offer_kw, start_s, end_s))
                self.awards += [answer] if answer.power_kw else []

    def orders_due(self, now_s: float) -> list[Terms]:
        """What is called for the coming quarter-hour, while an award has hours left."""
        start_s, rules, orders = slot_of(now_s) + SLOT_S, self._site.mfrr, []
        for award in self.awards[-4:]:
            way, calls = award.terms.direction, self._calls.get(award, 0)
            is_called = abs(self._sides[way].called.at(start_s)) > 0  # an unknown hour is not a call
            has_hours = (calls + 1) * SLOT_S <= rules.activation_hours_per_day * HOUR_S
            is_in_time = award.terms.start_s <= start_s < min(award.terms.end_s, self._end_s - 3 * SLOT_S)
            if is_called and has_hours and is_in_time:
                self._calls[award] = calls + 1
                span_s = start_s, start_s + SLOT_S
                orders.append(Terms("order", f"{way.value}-{start_s}", 1, way, award.power_kw, *span_s, rules.ramp_s))
        return orders

    def income(self, edges_s: Array, deliveries: list[Delivery]) -> tuple[Array, Array]:
        """Capacity and energy income in each slot. Only what was delivered, up to what was ordered, is paid."""
        hours, capacity, energy = np.diff(edges_s) / HOUR_S, np.zeros(len(edges_s) - 1), np.zeros(len(edges_s) - 1)
        for award in self.awards:
            prices = np.nan_to_num(self._sides[award.terms.direction].capacity_price.mean(edges_s))
            capacity += prices * award.power_kw * award.terms.full_hours(edges_s).clip(0, hours)
        for delivery in deliveries:
            terms = delivery.order.terms
            premium = self._sides[terms.direction].price.at(terms.start_s) - self._spot.at(terms.start_s)
            paid_kwh = min(max(delivery.delivered_kwh, 0.0), delivery.ordered_kwh)
            energy[int((terms.start_s - edges_s[0]) // SLOT_S)] -= (
                terms.direction.sign * np.nan_to_num(premium) * paid_kwh
            )
        return capacity, energy
