"""The baseline: what the site would have drawn, and against which delivery is measured."""

import math
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.domain.commitments import ReserveRequest
from controller.domain.plan import Plan
from controller.markets.reserves.past_power import PastPower
from controller.planning.obligations import BaselineFormula
from controller.site.reserves import MfrrTable

_KEPT_S = 3 * DAY_S
_HALF_HOUR_S = 2 * SLOT_S
_NOTICE = 0.75  # of the ramp: from a standard order to its half-power point


@dataclass(frozen=True, slots=True)
class BaselineSlot:
    """The baseline of one quarter-hour, and each device's planned share of it."""

    start_s: int
    grid_kw: float
    """The settlement power: the connection point's, or that of the sub-metered devices."""
    device_kw: Mapping[str, float]


class Baseline:
    """The baseline of each quarter-hour, and whether it can still change.

    A slot is frozen wherever an order reaches ("pinned"), and a schedule also inside the gate time or under a final
    bid. A re-solve that could move those slots would deliver on paper. Other slots follow the plan, or what the
    method makes of the past.
    """

    def __init__(self, rules: MfrrTable, past: PastPower, slots: Iterable[BaselineSlot] = ()) -> None:
        self.method = rules.baseline
        self._past = past
        self._notice_s = _NOTICE * rules.ramp_s
        self.gate_s = rules.gate_minutes * 60 if self.method == "schedule" else 0.0
        # A call with its ramps can spoil two half-hours, so calls an hour apart still share one rectangle.
        self._chain_slots = min(math.ceil(4 * rules.activation_hours_per_day) * 4, DAY_S // SLOT_S)
        self.slots = {slot.start_s: slot for slot in slots}
        self.stand_ins: set[int] = set()
        """Slots for which the method has no past to go by, so that the plan stands in."""
        self._pinned: set[int] = set()
        self.bid_on: dict[int, float] = {}
        """The slots that an energy bid is measured from, and when each bid becomes final."""
        self._incomplete: set[int] = set()
        """Slots that were planned before every device had answered once."""
        self._reopened: set[int] = set()
        """Those of them that the next plan may change, even inside the gate time."""
        self._planned_kw: dict[int, float] = {}
        self._rectangles: dict[int, int] = {}
        """For a pinned slot, the start of the half-hour that its rectangle is taken from."""
        self._changed: dict[int, BaselineSlot] = {}

    def pin(self, request: ReserveRequest, now_s: float, undo: ExitStack | None = None) -> None:
        """Freeze the slots that an order reaches. They stay frozen if it is cancelled."""
        fresh = [start_s for start_s in slots_of(request, now_s) if start_s not in self._pinned]
        if undo is not None:
            undo.callback(self._unpin, fresh, dict(self._rectangles), now_s)
        self._pinned.update(fresh)
        if self.method == "rectangle":
            self._rectangles |= dict.fromkeys(fresh, self._half_hour_before(request.start_s))
            for start_s, first_s in self._rectangles.items():
                if start_s + SLOT_S > now_s:  # this order may have spoilt the half-hour of one that came before it
                    self._rectangles[start_s] = self._without_orders(first_s)
                    self._draw_rectangle(start_s)

    def _unpin(self, starts_s: Iterable[int], rectangles: dict[int, int], now_s: float) -> None:
        self._pinned.difference_update(starts_s)
        self._rectangles = rectangles
        for start_s in rectangles:
            if start_s + SLOT_S > now_s:
                self._draw_rectangle(start_s)

    def agree(self, slots: Iterable[BaselineSlot], now_s: float, undo: ExitStack | None = None) -> list[int]:
        """Take and freeze a schedule that was sold or agreed on, where nothing is frozen yet. Returns those slots."""
        free = [slot for slot in slots if not self.is_frozen(slot.start_s, now_s)]
        for slot in free:
            if undo is not None:
                undo.callback(self._pinned.discard, slot.start_s)
                undo.callback(self._put, self.slots.get(slot.start_s, slot))
            self._put(slot)
        starts_s = [slot.start_s for slot in free]
        self.keep(starts_s)
        return starts_s

    def keep(self, starts_s: Iterable[int]) -> None:
        """Freeze slots that no order need reach."""
        self._pinned.update(starts_s)

    def as_if_pinned(self, request: ReserveRequest, now_s: float) -> "Baseline":
        """The baseline that an order would be settled against. This one is left as it is."""
        if self.method != "rectangle":
            return self
        twin = copy(self)
        vars(twin).update({name: copy(value) for name, value in vars(self).items() if isinstance(value, dict | set)})
        twin.pin(request, now_s)
        return twin

    def reopen(self, now_s: float, until_s: float) -> None:
        """A device has answered for the first time: free what was planned without it, unless it is promised."""
        for start_s in [s for s in self._incomplete - self._pinned if now_s < s + SLOT_S <= until_s]:
            self._incomplete.remove(start_s)
            self._reopened.add(start_s)

    def covers(self, request: ReserveRequest, now_s: float) -> bool:
        """Whether every slot that a request reaches has a baseline."""
        last_s = next(reversed(self._planned_kw), math.inf)  # an agreed day may reach further than the plan
        return all(start_s in self.slots and start_s <= last_s for start_s in slots_of(request, now_s))

    def is_frozen(self, start_s: int, now_s: float, *, has_gate: bool = True) -> bool:
        """The gate time protects a buyer. A site that has none may plan without it."""
        gate_s = self.gate_s if has_gate else 0.0
        is_inside_gate = gate_s > 0 and start_s < now_s + gate_s and start_s not in self._reopened
        has_final_bid = self.bid_on.get(start_s, math.inf) <= now_s
        return start_s in self.slots and (is_inside_gate or has_final_bid or start_s in self._pinned)

    def at(self, at_s: float) -> float | None:
        slot = self.slots.get(slot_of(at_s))
        return None if slot is None else slot.grid_kw

    def since(self, at_s: float) -> dict[int, float]:
        """The power of each slot, by its start."""
        return {start_s: slot.grid_kw for start_s, slot in self.slots.items() if start_s + SLOT_S > at_s}

    def frozen_since(self, now_s: float) -> dict[int, float]:
        """The same, of the frozen slots alone."""
        return {start_s: kw for start_s, kw in self.since(now_s).items() if self.is_frozen(start_s, now_s)}

    def frozen_kw(self, starts_s: Array, now_s: float, *, has_gate: bool = True) -> Array:
        """NaN where the planner is free."""
        slots = map(slot_of, starts_s.tolist())
        frozen = partial(self.is_frozen, now_s=now_s, has_gate=has_gate)
        return np.array([self.slots[s].grid_kw if frozen(s) else np.nan for s in slots])

    def device_kw(self, starts_s: Array, wanted: Mask) -> dict[str, Array]:
        """Each device's share in the `wanted` slots, and zero in the others."""
        shares_kw: dict[str, Array] = {}
        for index in np.flatnonzero(wanted):
            for name, power_kw in self.slots[slot_of(starts_s[index])].device_kw.items():
                shares_kw.setdefault(name, np.zeros(len(starts_s)))[index] = power_kw
        return shares_kw

    def reference(self, starts_s: Array) -> BaselineFormula | None:
        """How the baseline of the free slots follows from a plan. None for a schedule, which is the plan itself."""
        if self.method == "schedule":
            return None
        slots = [slot_of(start_s) for start_s in starts_s.tolist()]
        known_kw, weights = np.zeros(len(slots)), np.zeros((len(slots), len(slots)))
        is_free = np.array([start_s not in self._pinned for start_s in slots])
        for index, start_s in enumerate(slots):
            if not is_free[index]:
                known_kw[index] = self.at(start_s) or 0.0
            elif self.method == "rectangle":
                first_s = self._half_hour_before(start_s)
                for part_s in (first_s, first_s + SLOT_S):
                    if part_s < slots[0] and (past_kw := self._past.kw(part_s)) is not None:
                        known_kw[index] += past_kw / 2
                    else:
                        weights[index, max(part_s - slots[0], 0) // SLOT_S] += 0.5
            else:
                past_kw = self._from_past_kw(start_s)
                known_kw[index] = past_kw or 0.0
                is_free[index] = past_kw is not None
        return BaselineFormula(known_kw, weights, is_free, self._chain_slots if self.method == "rectangle" else 0)

    def follow(self, plan: Plan, now_s: float, *, is_incomplete: bool = False, has_gate: bool = True) -> None:
        """Take a new plan's power wherever that is still allowed."""
        powers = {name: track.power_kw.round(4).tolist() for name, track in plan.tracks.items()}
        self._planned_kw = dict(zip(map(slot_of, plan.edges_s.tolist()), plan.settlement_kw.tolist(), strict=False))
        for index, (start_s, planned_kw) in enumerate(self._planned_kw.items()):
            if start_s + SLOT_S > now_s and not self.is_frozen(start_s, now_s, has_gate=has_gate):
                past_kw = self._from_past_kw(start_s)
                self.stand_ins.discard(start_s)
                if past_kw is None and self.method != "schedule":
                    self.stand_ins.add(start_s)
                self._incomplete.discard(start_s)
                if is_incomplete:
                    self._incomplete.add(start_s)
                device_kw = {name: kw[index] for name, kw in powers.items()}
                self._put(BaselineSlot(start_s, round(planned_kw if past_kw is None else past_kw, 4) + 0.0, device_kw))
            elif start_s in self._rectangles:
                self._draw_rectangle(start_s)
            elif self.method != "schedule" and self._from_past_kw(start_s) is None:
                self.stand_ins.add(start_s)
        self._reopened &= {slot_of(s) for s in plan.edges_s[:-1][plan.is_frozen].tolist()}  # a solve was under way
        for start_s in [start_s for start_s in self.slots if start_s < now_s - _KEPT_S]:
            del self.slots[start_s]
            self._rectangles.pop(start_s, None)
            self._changed.pop(start_s, None)
            for marked in (self._pinned, self._incomplete, self.stand_ins):
                marked.discard(start_s)

    def take_changed(self) -> list[BaselineSlot]:
        changed, self._changed = self._changed, {}
        return list(changed.values())

    def _put(self, slot: BaselineSlot) -> None:
        if self.slots.get(slot.start_s) != slot:
            self.slots[slot.start_s] = self._changed[slot.start_s] = slot

    def _from_past_kw(self, start_s: int) -> float | None:
        if self.method == "rectangle":
            return self._mean_kw(self._half_hour_before(start_s))
        return None if self.method == "schedule" else self._past.usual_kw(start_s, self.method)

    def _half_hour_before(self, start_s: float) -> int:
        """The last whole half-hour before the notice for an order from `start_s`, leaving out those of other orders."""
        return self._without_orders(int((start_s - self._notice_s) // _HALF_HOUR_S - 1) * _HALF_HOUR_S)

    def _without_orders(self, first_s: int) -> int:
        """The start of the latest half-hour, up to this one, that no order reaches."""
        while first_s in self._pinned or first_s + SLOT_S in self._pinned:
            first_s -= _HALF_HOUR_S
        return first_s

    def _mean_kw(self, first_s: int) -> float | None:
        """Of a half-hour: as it was metered, and as it is planned for what has not happened yet."""
        parts_kw = [
            self._planned_kw.get(start_s) if self._past.kw(start_s) is None else self._past.kw(start_s)
            for start_s in (first_s, first_s + SLOT_S)
        ]
        known_kw = [kw for kw in parts_kw if kw is not None]
        return sum(known_kw) / len(known_kw) if known_kw else None

    def _draw_rectangle(self, start_s: int) -> None:
        if start_s in self.slots and (mean_kw := self._mean_kw(self._rectangles[start_s])) is not None:
            self._put(replace(self.slots[start_s], grid_kw=round(mean_kw, 4) + 0.0))
            self.stand_ins.discard(start_s)


def slots_of(request: ReserveRequest, now_s: float) -> range:
    """The starts of the slots that `request` reaches from now on."""
    return range(slot_of(max(request.first_s, now_s)), int(np.ceil(request.last_s)), SLOT_S)
