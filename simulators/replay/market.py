"""A BSP that follows a recorded mFRR market: it buys capacity a day ahead, and calls the bids that clear."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime
from itertools import groupby

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction, ReserveRequest
from controller.domain.offers import OfferSlot, Side
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.ledger import Ledger, ledger
from controller.series.catalogue import REFERENCE_PRICE, reserve_price_name
from controller.series.model import Steps
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservePrices
from controller.site.series import SeriesSpec
from controller.site.simulation import Market
from simulators.closed_loop import ClosedLoop
from simulators.replay.gate import AuctionDay
from simulators.replay.knowledge import is_same_recording, prices_known_until_s
from simulators.replay.recording import MarketRecording

NOTICE_S = 450
"""A scheduled order comes this long before its quarter-hour."""
_CAPACITY_DAYS, _ENERGY_DAYS = 7, 28
"""How far back the prices that an offer expects are averaged."""
_SLOT_H = SLOT_S / HOUR_S
_TOLD = SeriesSpec(mqtt=True)


@dataclass(frozen=True, slots=True)
class Dealings:
    """One direction's bids and calls, with a value for each quarter-hour."""

    awarded_kw: Array
    bid_kw: Array
    bid_price: Array
    """As they stood when the gate closed. The price is per kWh, and NaN where there was none."""
    called_kw: Array
    passed: Mask
    """Called, and delivered within the tolerance of the call, whatever was answered."""

    @classmethod
    def none(cls, slots: int) -> "Dealings":
        return cls(np.zeros(slots), np.zeros(slots), np.full(slots, np.nan), np.zeros(slots), np.zeros(slots, bool))

    @property
    def is_withdrawn(self) -> Mask:
        return self.bid_kw < self.awarded_kw - 1e-6


def rules_for(site: Site, market: Market, *, offers_products: bool = False) -> MfrrTable:
    """The site's rules in this market. It holds its own offers, and unless it expects prices it is told past ones."""
    own = [key for key in ("up", "down") if (side := getattr(market, key)) and side.offer_kw is None]
    rules = site.mfrr
    if _expects_no_prices(rules, market):
        rules = rules.model_copy(update=dict.fromkeys(own, ReservePrices(capacity_price=_TOLD, energy_price=_TOLD)))
    if offers_products:  # a bid that nobody takes would keep power from them
        rules = rules.model_copy(update=dict.fromkeys({"up", "down"} - set(own), ReservePrices()))
    offer: dict[str, object] = {"binding": bool(own) or offers_products}
    if own and market.calls == "market":
        offer["day_ahead_only"] = True
        longest_minutes = rules.longest_order_minutes or (30 if rules.is_direct else 15)
        rules = rules.model_copy(update={"longest_order_minutes": longest_minutes, "reference_price": _TOLD})
    return rules.model_copy(update={"offer": rules.offer.model_copy(update=offer)})


def _expects_no_prices(rules: MfrrTable, market: Market) -> bool:
    """The market's own recording is no forecast of itself."""
    expected = [spec for side in (rules.up, rules.down) for spec in (side.capacity_price, side.energy_price) if spec]
    recorded = [spec for side in (market.up, market.down) if side for spec in (side.capacity_price, side.price) if spec]
    return not expected or any(is_same_recording(one, other) for one in expected for other in recorded)


