"""The energy bids that can no longer be changed, and what the TSO may still call of them."""

from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Direction, ReserveRequest
from controller.domain.offers import LAST_RENEWAL_S, Offers
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.book import CommitmentBook
from controller.site.reserves import MfrrTable


@dataclass(frozen=True, slots=True)
class ClosedBids:
    """A view of the offers and the book. It holds no state of its own."""

    rules: MfrrTable
    offers: Offers
    book: CommitmentBook

    @property
    def are_held(self) -> bool:
        """Whether plans keep room for them."""
        return self.rules.is_binding and self.offers.has_energy_bids

    def uncalled_kw(self, direction: Direction, starts_s: Array, now_s: float, but: str | None = None) -> Array:
        """The most that can still be called in each slot, leaving out the order `but`."""
        slots_s = starts_s // SLOT_S * SLOT_S
        open_s = self.offers.next_to_close_s(now_s)
        bid_kw = self.offers.callable_kw(direction, slots_s) * (slots_s < open_s)
        if self.rules.is_direct:  # a call on the bid before may run on, in place of the slot's own
            before_kw = self.offers.callable_kw(direction, slots_s - SLOT_S) * (slots_s <= open_s)
            bid_kw = np.maximum(bid_kw, before_kw)
        for index in np.flatnonzero(bid_kw):
            bid_kw[index] = max(bid_kw[index] - self.called_kw(direction, int(slots_s[index]), but), 0.0)
        return bid_kw

    def called_kw(self, direction: Direction, start_s: int, but: str | None = None) -> float:
        """What orders have taken of a slot's bid, whatever their ramps.

        One that came before gate closure is part of the bid only as a call on an award.
        """
        end_s = start_s + SLOT_S
        early_kw = late_kw = 0.0
        for order in self.book.in_force("order", start_s, but):
            if order.request.direction is not direction or not order.request.start_s < end_s <= order.request.end_s:
                continue
            if self.offers.is_open(start_s, order.received_s):
                early_kw += order.power_kw
            else:
                late_kw += order.power_kw
        if early_kw:
            early_kw = min(early_kw, self.awarded_kw(direction, start_s))
        return early_kw + late_kw

    def awarded_kw(self, direction: Direction, start_s: int) -> float:
        """The bid that awards oblige in a slot."""
        return self.book.awarded_kw(MFRR_PRODUCTS[direction], np.array([start_s, start_s + SLOT_S])).item()

    def cover(self, order: ReserveRequest, now_s: float) -> bool:
        """Whether an order asks no more than the bids that plans have held."""
        if order.kind != "order" or not self.are_held:
            return False
        if order.end_s > self.offers.next_to_close_s(now_s) + (SLOT_S if self.rules.is_direct else 0):
            return False
        starts_s = np.arange(slot_of(max(order.start_s, now_s)), order.end_s, SLOT_S, dtype=np.float64)
        return bool((self.uncalled_kw(order.direction, starts_s, now_s, but=order.id) >= order.power_kw - 1e-6).all())

    def to_hold_kw(self, edges_s: Array, but_award: str | None) -> dict[Direction, Array]:
        """For a plan's first slots: the final bids, and then the awards that must be bid at the next two gates."""
        if not self.are_held:
            return {}
        final_by_s = float(edges_s[0]) + LAST_RENEWAL_S
        open_s = self.offers.next_to_close_s(final_by_s)
        edges_s = edges_s[edges_s <= open_s + 2 * SLOT_S]
        starts_s = edges_s[:-1]
        bid_kw = {}
        for direction, product in MFRR_PRODUCTS.items():
            obliged_kw = self.book.awarded_kw(product, edges_s, but_award) - self.book.called_kw(direction, edges_s)
            final_kw = self.uncalled_kw(direction, starts_s, final_by_s)
            bid_kw[direction] = np.maximum(final_kw, obliged_kw * (starts_s >= open_s))
        return bid_kw

    def frozen_from_s(self) -> dict[int, float]:
        """When each slot's baseline is frozen. A bid is a distance from it, so the two become final together."""
        frozen_from_s: dict[int, float] = {}
        if self.rules.is_binding and self.rules.baseline == "schedule":
            for start_s, slot in sorted(self.offers.slots.items(), reverse=True):
                if slot.up.bid_kw or slot.down.bid_kw:
                    reached_s = (start_s, start_s + SLOT_S) if self.rules.is_direct else (start_s,)
                    frozen_from_s |= dict.fromkeys(reached_s, self.offers.last_renewal_s(start_s))
        return frozen_from_s
