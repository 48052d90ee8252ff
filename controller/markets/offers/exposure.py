"""The most energy that calls can have taken from a device, in whatever order they come.

Each part of a device's share is covered in one of two ways. The budgeted part may be called for a
whole day's hours at its highest level. The counted part is taken to be called whenever it is offered,
which is less where the offer is short. Either is paid back by recovery, once the calls that took it
can no longer hold the baseline frozen.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.markets.offers.request import OfferRequest
from controller.planning.holding import runs


class Segments:
    """The horizon in stretches of at most an hour, over which a device's share stays the same."""

    def __init__(self, request: OfferRequest) -> None:
        self._request, outlook, day = request, request.problem.outlook, request.problem.obligations.day
        self.of_slot = runs(
            request.block, day, outlook.edges_s[:-1] // HOUR_S, request.problem.obligations.between_orders
        )
        self.first_slot: Index = np.flatnonzero(np.diff(self.of_slot, prepend=-1))
        self.hours: Array = np.bincount(self.of_slot, outlook.hours).astype(np.float64)
        self.day: Index = day[self.first_slot]

    def __len__(self) -> int:
        return len(self.hours)

    def any(self, slots: Mask) -> Mask:
        return np.bincount(self.of_slot, slots) > 0

    def mean(self, values: Array) -> Array:
        means: Array = np.bincount(self.of_slot, values * self._request.problem.outlook.hours) / self.hours
        return means

    def budget_h(self, direction: Direction) -> Array:
        return self._request.problem.obligations.call_hours[direction][self.first_slot]

    @cached_property
    def is_recent(self) -> Mask:
        """For each term (rows), the terms whose calls cannot have been recovered at all by its start."""
        rules, slot_h = self._request.rules, SLOT_S / HOUR_S
        ramp_h = math.ceil(rules.ramp_s / 2 / SLOT_S) * slot_h
        lag_h = max(rules.endurance_h - slot_h + ramp_h, math.ceil(rules.gate_minutes / 15) * slot_h)
        ends_h = np.cumsum(self.hours)
        last_start_h = np.append(-np.inf, (ends_h - self.hours)[:-1])
        return np.tril(last_start_h[:, None] < ends_h + lag_h - 1e-9)


@dataclass(frozen=True, slots=True)
class Exposure:
    """One entry for each term."""

    share: Expr
    recovery: Expr
    """Power in the opposite direction, which must be kept free."""
    energy: Expr


def expose(
    model: Model,
    segments: Segments,
    direction: Direction,
    sells: Mask,
    can_move: Mask,
    round_trip: float,
    *,
    counts: bool,
) -> Exposure:
    """`sells` are the terms in which the device has a share. Only with `counts` has the share a counted part."""
    count, hours, is_recent = len(segments), segments.hours, segments.is_recent
    same_day: Mask = segments.day[:, None] == segments.day
    is_dawn = np.diff(segments.day, prepend=segments.day[0]) != 0
    may_owe = np.logical_or.accumulate(sells)
    may_repay = can_move & np.append(((sells & ~is_recent) & np.tri(count, dtype=bool)).any(axis=1)[1:], False)

    def variables(where: Mask) -> Expr:
        return model.variables(int(where.sum())).gathered(np.flatnonzero(where), count)

    def require(left: Expr, where: Mask) -> None:
        model.require(left[where] >= 0.0)

    level, budgeted, repaid = variables(sells), variables(may_owe), variables(may_repay)
    callable_h = np.minimum(segments.budget_h(direction), np.tril(same_day) @ (hours * sells))
    later, earlier = np.nonzero(is_recent & same_day & sells)
    model.require(budgeted.picked(later) >= level.picked(earlier) * callable_h[later])
    require(budgeted - (budgeted - repaid * (hours * round_trip)).previous(0.0), may_owe & ~is_dawn)
    if not counts and not (is_dawn & may_owe).any():
        return Exposure(level, repaid, budgeted)

    # At midnight the hours start afresh, and what the old day may have taken joins the counted part.
    extra = variables(sells & counts)
    is_counted = np.logical_or.accumulate((sells & counts) | (is_dawn & may_owe))
    counted, also_repaid = variables(is_counted), variables(may_repay & is_counted)
    carried = budgeted.previous(0.0) * is_dawn
    before = (counted - also_repaid * (hours * round_trip)).previous(0.0)
    require(counted - before - extra * hours - carried, is_counted)
    # What was carried was called before midnight, so its wait began a term earlier.
    is_recent_eve = np.tril(np.roll(is_recent, 1, axis=1))
    require(
        counted - (extra * hours).mixed(is_recent.astype(float)) - carried.mixed(is_recent_eve.astype(float)),
        is_counted,
    )
    return Exposure(level + extra, repaid + also_repaid, budgeted + counted)
