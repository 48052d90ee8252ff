"""A BSP that follows a recorded mFRR market: it buys capacity a day ahead, and calls the bids that clear."""

import math
from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.domain.commitments import Direction, ReserveRequest
from controller.domain.offers import OfferSlot, ProductOffer
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.ledger import Ledger, ledger
from controller.series.catalogue import REFERENCE_PRICE, reserve_price_name
from controller.series.model import Steps
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservePrices
from controller.site.series import SeriesSpec
from controller.site.simulation import Market
from simulators.closed_loop import ClosedLoop
from simulators.replay.auction import AuctionDay, merged
from simulators.replay.knowledge import is_same_recording, prices_known_until_s
from simulators.replay.outcome import MfrrActivity
from simulators.replay.period import SLOT_H, edges_between
from simulators.replay.recording import MarketRecording

NOTICE_S = 450
"""A scheduled order comes this long before its quarter-hour."""
_CAPACITY_DAYS, _ENERGY_DAYS = 7, 28
"""How far back the prices that an offer expects are averaged."""
_FROM_BSP = SeriesSpec(mqtt=True)
"""A series that the replay's BSP sends as time passes."""


def rules_for(site: Site, market: Market, *, offers_products: bool = False) -> MfrrTable:
    """The site's mFRR rules in this market. Its offers are binding, and if it expects no prices it gets past ones."""
    bid_sides = [key for key in ("up", "down") if (side := getattr(market, key)) and side.offer_kw is None]
    rules = site.mfrr
    if _expects_no_prices(rules, market):
        prices = ReservePrices(capacity_price=_FROM_BSP, energy_price=_FROM_BSP)
        rules = rules.model_copy(update=dict.fromkeys(bid_sides, prices))
    if offers_products:  # a bid that nobody takes would keep power from the frequency products
        rules = rules.model_copy(update=dict.fromkeys({"up", "down"} - set(bid_sides), ReservePrices()))
    offer: dict[str, object] = {"binding": bool(bid_sides) or offers_products}
    if bid_sides and market.calls == "market":
        offer["day_ahead_only"] = True
        longest_minutes = rules.longest_order_minutes or (30 if rules.is_direct else 15)
        rules = rules.model_copy(update={"longest_order_minutes": longest_minutes, "reference_price": _FROM_BSP})
    return rules.model_copy(update={"offer": rules.offer.model_copy(update=offer)})


def _expects_no_prices(rules: MfrrTable, market: Market) -> bool:
    """Also true if the site names the market's own recording, since that is no forecast."""
    expected = [spec for side in (rules.up, rules.down) for spec in (side.capacity_price, side.energy_price) if spec]
    recorded = [spec for side in (market.up, market.down) if side for spec in (side.capacity_price, side.price) if spec]
    return not expected or any(is_same_recording(one, other) for one in expected for other in recorded)


