"""What the site has offered, quarter-hour by quarter-hour."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.clock import SLOT_S, slot_of
from controller.reserves.commitments import Direction
from controller.series.model import Array


@dataclass(frozen=True, slots=True)
class Side:
    """One direction of an offer, with the prices that were expected when it was made."""

    power_kw: float = 0.0
    """All that is offered, awarded or not."""
    capacity_price: float | None = None
    """Per kW and hour."""
    energy_price: float | None = None
    """Per kWh delivered."""


@dataclass(frozen=True, slots=True)
class OfferSlot:
    start_s: int
    baseline_kw: float
    up: Side
    down: Side
    lots: Mapping[str, Side] = field(default_factory=dict)
    """Of the frequency products that have a price."""

    def side(self, direction: Direction) -> Side:
        return self.up if direction is Direction.UP else self.down


class Offers:
    """The standing offer. A slot's is refreshed until it closes, and after that only ever lowered."""

    def __init__(self, closes_s: float, slots: Iterable[OfferSlot] = ()) -> None:
        self._closes_s = closes_s
        self.slots = {slot.start_s: slot for slot in slots}

    def is_open(self, start_s: float, now_s: float) -> bool:
        return start_s > now_s + self._closes_s

    def power_kw(self, direction: Direction, starts_s: Array) -> Array:
        slots = (self.slots.get(slot_of(start_s)) for start_s in starts_s.tolist())
        return np.array([slot.side(direction).power_kw if slot else 0.0 for slot in slots])

    def stack_kw(self, starts_s: Array) -> dict[str, Array]:
        stack_kw: dict[str, Array] = {}
        for index, start_s in enumerate(starts_s.tolist()):
            for name, side in slot.lots.items() if (slot := self.slots.get(slot_of(start_s))) else ():
                stack_kw.setdefault(name, np.zeros(len(starts_s)))[index] = side.power_kw
        return stack_kw

    def take(self, slots: Iterable[OfferSlot], now_s: float) -> list[OfferSlot]:
        """Returns those that changed."""
        changed = [slot for slot in slots if self.slots.get(slot.start_s) != slot]
        kept = {start_s: slot for start_s, slot in self.slots.items() if start_s + SLOT_S > now_s}
        self.slots = kept | {slot.start_s: slot for slot in changed}
        return changed
