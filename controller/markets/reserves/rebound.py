"""Keeps the recovery after an order from making a peak of its own."""

import math
from contextlib import ExitStack

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, slot_of
from controller.domain.commitments import Commitment, Direction
from controller.domain.plan import Plan
from controller.planning.obligations import ReboundCap
from controller.site.reserves import MfrrTable

_NEAR_SLOTS = 4  # a peak that was planned this near is no new one
_AFTERWARDS = 0.003  # of the weight: after the recovery time the cap only breaks ties between equal prices


class Rebound:
    """Caps the grid power in the recovery after the orders of one direction."""

    def __init__(self, direction: Direction, rules: MfrrTable) -> None:
        self._sign, self._rules = -direction.sign, rules
        self._peaks_kw: dict[int, float] = {}
        """Counted in the direction of the recovery, from the plan that knew of no order."""
        self._allowed_kw, self._until_s = 0.0, -math.inf

    def note(self, order: Commitment, plan: Plan, undo: ExitStack) -> None:
        """Caps the recovery at the plan's nearby peak, plus `rebound` × the order's power."""
        undo.callback(self._reset, dict(self._peaks_kw), self._allowed_kw, self._until_s)
        if order.received_s > self._until_s:
            self._peaks_kw, self._allowed_kw = {}, 0.0
        padded_kw = np.pad(self._sign * plan.grid_kw, _NEAR_SLOTS, mode="edge")
        peaks_kw = np.lib.stride_tricks.sliding_window_view(padded_kw, 2 * _NEAR_SLOTS + 1).max(axis=1)
        for start_s, peak_kw in zip(map(slot_of, plan.edges_s.tolist()), peaks_kw.tolist(), strict=False):
            if start_s >= order.request.start_s:  # a later plan holds recovery already, and must not raise the cap
                self._peaks_kw.setdefault(start_s, peak_kw)
        self._peaks_kw = {s: kw for s, kw in self._peaks_kw.items() if s >= slot_of(order.received_s)}
        self._allowed_kw = max(self._allowed_kw, self._rules.rebound * order.power_kw)
        self._until_s = max(self._until_s, order.request.last_s + self._rules.recovery_hours * HOUR_S)

    def _reset(self, peaks_kw: dict[int, float], allowed_kw: float, until_s: float) -> None:
        self._peaks_kw, self._allowed_kw, self._until_s = peaks_kw, allowed_kw, until_s

    def cap(self, starts_s: Array) -> ReboundCap | None:
        if not self._peaks_kw:
            return None
        peaks_kw = np.array([self._peaks_kw.get(slot_of(start_s), np.nan) for start_s in starts_s.tolist()])
        if np.isnan(peaks_kw).all():
            return None
        return ReboundCap(self._sign, peaks_kw + self._allowed_kw, np.where(starts_s < self._until_s, 1.0, _AFTERWARDS))