class RecordedBsp:
    """Awards, calls and settles a site's mFRR as the recorded market would have."""

    def __init__(self, site: Site, market: Market, edges_s: Array) -> None:
        self._site, self._edges_s = site, edges_s
        self._recording = MarketRecording(site, market)
        self._sides = self._recording.sides
        self.activity = {direction: MfrrActivity.none(len(edges_s) - 1) for direction in Direction}
        self._takes_bids = not all(side.is_capped for side in self._sides.values())
        self._calls = Counter[tuple[date, Direction]]()
        self._told_until_s = float(edges_s[0])

    def _index(self, start_s: float) -> int:
        return int(start_s - self._edges_s[0]) // SLOT_S

    # Capacity

    def award(self, loop: ClosedLoop, day: AuctionDay) -> None:
        """Sends the day's awards. A fixed `offer_kw` begins with the first whole day that lies ahead."""
        asked = list(self._auction(loop, day))
        for direction, side in self._sides.items():
            if side.table.offer_kw is not None and not day.is_today:
                price = np.nan_to_num(self._recording.capacity_price(direction, np.array([day.start_s, day.end_s]))[0])
                asked.append(_award(direction, side.table.offer_kw, day.start_s, day.end_s, float(price)))
        for request in asked:
            granted_kw = loop.send(request, replans=False).power_kw
            own = self.activity[request.direction]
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
        directions = [direction for direction, side in self._sides.items() if side.table.offer_kw is None]
        if not directions:
            return
        for direction in directions:
            self._tell_past_prices(loop, direction, day.end_s)
        self._tell_spot(loop)
        slots = [slot for slot in loop.offer(day.end_s, day.start_s) if day.start_s <= slot.start_s < day.end_s]
        for direction in directions:
            recorded = self._recording.capacity_price(direction, edges_between(day.start_s, day.end_s))
            prices = np.nan_to_num(recorded).round(9)
            awards = []
            for slot in slots:
                bid = slot.side(direction)
                price = float(prices[int(slot.start_s - day.start_s) // SLOT_S])
                wins = self._sides[direction].is_capped or (price > 0 and (bid.holding_price or 0.0) <= price)
                power_kw = bid.power_kw if wins else 0.0
                awards.append(_award(direction, power_kw, slot.start_s, slot.start_s + SLOT_S, price))
            yield from merged(awards)

    def _tell_past_prices(self, loop: ClosedLoop, direction: Direction, end_s: float) -> None:
        """Sends the means of past prices as the ones to expect.

        Capacity is averaged by the time of day, and energy over the quarter-hours in which the site would be called.
        """
        recording, now_s = self._recording, slot_of(loop.now_s)
        past_s = edges_between(now_s - _ENERGY_DAYS * DAY_S, now_s)
        by_day = recording.capacity_price(direction, past_s).reshape(_ENERGY_DAYS, -1)
        capacity_price = np.ma.masked_invalid(by_day[-_CAPACITY_DAYS:]).mean(axis=0).filled(0.0)
        earned = recording.premium(direction, past_s)[recording.is_activated(direction, past_s)]
        if not self._sides[direction].is_capped:  # a bid with a price is called when the price is highest
            known = np.count_nonzero(~np.isnan(recording.spot(past_s) + recording.price(direction, past_s)))
            count = math.ceil(self._site.mfrr.activation_ratio * known)
            earned = np.sort(np.append(earned, np.zeros(count)))[::-1][:count]
        edges_s = edges_between(now_s, end_s)
        expected = {"capacity_price": capacity_price, "energy_price": earned.sum() / max(len(earned), 1)}
        for key, values in expected.items():
            feed = loop.engine.forecasts.feeds.get(reserve_price_name(direction.value, key))
            if feed and feed.source.spec.mqtt:
                feed.receive(Steps(edges_s, np.resize(values, len(edges_s) - 1)), loop.now_s)

    def _tell_spot(self, loop: ClosedLoop) -> None:
        """Sends the spot price, as far as it has been published."""
        until_s = prices_known_until_s(self._site, loop.now_s)
        if self._takes_bids and until_s > self._told_until_s:
            edges_s = edges_between(self._told_until_s, until_s)
            spot = Steps(edges_s, self._recording.spot(edges_s))
            loop.engine.forecasts.feeds[REFERENCE_PRICE].receive(spot, loop.now_s)
            self._told_until_s = until_s

    # Energy

    def trade(self, loop: ClosedLoop) -> None:
        """Runs the loop through a gate closure and the next quarter-hour's orders, in the order of their times."""
        offers = loop.engine.offers
        next_s = slot_of(loop.now_s) + SLOT_S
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
            bid = slot.side(direction)
            if not side.is_capped and bid.callable_kw > 0:
                own, index = self.activity[direction], self._index(slot.start_s)
                own.bid_kw[index], own.bid_price[index] = bid.callable_kw, bid.bid_price

    def _orders(self, start_s: int) -> Iterator[ReserveRequest]:
        if start_s >= self._edges_s[-1]:
            return
        end_s = start_s + SLOT_S
        index, span_s = self._index(start_s), edges_between(start_s, end_s)
        for direction, side in self._sides.items():
            own = self.activity[direction]
            if own.bid_kw[index] <= 0 or not self._recording.is_activated(direction, span_s)[0]:
                continue
            margin = -direction.sign * (self._recording.price(direction, span_s)[0] - own.bid_price[index])
            is_called = self._take_call(direction, start_s) if side.is_capped else margin >= -1e-9
            if is_called:
                own.called_kw[index] = power_kw = float(own.bid_kw[index])
                price = 1000 * float(self._recording.premium(direction, span_s)[0])
                order_id, ramp_s = f"{direction.value}-{start_s}", self._site.mfrr.ramp_s
                yield ReserveRequest("order", order_id, 1, direction, power_kw, start_s, end_s, ramp_s, price)

    def _take_call(self, direction: Direction, start_s: int) -> bool:
        """Whether the day has a quarter-hour of calls left, which is then taken."""
        day = datetime.fromtimestamp(start_s, self._site.site.timezone).date()
        self._calls[day, direction] += 1
        return self._calls[day, direction] * SLOT_H <= self._site.mfrr.activation_hours_per_day

    # Settlement

    def settle(self, loop: ClosedLoop) -> Ledger:
        """What the period earned and was fined. Also marks the calls that passed."""
        contract = Contract.of(self._site)
        up, down = (self.activity[direction].bid_kw.tolist() for direction in Direction)
        rows = zip(self._edges_s[:-1].astype(int).tolist(), up, down, strict=True)
        bids = {
            start_s: OfferSlot(start_s, 0.0, ProductOffer(up_kw), ProductOffer(down_kw))
            for start_s, up_kw, down_kw in rows
        }
        accounts = ledger(self._edges_s, loop.commitments, loop.deliveries, bids, contract)
        for direction, own in self.activity.items():
            error_kwh = np.abs(accounts[direction].delivered_kwh - accounts[direction].requested_kwh)
            is_near = error_kwh <= contract.tolerance * own.called_kw * SLOT_H
            own.passed[:] = (own.called_kw > 0) & accounts[direction].passed & is_near
        return accounts


def _award(direction: Direction, power_kw: float, start_s: float, end_s: float, price: float) -> ReserveRequest:
    award_id = f"{direction.value}-{start_s:.0f}"
    return ReserveRequest("award", award_id, 1, direction, power_kw, start_s, end_s, price=1000 * price)
