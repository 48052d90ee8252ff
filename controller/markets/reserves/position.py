"""The site's side of the dealings with the BSP: what it answers, what it owes, and what it delivered."""

import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from controller.control.frequency.products import awarded_kw, products_in, products_of
from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of, to_text
from controller.domain.commitments import MFRR, Commitment, Direction, ReserveRequest, ordered_kw, shortest_s, touched
from controller.domain.offers import LAST_RENEWAL_S, Offers, OfferSlot
from controller.domain.plan import Plan
from controller.markets.reserves.baseline import Baseline, BaselineSlot, slots_of
from controller.markets.reserves.book import CommitmentBook, asks_no_more, refusal_by_time
from controller.markets.reserves.clock_steps import ClockStepGuard
from controller.markets.reserves.closed_bids import ClosedBids
from controller.markets.reserves.cover import cover_kw
from controller.markets.reserves.delivery import Delivery, measure_delivery
from controller.markets.reserves.endurance import call_hours
from controller.markets.reserves.metering import Interval, MeterLog
from controller.markets.reserves.past_power import PastPower
from controller.markets.reserves.rebound import Rebound
from controller.planning.obligations import ReserveObligations
from controller.site.model import Site
from drivers.common.tomlfile import suggest

AWARD_AHEAD_S = 7 * DAY_S
_LAST_SAMPLE_S = 3.0  # how long a report waits for the meter to pass the order's end
_MIN_KW = 0.05
_PREPARED_BY_S = 75 * 60  # before an order


@dataclass(frozen=True, slots=True)
class SavedPosition:
    """What the desk needs back after a restart."""

    commitments: Iterable[Commitment] = ()
    reported: Mapping[str, int] = field(default_factory=dict)
    baseline: Iterable[BaselineSlot] = ()
    intervals: Iterable[Interval] = ()
    offers: Iterable[OfferSlot] = ()