class RecordedBsp:
    def __init__(self, site: Site, market: Market, edges_s: Array) -> None:
        self._site, self._edges_s, self._recording = site, edges_s, MarketRecording(site, market)
        self._sides = self._recording.sides
        self.dealings = {direction: Dealings.none(len(edges_s) - 1) for direction in Direction}
        self._takes_bids = not all(side.is_capped for side in self._sides.values())
        self._calls = Counter[tuple[date, Direction]]()
        self._told_until_s = float(edges_s[0])

    def _index(self, start_s: float) -> int:
        return int(start_s - self._edges_s[0]) // SLOT_S

    # Capacity

    def award(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """A fixed award begins with the first whole day that lies ahead."""
        asked = list(self._auction(loop, day))
        for direction, side in () if day.is_today else self._sides.items():
            if side.table.offer_kw is not None:
                price = self._recording.capacity_price(direction, np.array([day.start_s, day.end_s]))[0]
                asked.append(
                    _award(direction, side.table.offer_kw, day.start_s, day.end_s, float(np.nan_to_num(price)))
                )
        for request in asked:
            granted_kw, own = loop.send(request, replans=False).power_kw, self.dealings[request.direction]
            within = slice(self._index(request.start_s), self._index(request.end_s))
            own.awarded_kw[within] += granted_kw
            if self._sides[request.direction].is_capped:
                own.bid_kw[within] += granted_kw
        if asked:
            loop.replan()

    def close_auction(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """What was not bought is no longer held."""
        if self._takes_bids:
            loop.offer(day.end_s, day.end_s)
            loop.replan()

    def _auction(self, loop: ClosedLoop, day: AuctionDay) -> Iterator[ReserveRequest]:
        """A bid wins at or below the recorded price, and is paid that price. Where that is zero, nothing was bought."""
        if not (directions := [direction for direction, side in self._sides.items() if side.table.offer_kw is None]):
            return
        for direction in directions:
            self._tell_past_prices(loop, direction, day.end_s)
        self._tell_spot(loop)
        slots = [slot for slot in loop.offer(day.end_s, day.start_s) if day.start_s <= slot.start_s < day.end_s]
        edges_s = np.arange(day.start_s, day.end_s + 1, SLOT_S, dtype=np.float64)
        for direction in directions:
            prices = np.nan_to_num(self._recording.capacity_price(direction, edges_s)).round(9)
            won = []
            for slot in slots:
                side, price = slot.side(direction), float(prices[int(slot.start_s - day.start_s) // SLOT_S])
                wins = self._sides[direction].is_capped or (price > 0 and (side.holding_price or 0.0) <= price)
                won.append((slot.start_s, side.power_kw * wins, price))
            for (power_kw, price), run in groupby(won, lambda bid: bid[1:]):
                starts_s = [start_s for start_s, _, _ in run]
                if power_kw > 0:
                    yield _award(direction, power_kw, starts_s[0], starts_s[-1] + SLOT_S, price)

    def _tell_past_prices(self, loop: ClosedLoop, direction: Direction, end_s: float) -> None:
        """Capacity by the time of day, and energy over the quarter-hours in which the site would have been called."""
        recording, now_s = self._recording, slot_of(loop.now_s)
        past_s = np.arange(now_s - _ENERGY_DAYS * DAY_S, now_s + 1, SLOT_S, dtype=np.float64)
        days = np.ma.masked_invalid(
            recording.capacity_price(direction, past_s).reshape(_ENERGY_DAYS, -1)[-_CAPACITY_DAYS:]
        )
        earned = recording.premium(direction, past_s)[recording.is_activated(direction, past_s)]
        if not self._sides[direction].is_capped:  # a bid with a price is called when the price is highest
            known = np.count_nonzero(~np.isnan(recording.spot(past_s) + recording.price(direction, past_s)))
            count = math.ceil(self._site.mfrr.activation_ratio * known)
            earned = np.sort(np.append(earned, np.zeros(count)))[::-1][:count]
        edges_s = np.arange(now_s, end_s + 1, SLOT_S, dtype=np.float64)
        expected = {"capacity_price": days.mean(axis=0).filled(0.0), "energy_price": earned.sum() / max(len(earned), 1)}
        for key, values in expected.items():
            feed = loop.engine.forecasts.feeds.get(reserve_price_name(direction.value, key))
            if feed and feed.source.spec.mqtt:
                feed.receive(Steps(edges_s, np.resize(values, len(edges_s) - 1)), loop.now_s)

    def _tell_spot(self, loop: ClosedLoop) -> None:
        """As far as it has been published."""
        until_s = prices_known_until_s(self._site, loop.now_s)
        if self._takes_bids and until_s > self._told_until_s:
            edges_s = np.arange(self._told_until_s, until_s + 1, SLOT_S, dtype=np.float64)
            spot = Steps(edges_s, self._recording.spot(edges_s))
            loop.engine.forecasts.feeds[REFERENCE_PRICE].receive(spot, loop.now_s)
            self._told_until_s = until_s

    # Energy

    def trade(self, loop: ClosedLoop) -> None:
        """Runs the loop through one quarter-hour's gate and the next one's order, in the order of their times."""
        offers, next_s = loop.engine.offers, slot_of(loop.now_s) + SLOT_S
        closing_s = offers.next_to_close_s(loop.now_s)
        if offers.last_renewal_s(closing_s) < loop.now_s:
            closing_s += SLOT_S
        renewal_s = min(offers.last_renewal_s(closing_s), closing_s - NOTICE_S)
        if renewal_s <= next_s - NOTICE_S:
            self._take_bids(loop, renewal_s, closing_s)
        for request in list(self._orders(next_s)):
            loop.run_until(next_s - NOTICE_S)
            loop.send(request)
        if renewal_s > next_s - NOTICE_S:
            self._take_bids(loop, renewal_s, closing_s)

    def _take_bids(self, loop: ClosedLoop, at_s: float, start_s: int) -> None:
        if not self._takes_bids or start_s >= self._edges_s[-1]:
            return
        loop.run_until(at_s)
        self._tell_spot(loop)
        if (slot := loop.bid()) is None:
            return
        for direction, side in self._sides.items():
            if not side.is_capped and (bid := slot.side(direction)).callable_kw > 0:
                own, index = self.dealings[direction], self._index(slot.start_s)
                own.bid_kw[index], own.bid_price[index] = bid.callable_kw, bid.bid_price

    def _orders(self, start_s: int) -> Iterator[ReserveRequest]:
        if start_s >= self._edges_s[-1]:
            return
        index, span_s = self._index(start_s), np.array([start_s, start_s + SLOT_S], dtype=np.float64)
        for direction, side in self._sides.items():
            own = self.dealings[direction]
            if own.bid_kw[index] <= 0 or not self._recording.is_activated(direction, span_s)[0]:
                continue
            margin = -direction.sign * (self._recording.price(direction, span_s)[0] - own.bid_price[index])
            if self._spend_hours(direction, start_s) if side.is_capped else margin >= -1e-9:
                own.called_kw[index] = power_kw = float(own.bid_kw[index])
                price, ramp_s = 1000 * float(self._recording.premium(direction, span_s)[0]), self._site.mfrr.ramp_s
                yield ReserveRequest(
                    "order",
                    f"{direction.value}-{start_s}",
                    1,
                    direction,
                    power_kw,
                    start_s,
                    start_s + SLOT_S,
                    ramp_s,
                    price,
                )

    def _spend_hours(self, direction: Direction, start_s: int) -> bool:
        """Whether the day has a quarter-hour of calls left, which is then taken."""
        day = datetime.fromtimestamp(start_s, self._site.site.timezone).date()
        self._calls[day, direction] += 1
        return self._calls[day, direction] * _SLOT_H <= self._site.mfrr.activation_hours_per_day

    # Settlement

    def settle(self, loop: ClosedLoop) -> Ledger:
        """Also marks the calls that passed."""
        contract, up, down = (
            Contract.of(self._site),
            *(self.dealings[direction].bid_kw.tolist() for direction in Direction),
        )
        rows = zip(self._edges_s.astype(int).tolist(), up, down, strict=False)
        bids: Mapping[int, OfferSlot] = {s: OfferSlot(s, 0.0, Side(up_kw), Side(down_kw)) for s, up_kw, down_kw in rows}
        books = ledger(self._edges_s, loop.commitments, loop.deliveries, bids, contract)
        for direction, own in self.dealings.items():
            error_kwh = np.abs(books[direction].delivered_kwh - books[direction].requested_kwh)
            is_near = error_kwh <= contract.tolerance * own.called_kw * _SLOT_H
            own.passed[:] = (own.called_kw > 0) & books[direction].passed & is_near
        return books


def _award(direction: Direction, power_kw: float, start_s: float, end_s: float, price: float) -> ReserveRequest:
    return ReserveRequest(
        "award", f"{direction.value}-{start_s:.0f}", 1, direction, power_kw, start_s, end_s, 0.0, 1000 * price
    )
