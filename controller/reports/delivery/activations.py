"""Measures each order again from the meter's record, and keeps a thinned trace of it for the plots."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Order
from controller.domain.offers import OfferSlot
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.delivery import Delivery, measure_delivery, settlement_kw
from controller.markets.reserves.metering import Interval

_POINTS = 240  # the most in one trace


class DeliveryRecord(Protocol):
    """What a report is computed from: the journal, or the messages that a drill has received."""

    def commitments(self, from_s: float, to_s: float) -> list[Commitment]: ...
    def offers(self, from_s: float, to_s: float) -> dict[int, OfferSlot]: ...
    def baseline(self, from_s: float, to_s: float) -> dict[int, BaselineSlot]: ...
    def intervals(self, from_s: float, to_s: float) -> list[Interval]: ...
    def seen_until_s(self) -> float: ...
    def notices(self) -> list[str]: ...


@dataclass(frozen=True, slots=True)
class ActivationTrace:
    """Means over equal steps. A step that the meter did not see whole is NaN."""

    edges_s: Array
    baseline_kw: Array
    target_kw: Array
    metered_kw: Array
    band_kw: float


@dataclass(frozen=True, slots=True)
class Activation:
    """One order as it was measured, with the trace for its plot."""

    delivery: Delivery
    is_running: bool
    trace: ActivationTrace


def extent_s(order: Order) -> tuple[float, float]:
    """From when to when any of its revisions asked for power."""
    spans = order.spans()
    return spans[0][1], spans[-1][2]


def measure(
    order: Order, orders: Sequence[Order], record: DeliveryRecord, contract: Contract, until_s: float
) -> Activation | None:
    """What it has delivered by `until_s`. None if it had not begun. `orders` holds all that overlap, this one too."""
    first_s, last_s = extent_s(order)
    margin_s = max((last_s - first_s) / 10, 5.0)
    from_s = math.floor(first_s - margin_s)
    to_s = min(last_s + margin_s, until_s)
    step_s = max(math.ceil((to_s - from_s) / _POINTS), 1)
    baseline, intervals = record.baseline(slot_of(from_s), to_s), record.intervals(from_s, to_s)
    so_far = _cancelled_at(order, until_s) if last_s > until_s else order
    delivery = measure_delivery(so_far, orders, baseline, intervals, contract.tolerance, contract.metered)
    if delivery is None:
        return None
    edges_s = from_s + step_s * np.arange(max((to_s - from_s) // step_s, 1) + 1)
    baseline_kw = means([(s, s + SLOT_S, baseline[s].grid_kw) for s in sorted(baseline)], edges_s)
    sampled = (interval for interval in intervals if interval.bridge_error_kwh is None)
    trace = ActivationTrace(
        edges_s,
        baseline_kw,
        target_kw=baseline_kw + sum(other.signed_kwh(edges_s) for other in orders) * HOUR_S / step_s,
        metered_kw=means([(i.start_s, i.end_s, settlement_kw(i, contract.metered)) for i in sampled], edges_s),
        band_kw=contract.tolerance * delivery.order.power_kw,
    )
    return Activation(delivery, last_s > until_s, trace)


def _cancelled_at(order: Order, at_s: float) -> Order:
    return Order((*order.revisions, replace(order.latest, received_s=at_s, power_kw=0.0)))


def means(periods: Sequence[tuple[float, float, float]], edges_s: Array) -> Array:
    """The mean power in each step, from periods given as start, end and power. NaN where they leave a gap."""
    rows = np.array(periods, dtype=np.float64).reshape(-1, 3)
    rows = rows[~np.isnan(rows[:, 2])]
    if not len(rows):
        return np.full(len(edges_s) - 1, np.nan)
    knots_s = np.maximum.accumulate(rows[:, :2].ravel())
    lengths_s = rows[:, 1] - rows[:, 0]

    def integral(amounts: Array) -> Array:
        after = amounts.cumsum()
        so_far: Array = np.interp(edges_s, knots_s, np.column_stack([after - amounts, after]).ravel())
        return np.diff(so_far)

    steps_s = np.diff(edges_s)
    means_kw: Array = integral(lengths_s * rows[:, 2]) / steps_s
    means_kw[integral(lengths_s) < steps_s - 1e-3] = np.nan
    return means_kw