class ReservePosition:
    def __init__(self, site: Site, period_s: float, stale_s: float, records: SavedPosition) -> None:
        rules, self._zone = site.mfrr, site.site.timezone
        self.rules, self._period_s, self._stale_s = rules, period_s, stale_s
        self.book = CommitmentBook(records.commitments, records.reported)
        self.products = products_of(site)
        self.offers = Offers(rules.offer.closes_minutes * 60, records.offers)
        self.bids = ClosedBids(rules, self.offers, self.book)
        self.version = 0
        """Goes up whenever an order or award is entered, changed or undone."""
        self.news, self.offered_news = 0, -1
        """A count of what an offer would have had to know, and how much of that the standing one did."""
        self.paused_until_s: float | None = None
        """Until when the owner wants nothing new promised."""
        self.past = PastPower(self._zone, rules.metered)
        self.baseline = Baseline(rules, self.past, records.baseline)
        self.meter = MeterLog(stale_s, records.intervals, self.past.add)
        self._rebounds = {direction: Rebound(direction, rules) for direction in Direction}
        self.clock_steps = ClockStepGuard()
        self.baseline.bid_on = self.bids.frozen_from_s()
        for order in self.book.orders_since(-math.inf):
            for revision in order.revisions:
                self._pin(revision)

    # Answering

    def answered_before(self, request: ReserveRequest, now_s: float) -> Commitment | None:
        """The answer to a repeat or an outdated revision, neither of which changes anything."""
        if earlier := self.book.repeat_of(request):
            return earlier
        conflict = self.book.conflict_with(request)
        return rejected(request, now_s, conflict) if conflict else None

    def answer_on_sight(self, request: ReserveRequest, now_s: float) -> Commitment | None:
        """The answer, where it does not depend on what the devices can do."""
        replaced = self.book.replaced_by(request)
        if refusal := refusal_by_time(request, replaced, now_s):
            return rejected(request, now_s, refusal)
        if asks_no_more(request, replaced, now_s):
            return Commitment(request, now_s, "accepted", request.power_kw)
        if request.kind == "award" and request.end_s > now_s + AWARD_AHEAD_S:
            return rejected(request, now_s, f"it ends more than {AWARD_AHEAD_S // DAY_S} days from now")
        if request.kind == "order" and not self.baseline.covers(request, now_s):
            return rejected(request, now_s, "it reaches beyond the published baseline, which spans 24 hours")
        if request.product != MFRR and (refusal := self._refusal_of_product(request)):
            return rejected(request, now_s, refusal)
        if refusal := self.refusal_by_pause(request, now_s):
            return rejected(request, now_s, refusal)
        if request.kind == "award" and self._is_offered(request, now_s):
            return Commitment(request, now_s, "accepted", request.power_kw)
        return None

    def why_paused(self, now_s: float) -> str | None:
        if self.paused_until_s is None or now_s >= self.paused_until_s:
            return None
        return f"the owner has paused reserves until {to_text(self.paused_until_s)}"

    def refusal_by_pause(self, request: ReserveRequest, now_s: float) -> str | None:
        """A pause keeps what is promised: awards, and binding offers that it is too late to withdraw."""
        if (why := self.why_paused(now_s)) is None:
            return None
        if request.kind == "award":
            is_closed = self.rules.is_binding and not self.offers.is_open(slot_of(request.end_s - 1e-3), now_s)
            return None if is_closed and self._is_within_offer(request, now_s) else why
        covered_kw = cover_kw(request, now_s, self.book, self.offers if self.rules.is_binding else None)
        if covered_kw >= request.power_kw - 1e-6:
            return None
        return f"{why}, and " + (f"only {covered_kw:g} kW is promised" if covered_kw else "no award covers this order")

    def _refusal_of_product(self, award: ReserveRequest) -> str | None:
        if award.product not in (known := {MFRR, *(product.family for product in self.products.values())}):
            return f"this site does not serve the product {award.product!r}; {suggest(award.product, known)}"
        if not (products := products_in(award, self.products)):
            return f"{award.product} has no direction {award.direction.value}"
        return products[0].refusal and f"this site cannot give {award.product}: {products[0].refusal}"

    def _is_offered(self, award: ReserveRequest, now_s: float) -> bool:
        """Whether it lies within an offer that the plans hold already."""
        return self.rules.is_binding and self.news == self.offered_news and self._is_within_offer(award, now_s)

    def _is_within_offer(self, award: ReserveRequest, now_s: float) -> bool:
        if not (starts_s := slots_of(award, now_s)):
            return False
        edges_s = np.array([*starts_s, starts_s[-1] + SLOT_S], dtype=np.float64)
        if award.product != MFRR:
            offered_kw, sold_kw = (
                self.offers.frequency_capacity_kw(edges_s[:-1]),
                self.frequency_capacity_kw(edges_s, award.id),
            )
            products = (product.name for product in products_in(award, self.products))
            return all(np.min(offered_kw.get(n, 0.0) - sold_kw.get(n, 0.0)) >= award.power_kw - 1e-6 for n in products)
        unsold_kw = self.offers.power_kw(award.direction, edges_s[:-1])
        unsold_kw = np.minimum(unsold_kw, self.offers.callable_kw(award.direction, edges_s[:-1]))
        return bool(
            (unsold_kw - self.book.awarded_kw(award.direction, edges_s, award.id) >= award.power_kw - 1e-6).all()
        )

    def claims_before(self, request: ReserveRequest, now_s: float) -> list[Commitment]:
        """What a new order must leave room for: other orders, and calls on the awards just before and after it."""
        claims = self.book.in_force("order", now_s, but=request.id if request.kind == "order" else None)
        if self.bids.cover(request, now_s):
            return claims  # the bid has left room for the awards already
        awards = [a for a in self.book.in_force("award", now_s) if a.request.direction is request.direction]
        if request.kind == "award" or any(
            a.request.start_s < request.end_s and a.request.end_s > request.start_s for a in awards
        ):
            return claims  # it is a call on the award itself
        free_s = slot_of(max(request.last_s, now_s + self.baseline.gate_s)) + 2 * SLOT_S
        last_end_s = max((a.request.end_s for a in awards if a.request.end_s <= request.start_s), default=now_s)
        for award in awards:
            if award.request.end_s <= request.start_s:  # the last hours of calls leave the least time to recover
                call = self.first_call(award.request, max(last_end_s - self.rules.endurance_h * HOUR_S, now_s), free_s)
            else:
                call = self.first_call(award.request, now_s, free_s)
            if call:
                called_kw = sum(
                    c.power_kw
                    for c in claims
                    if c.request.direction is call.direction and c.request.share_at(call.start_s)
                )
                claims.append(replace(award, request=call, power_kw=max(award.power_kw - called_kw, 0.0)))
        return claims

    def preparing_slots(self, order: ReserveRequest, now_s: float) -> frozenset[int]:
        """The slots in which a plan is free to fill the batteries for an order, or to empty them.

        They lie after every order that would need the opposite and every award, which may be called to its end.
        And they lie before any half-hour that sets a rectangle.
        """
        orders = [c.request for c in self.book.in_force("order", now_s) if c.request.direction is not order.direction]
        awards = [c.request for c in self.book.in_force("award", now_s)]
        ends_s = [other.last_s for other in orders if other.first_s < order.last_s]
        ends_s += [award.last_s + self.baseline.gate_s for award in awards if award.first_s < order.last_s]
        from_s = max([self.offers.next_to_close_s(now_s) + SLOT_S, *ends_s])
        starts_s = range(math.ceil(from_s / SLOT_S) * SLOT_S, slot_of(order.first_s - _PREPARED_BY_S), SLOT_S)
        return frozenset(start_s for start_s in starts_s if not self.baseline.is_frozen(start_s, now_s))

    def first_call(self, award: ReserveRequest, now_s: float, until_s: float) -> ReserveRequest | None:
        """The longest call on an award that could come before `until_s`."""
        start_s = max(award.start_s, now_s)
        end_s = min(award.end_s, until_s, start_s + self.rules.endurance_h * HOUR_S)
        call = replace(award, start_s=start_s, end_s=end_s)
        return call if start_s < end_s and self.baseline.covers(call, now_s) else None

    def enter(self, commitment: Commitment, plan: Plan | None = None, undo: ExitStack | None = None) -> None:
        """Closing `undo` takes back all that this changes."""
        request, undo = commitment.request, undo or ExitStack()
        is_foreseen = request.kind == "award" and (
            not commitment.power_kw or self._is_offered(request, commitment.received_s)
        )
        self.book.add(commitment)
        undo.callback(self._retract, commitment)
        self._pin(commitment, undo)
        self.version += commitment.status != "rejected"
        self.news += commitment.status != "rejected" and not is_foreseen
        if plan and commitment.request.kind == "order" and commitment.power_kw > 0:
            self._rebounds[commitment.request.direction].note(commitment, plan, undo)

    def _retract(self, commitment: Commitment) -> None:
        self.book.retract(commitment)
        self.version += 1
        self.news += 1

    def _pin(self, commitment: Commitment, undo: ExitStack | None = None) -> None:
        if commitment.request.kind == "order" and commitment.power_kw > 0:
            self.baseline.pin(commitment.request, commitment.received_s, undo)
            self.past.note_order(
                max(commitment.request.first_s, commitment.received_s), commitment.request.last_s, undo
            )

    # Owing

    def take_offers(self, slots: Iterable[OfferSlot], now_s: float) -> list[OfferSlot]:
        """Returns those that changed."""
        changed = self.offers.take(slots, now_s)
        self.baseline.bid_on = self.bids.frozen_from_s()
        return changed

    def obligations(
        self, edges_s: Array, but_award: str | None = None, holds_offers: Mask | bool | None = None
    ) -> ReserveObligations:
        """Offers are held where they bind, unless `holds_offers` says otherwise."""
        now_s, starts_s = float(edges_s[0]), edges_s[:-1]
        orders = self.book.in_force("order", now_s)
        is_ordered = sum((touched(order.request, edges_s) for order in orders), np.zeros(len(starts_s))) > 0
        baseline_kw, held_kw = self.baseline.frozen_kw(starts_s, now_s), {}
        is_held = self.rules.is_binding if holds_offers is None else holds_offers
        for direction in Direction:
            promised_kw = self.book.awarded_kw(direction, edges_s, but_award)
            if np.any(is_held):
                promised_kw = np.maximum(promised_kw, self.offers.power_kw(direction, starts_s) * is_held)
            held_kw[direction] = np.maximum(promised_kw - self.book.called_kw(direction, edges_s), 0.0)
        day, hours = call_hours(edges_s, self.rules, self.book, self._zone)
        return ReserveObligations(
            baseline_kw=baseline_kw,
            device_baseline_kw=self.baseline.device_kw(starts_s, ~np.isnan(baseline_kw)),
            ordered_kw=ordered_kw(orders, edges_s),
            is_ordered=is_ordered,
            shortest_order_s=shortest_s(orders, edges_s),
            held_kw=held_kw,
            day=day,
            call_hours=hours,
            frequency_capacity_kw=self.frequency_capacity_kw(edges_s, but_award, is_held),
            products=self.products,
            has_ramps=self.rules.ramp_s > 0,
            metered=frozenset(self.rules.metered),
            reference=self.baseline.reference(starts_s),
            rebound=tuple(cap for rebound in self._rebounds.values() if (cap := rebound.cap(starts_s))),
            restoring_lag_h=self.rules.restoring_lag_h,
            bid_kw=self.bids.to_hold_kw(edges_s, but_award),
            activation_ratio=self.rules.activation_ratio * self.bids.are_held,
            unsold=frozenset(self.rules.offer.without),
            final_bids=int(starts_s.searchsorted(self.offers.next_to_close_s(now_s + LAST_RENEWAL_S))),
        )

    def frequency_capacity_kw(
        self, edges_s: Array, but_award: str | None = None, holds_offers: Mask | bool = False
    ) -> dict[str, Array]:
        """What is promised of each lot between neighbouring edges."""
        frequency_capacity_kw = awarded_kw(self.book.stacked(float(edges_s[0]), but_award), self.products, edges_s)
        for product, offered_kw in (
            self.offers.frequency_capacity_kw(edges_s[:-1]).items() if np.any(holds_offers) else ()
        ):
            if product in self.products and (offered_kw * holds_offers).any():
                frequency_capacity_kw[product] = np.maximum(
                    frequency_capacity_kw.get(product, 0.0), offered_kw * holds_offers
                )
        return frequency_capacity_kw

    def frequency_capacity_now_kw(self, now_s: float) -> dict[str, float]:
        frequency_capacity_kw: dict[str, float] = {}
        for award in self.book.stacked(now_s):
            for product in products_in(award.request, self.products) if award.request.start_s <= now_s else ():
                frequency_capacity_kw[product.name] = frequency_capacity_kw.get(product.name, 0.0) + award.power_kw
        return frequency_capacity_kw

    @property
    def integer_slots(self) -> int:
        """A slot must have been planned in whole steps before the gate freezes it."""
        return max(4, math.ceil(self.baseline.gate_s / SLOT_S) + 2)

    def ordered_kw(self, at_s: float) -> float:
        """The change of consumption that orders ask for at an instant."""
        return sum(order.signed_kw * order.request.share_at(at_s) for order in self.book.in_force("order", at_s))

    def lasting_kw(self, at_s: float) -> float:
        """The full power of the orders under way that last for a quarter-hour or more."""
        begun = (order for order in self.book.in_force("order", at_s) if order.request.first_s <= at_s)
        return sum(order.power_kw for order in begun if order.request.end_s - order.request.start_s >= SLOT_S)

    def promised_kw(self, at_s: float) -> float | None:
        """What the meter must read during an award, and all through a slot that an order reaches."""
        start_s, baseline_kw = slot_of(at_s), self.baseline.at(at_s)
        is_ordered = any(order.request.first_s < start_s + SLOT_S for order in self.book.in_force("order", start_s))
        # A baseline from the past is tracked only under an order: holding to it all day would leave no recovery.
        is_held = self.baseline.method == "schedule" and (
            any(award.request.start_s <= at_s for award in self.book.in_force("award", at_s))
        )
        return baseline_kw + self.ordered_kw(at_s) if (is_ordered or is_held) and baseline_kw is not None else None

    def owes_power(self, now_s: float) -> bool:
        """Whether an order or an award of any product binds the devices at this instant."""
        return self.promised_kw(now_s) is not None or bool(self.frequency_capacity_now_kw(now_s))

    def is_delivering(self, now_s: float) -> bool:
        """From just before an order's first ramp until its report."""
        return self._first_open_s() <= now_s + self._stale_s

    def next_corner_s(self, now_s: float) -> float:
        """The next instant at which an order's shape changes, or a frequency product begins or ends."""
        corners_s = (
            s for c in (*self.book.in_force("order", now_s), *self.book.stacked(now_s)) for s in c.request.corners_s
        )
        return min((corner_s for corner_s in corners_s if corner_s > now_s), default=math.inf)

    def _first_open_s(self) -> float:
        spans = (order.spans() for order in self.book.open_orders())
        return min((span[0][1] for span in spans if span), default=math.inf)

    # Proving

    def take_delivery(self, now_s: float) -> Delivery | None:
        """The report on an order that has ended. One at a time, so that the caller can work in between."""
        for order in self.book.open_orders():
            if self.clock_steps.may_still_run(order):
                continue
            end_s = order.latest.matters_until_s
            if min(now_s, self.meter.seen_until_s) >= end_s or now_s >= end_s + max(_LAST_SAMPLE_S, self._period_s):
                self.meter.catch_up(now_s)
                every, tolerance = self.book.orders_since(self._first_open_s()), self.rules.tolerance
                delivery = measure_delivery(
                    order, every, self.baseline.slots, self.meter.intervals, tolerance, self.rules.metered
                )
                self.book.close(order)
                self.meter.forget_before(self._first_open_s())
                if delivery:
                    return delivery
        return None


def rejected(request: ReserveRequest, now_s: float, reason: str) -> Commitment:
    return Commitment(request, now_s, "rejected", 0.0, reason)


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
