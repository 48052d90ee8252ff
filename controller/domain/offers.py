"""What the site has offered, quarter-hour by quarter-hour."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import MFRR, Direction
from controller.domain.products import CapacityProduct

LAST_RENEWAL_S = 120.0
"""An energy bid is made for the last time this long before its gate closes."""
_IN_TRANSIT_S = 45.0  # a change made closer to gate closure might not reach the TSO


@dataclass(frozen=True, slots=True)
class ProductOffer:
    """One direction of an offer: its capacity bid, its energy bid, and the income that was expected of them."""

    power_kw: float = 0.0
    """All the capacity that is offered, awarded or not."""
    capacity_price: float | None = None
    """Expected, per kW and hour."""
    energy_price: float | None = None
    """Expected, per kWh delivered."""
    holding_price: float | None = None
    """The capacity bid's price, per kW and hour."""
    bid_kw: float | None = None
    """The energy bid's volume, once it has been worked out from the measured state."""
    bid_price: float | None = None
    """The energy bid's price per kWh. Up clears at this marginal price or above, and down at this or below."""

    @property
    def callable_kw(self) -> float:
        """The energy bid's volume. Until its gate is near, that is the capacity."""
        return self.power_kw if self.bid_kw is None else self.bid_kw


@dataclass(frozen=True, slots=True)
class OfferSlot:
    """All that is offered for one quarter-hour, and the baseline that it is measured from."""

    start_s: int
    baseline_kw: float
    up: ProductOffer
    down: ProductOffer
    products: Mapping[str, ProductOffer] = field(default_factory=dict)
    """The offer of each frequency product that has a price."""

    def side_of(self, product: CapacityProduct) -> ProductOffer | None:
        return self.side(product.directions[0]) if product.family == MFRR else self.products.get(product.name)

    def side(self, direction: Direction) -> ProductOffer:
        """The mFRR offer in one direction."""
        return self.up if direction is Direction.UP else self.down


class Offers:
    """The standing offer. Once a slot has closed, its capacity may still fall, and its energy bids stand."""

    def __init__(self, closes_s: float, slots: Iterable[OfferSlot] = ()) -> None:
        self._closes_s = closes_s
        self.slots = {slot.start_s: slot for slot in slots}
        self.lost_kw: Mapping[tuple[int, Direction], float] = {}
        """By start and direction: the part of a closed bid that cannot be delivered now, yet may be called."""

    def can_change(self, start_s: float, now_s: float) -> bool:
        """Whether a new bid for a slot would still reach the TSO before gate closure."""
        return self.is_open(start_s, now_s + _IN_TRANSIT_S)

    def deliverable(self) -> list[OfferSlot]:
        """The slots in order of time, with each closed bid lowered by what is lost of it."""

        def less(slot: OfferSlot, direction: Direction) -> ProductOffer:
            side = slot.side(direction)
            lost_kw = self.lost_kw.get((slot.start_s, direction))
            return replace(side, bid_kw=round(max(side.callable_kw - lost_kw, 0.0), 6)) if lost_kw else side

        slots = (slot for _, slot in sorted(self.slots.items()))
        return [replace(slot, up=less(slot, Direction.UP), down=less(slot, Direction.DOWN)) for slot in slots]

    def is_open(self, start_s: float, now_s: float) -> bool:
        """Whether a slot's gate closure is still to come."""
        return start_s > now_s + self._closes_s

    def capacity_kw(self, product: CapacityProduct, starts_s: Array) -> Array:
        slots = (self.slots.get(slot_of(start_s)) for start_s in starts_s.tolist())
        sides = (slot and slot.side_of(product) for slot in slots)
        return np.array([side.power_kw if side else 0.0 for side in sides])

    def next_to_close_s(self, now_s: float) -> int:
        """The start of the first slot that is still open."""
        return slot_of(now_s + self._closes_s) + SLOT_S

    def last_renewal_s(self, start_s: float) -> float:
        return start_s - self._closes_s - LAST_RENEWAL_S

    @property
    def has_energy_bids(self) -> bool:
        return any(slot.up.bid_kw is not None for slot in self.slots.values())

    def callable_kw(self, direction: Direction, starts_s: Array) -> Array:
        slots = (self.slots.get(slot_of(start_s)) for start_s in starts_s.tolist())
        return np.array([slot.side(direction).callable_kw if slot else 0.0 for slot in slots])

    def take(self, slots: Iterable[OfferSlot], now_s: float) -> list[OfferSlot]:
        """Enters new offers, and drops those that are past. Returns the slots that changed."""
        changed = [slot for slot in slots if self.slots.get(slot.start_s) != slot]
        kept = {start_s: slot for start_s, slot in self.slots.items() if start_s + SLOT_S > now_s}
        self.slots = kept | {slot.start_s: slot for slot in changed}
        return changed
