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
from controller.planning.holding import runs, variables_where


class Segments:
    """The horizon in stretches of at most an hour, over which a device's share stays the same."""

    def __init__(self, request: OfferRequest) -> None:
        self._request = request
        outlook, obligations = request.problem.outlook, request.problem.obligations
        self.of_slot = runs(request.block, obligations.day, outlook.edges_s[:-1] // HOUR_S, obligations.between_orders)
        self.first_slot: Index = np.flatnonzero(np.diff(self.of_slot, prepend=-1))
        self.hours: Array = np.bincount(self.of_slot, outlook.hours).astype(np.float64)
        self.day: Index = obligations.day[self.first_slot]

    def __len__(self) -> int:
        return len(self.hours)

    def any(self, slots: Mask) -> Mask:
        """The segments that hold any of `slots`."""
        return np.bincount(self.of_slot, slots) > 0

    def mean(self, values: Array) -> Array:
        means: Array = np.bincount(self.of_slot, values * self._request.problem.outlook.hours) / self.hours
        return means

    def budget_h(self, direction: Direction) -> Array:
        """The hours that can still be called on each segment's day."""
        return self._request.problem.obligations.call_hours[direction][self.first_slot]

    @cached_property
    def is_recent(self) -> Mask:
        """For each segment (rows), the segments whose calls cannot have been recovered at all by its start."""
        rules, slot_h = self._request.rules, SLOT_S / HOUR_S
        ramp_h = math.ceil(rules.ramp_s / 2 / SLOT_S) * slot_h
        lag_h = max(rules.endurance_h - slot_h + ramp_h, math.ceil(rules.gate_minutes / 15) * slot_h)
        ends_h = np.cumsum(self.hours)
        last_start_h = np.append(-np.inf, (ends_h - self.hours)[:-1])
        return np.tril(last_start_h[:, None] < ends_h + lag_h - 1e-9)


@dataclass(frozen=True, slots=True)
class Exposure:
    """A device's share of an offer, and what calls on it could cost it. Each has an entry for every segment."""

    share: Expr
    recovery: Expr
    """Power in the opposite direction, which must be kept free."""
    energy: Expr
    """The most that calls can have taken and that is not yet recovered."""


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
    """Models a device's share in the segments where it `sells`. Only with `counts` has the share a counted part."""
    hours, is_recent = segments.hours, segments.is_recent
    same_day: Mask = segments.day[:, None] == segments.day
    starts_day = np.diff(segments.day, prepend=segments.day[0]) != 0
    may_owe = np.logical_or.accumulate(sells)
    has_recoverable_calls = np.count_nonzero(np.tril(sells & ~is_recent), axis=1) > 0
    may_repay = can_move & np.append(has_recoverable_calls[1:], False)

    level = variables_where(model, sells)
    budgeted = variables_where(model, may_owe)
    repaid = variables_where(model, may_repay)
    callable_h = np.minimum(segments.budget_h(direction), np.tril(same_day) @ (hours * sells))
    later, earlier = np.nonzero(is_recent & same_day & sells)
    model.require(budgeted.picked(later) >= level.picked(earlier) * callable_h[later])
    model.require((budgeted - (budgeted - repaid * (hours * round_trip)).previous(0.0))[may_owe & ~starts_day] >= 0.0)
    if not counts and not (starts_day & may_owe).any():
        return Exposure(level, repaid, budgeted)

    # At midnight the hours start afresh, and what the old day may have taken joins the counted part.
    extra = variables_where(model, sells & counts)
    is_counted = np.logical_or.accumulate((sells & counts) | (starts_day & may_owe))
    counted = variables_where(model, is_counted)
    also_repaid = variables_where(model, may_repay & is_counted)
    carried = budgeted.previous(0.0) * starts_day
    before = (counted - also_repaid * (hours * round_trip)).previous(0.0)
    model.require((counted - before - extra * hours - carried)[is_counted] >= 0.0)
    # What was carried was called before midnight, so its wait began a segment earlier.
    is_recent_eve = np.tril(np.roll(is_recent, 1, axis=1))
    recent = (extra * hours).mixed(is_recent.astype(float))
    recently_carried = carried.mixed(is_recent_eve.astype(float))
    model.require((counted - recent - recently_carried)[is_counted] >= 0.0)
    return Exposure(level + extra, repaid + also_repaid, budgeted + counted)
