"""The schedule baseline: what the site says it will draw, and against which delivery is measured."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from controller.clock import DAY_S, SLOT_S, slot_of
from controller.planning.plan import Plan
from controller.reserves.commitments import Terms
from controller.series.model import Array, Mask

_KEPT_S = 3 * DAY_S


@dataclass(frozen=True, slots=True)
class BaselineSlot:
    start_s: int
    grid_kw: float
    device_kw: Mapping[str, float]


class Baseline:
    """Follows the plan, except where it is frozen: inside the gate time, and wherever an order reaches.

    A re-solve that could move those slots would deliver on paper.
    """

    def __init__(self, gate_s: float, slots: Iterable[BaselineSlot] = ()) -> None:
        self.gate_s = gate_s
        self.slots = {slot.start_s: slot for slot in slots}
        self._pinned: set[int] = set()
        self._blind: set[int] = set()
        """Slots that were planned before every device had answered once."""
        self._reopened: set[int] = set()

    def pin(self, terms: Terms, now_s: float) -> None:
        """Freeze the slots that an order reaches. They stay frozen if it is cancelled."""
        self._pinned.update(slots_of(terms, now_s))

    def reopen(self, now_s: float, until_s: float) -> None:
        """A device has answered for the first time: free what was planned without it, unless it is promised."""
        for start_s in [s for s in self._blind - self._pinned if now_s < s + SLOT_S <= until_s]:
            self._blind.remove(start_s)
            self._reopened.add(start_s)

    def covers(self, terms: Terms, now_s: float) -> bool:
        return all(start_s in self.slots for start_s in slots_of(terms, now_s))

    def is_frozen(self, start_s: int, now_s: float) -> bool:
        is_inside_gate = self.gate_s > 0 and start_s < now_s + self.gate_s and start_s not in self._reopened
        return start_s in self.slots and (is_inside_gate or start_s in self._pinned)

    def at(self, at_s: float) -> float | None:
        slot = self.slots.get(slot_of(at_s))
        return None if slot is None else slot.grid_kw

    def frozen_kw(self, starts_s: Array, now_s: float) -> Array:
        """NaN where the planner is free."""
        slots = map(slot_of, starts_s.tolist())
        return np.array([self.slots[s].grid_kw if self.is_frozen(s, now_s) else np.nan for s in slots])

    def device_kw(self, starts_s: Array, wanted: Mask) -> dict[str, Array]:
        """Each device's share in the `wanted` slots, and zero in the others."""
        shares_kw: dict[str, Array] = {}
        for index in np.flatnonzero(wanted):
            for name, power_kw in self.slots[slot_of(starts_s[index])].device_kw.items():
                shares_kw.setdefault(name, np.zeros(len(starts_s)))[index] = power_kw
        return shares_kw

    def follow(self, plan: Plan, now_s: float, *, is_blind: bool = False) -> list[BaselineSlot]:
        """Take a new plan's power wherever that is still allowed. Returns the slots that changed."""
        powers = {name: track.power_kw.round(4).tolist() for name, track in plan.tracks.items()}
        changed = []
        for index, (edge_s, grid_kw) in enumerate(zip(plan.edges_s.tolist(), plan.grid_kw.tolist(), strict=False)):
            start_s = slot_of(edge_s)
            if start_s + SLOT_S > now_s and not self.is_frozen(start_s, now_s):
                slot = BaselineSlot(start_s, round(grid_kw, 4) + 0.0, {n: kw[index] for n, kw in powers.items()})
                (self._blind.add if is_blind else self._blind.discard)(start_s)
                if self.slots.get(start_s) != slot:
                    self.slots[start_s] = slot
                    changed.append(slot)
        self._reopened &= {slot_of(s) for s in plan.edges_s[:-1][plan.is_frozen].tolist()}  # a solve was under way
        for start_s in [start_s for start_s in self.slots if start_s < now_s - _KEPT_S]:
            del self.slots[start_s]
            self._pinned.discard(start_s)
            self._blind.discard(start_s)
        return changed


def slots_of(terms: Terms, now_s: float) -> range:
    """The starts of the slots that `terms` reach from now on."""
    return range(slot_of(max(terms.first_s, now_s)), int(np.ceil(terms.last_s)), SLOT_S)
