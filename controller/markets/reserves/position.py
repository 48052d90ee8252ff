"""The site's position in the reserve markets: all that it has offered and promised."""

import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np

from controller.control.frequency.products import products_of
from controller.domain.arrays import Array, Mask
from controller.domain.clock import SLOT_S, slot_of, to_text
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.offers import Offers, OfferSlot
from controller.domain.plan import Plan
from controller.domain.products import MFRR_PRODUCTS, CapacityProduct, is_called_by_orders, products_in
from controller.markets.reserves.baseline import Baseline, BaselineSlot, slots_of
from controller.markets.reserves.book import CommitmentBook
from controller.markets.reserves.closed_bids import ClosedBids
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.past_power import PastPower
from controller.markets.reserves.rebound import Rebound
from controller.site.model import Site


@dataclass(frozen=True, slots=True)
class SavedPosition:
    """What must come back after a restart."""

    commitments: Iterable[Commitment] = ()
    reported: Mapping[str, int] = field(default_factory=dict)
    baseline: Iterable[BaselineSlot] = ()
    intervals: Iterable[Interval] = ()
    offers: Iterable[OfferSlot] = ()


class ReservePosition:
    """The site's offers, awards, orders and baseline, and what they ask of it at any instant."""

    def __init__(self, site: Site, saved: SavedPosition) -> None:
        self.rules, self.zone = site.mfrr, site.site.timezone
        self._is_in_a_group = site.cooperation.group is not None
        publishes_a_baseline = site.reserves.mfrr is not None or self._is_in_a_group
        self.publishes_a_schedule = publishes_a_baseline and self.rules.baseline == "schedule"
        self.frequency_products = products_of(site)
        self.products = [*MFRR_PRODUCTS.values(), *self.frequency_products.values()]
        self.book = CommitmentBook(saved.commitments, saved.reported)
        self.offers = Offers(self.rules.offer.closes_minutes * 60, saved.offers)
        self.bids = ClosedBids(self.rules, self.offers, self.book)
        self.past = PastPower(self.zone, self.rules.metered)
        self.baseline = Baseline(self.rules, self.past, saved.baseline)
        self.rebounds = {direction: Rebound(direction, self.rules) for direction in Direction}
        self.paused_until_s: float | None = None
        """Until when the owner wants nothing new promised."""
        self.book_version = 0
        """Goes up whenever an order or award is entered, changed or undone."""
        self.state_version = 0
        """Goes up whenever something happens that an offer would have had to know."""
        self.offered_version = -1
        """The `state_version` from which the standing offer was made."""
        self.baseline.bid_on = self.bids.frozen_from_s()
        for order in self.book.orders_since(-math.inf):
            for revision in order.revisions:
                self._pin(revision)

    @property
    def versions(self) -> tuple[int, int]:
        """They differ once a promise, a device or a series has changed."""
        return self.book_version, self.state_version

    def enter(self, commitment: Commitment, plan: Plan | None = None, undo: ExitStack | None = None) -> None:
        """Records an answered order or award. Closing `undo` takes back all that this changes."""
        request, now_s = commitment.request, commitment.received_s
        undo = undo or ExitStack()
        # An award that is cancelled, or that lies within the offer, leaves that offer valid.
        is_foreseen = request.kind == "award" and (not commitment.power_kw or self.is_held_already(request, now_s))
        self.book.add(commitment)
        undo.callback(self._retract, commitment)
        self._pin(commitment, undo)
        if commitment.status != "rejected":
            self.book_version += 1
            if not is_foreseen:
                self.state_version += 1
        if plan and request.kind == "order" and commitment.power_kw > 0:
            self.rebounds[request.direction].note(commitment, plan, undo)

    def _retract(self, commitment: Commitment) -> None:
        self.book.retract(commitment)
        self.book_version += 1
        self.state_version += 1

    def _pin(self, commitment: Commitment, undo: ExitStack | None = None) -> None:
        request = commitment.request
        if request.kind == "order" and commitment.power_kw > 0:
            self.baseline.pin(request, commitment.received_s, undo)
            self.past.note_order(max(request.first_s, commitment.received_s), request.last_s, undo)

    def take_offers(self, slots: Iterable[OfferSlot], now_s: float) -> list[OfferSlot]:
        """Enters new offers. Returns the slots that changed."""
        changed = self.offers.take(slots, now_s)
        self.baseline.bid_on = self.bids.frozen_from_s()
        return changed

    def why_paused(self, now_s: float) -> str | None:
        if self.paused_until_s is None or now_s >= self.paused_until_s:
            return None
        return f"the owner has paused reserves until {to_text(self.paused_until_s)}"

    # Capacity

    def products_for(self, request: ReserveRequest) -> list[CapacityProduct]:
        return [product for product in self.products if product.covers(request)]

    def capacity_kw(
        self,
        product: CapacityProduct,
        edges_s: Array,
        but_award: str | None = None,
        holds_offers: Mask | bool | None = None,
    ) -> Array:
        """What must be held of a product between neighbouring edges: its awards, or its offer where that is more.

        Offers count where they are binding, unless `holds_offers` says otherwise.
        """
        awarded_kw = self.book.awarded_kw(product, edges_s, but_award)
        is_held = self.rules.is_binding if holds_offers is None else holds_offers
        if not np.any(is_held):
            return awarded_kw
        return np.maximum(awarded_kw, self.offers.capacity_kw(product, edges_s[:-1]) * is_held)

    def frequency_capacity_kw(
        self, edges_s: Array, but_award: str | None = None, holds_offers: Mask | bool | None = None
    ) -> dict[str, Array]:
        """The same by name, for each frequency product of which anything must be held."""
        products = self.frequency_products.values()
        held_kw = {product.name: self.capacity_kw(product, edges_s, but_award, holds_offers) for product in products}
        return {name: power_kw for name, power_kw in held_kw.items() if power_kw.any()}

    def is_held_already(self, award: ReserveRequest, now_s: float) -> bool:
        """Whether an award lies within an offer that is up to date, and that the plans hold."""
        is_current = self.state_version == self.offered_version
        return self.rules.is_binding and is_current and self.is_within_offer(award, now_s)

    def is_within_offer(self, award: ReserveRequest, now_s: float) -> bool:
        starts_s = slots_of(award, now_s)
        if not starts_s:
            return False
        edges_s = np.array([*starts_s, starts_s[-1] + SLOT_S], dtype=np.float64)
        for product in self.products_for(award):
            offered_kw = self.offers.capacity_kw(product, edges_s[:-1])
            if is_called_by_orders(award):  # an award obliges an energy bid, which may have closed lower
                offered_kw = np.minimum(offered_kw, self.offers.callable_kw(award.direction, edges_s[:-1]))
            if (offered_kw - self.book.awarded_kw(product, edges_s, award.id) < award.power_kw - 1e-6).any():
                return False
        return True

    # What is owed at an instant

    def frequency_capacity_now_kw(self, now_s: float) -> dict[str, float]:
        """The awarded capacity of each frequency product at an instant."""
        capacity_kw: dict[str, float] = {}
        for award in self.book.frequency_awards(now_s):
            if award.request.start_s <= now_s:
                for product in products_in(award.request, self.frequency_products):
                    capacity_kw[product.name] = capacity_kw.get(product.name, 0.0) + award.power_kw
        return capacity_kw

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
        awards = self.book.in_force("award", at_s) if self.baseline.method == "schedule" else []
        is_held = any(award.request.start_s <= at_s for award in awards)
        return baseline_kw + self.ordered_kw(at_s) if (is_ordered or is_held) and baseline_kw is not None else None

    def has_a_buyer(self, now_s: float) -> bool:
        """Whether anything is sold, or on offer for the coming hour or so. If not, nobody relies on the baseline."""
        if self._is_in_a_group:
            return True
        last_s = self.offers.next_to_close_s(now_s) + SLOT_S
        awards = self.book.running("award", now_s)
        if self.book.in_force("order", slot_of(now_s)) or any(award.request.start_s <= last_s for award in awards):
            return True
        slots = (self.offers.slots.get(start_s) for start_s in range(slot_of(now_s), last_s + 1, SLOT_S))
        sides = (side for slot in slots if slot for side in (slot.up, slot.down, *slot.products.values()))
        return any(side.power_kw or side.bid_kw for side in sides)

    def owes_power(self, now_s: float) -> bool:
        """Whether an order or an award of any product binds the devices at this instant."""
        return self.promised_kw(now_s) is not None or bool(self.frequency_capacity_now_kw(now_s))

    def next_corner_s(self, now_s: float) -> float:
        """The next instant at which an order's shape changes, or a frequency product begins or ends."""
        commitments = self.book.in_force("order", now_s) + self.book.frequency_awards(now_s)
        return min((at_s for c in commitments for at_s in c.request.corners_s if at_s > now_s), default=math.inf)
