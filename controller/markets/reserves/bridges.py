"""Which gaps in an order's metering the energy counters can stand in for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Order
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.metering import Interval


class Bridge(NamedTuple):
    """A gap whose energy is known. How it was spread over the gap is not."""

    start_s: float
    end_s: float
    miss_kw: float
    """The mean of the meter, less that of the baseline and all orders."""
    doubt_kwh: float
    """How far its energy may be out."""


def usable_bridges(
    order: Order,
    orders: Sequence[Order],
    baseline: Mapping[int, BaselineSlot],
    intervals: Sequence[Interval],
    tolerance: float,
) -> list[Bridge]:
    """The gaps that may be bridged, as long as their uncertainty together stays within the order's tolerance.

    What lay outside the order cannot be told from what lay inside, so that time is uncertain by the order's power.
    """
    spans = order.spans()
    from_s, to_s = spans[0].from_s, spans[-1].to_s
    power_kw = max(span.revision.power_kw for span in spans)
    allowed_kwh = tolerance * abs(float(order.signed_kwh(np.array([from_s, to_s]))[0]))
    bridges = []
    for gap in intervals:
        if gap.bridge_error_kwh is None:
            continue
        outside_s = max(from_s - gap.start_s, 0.0) + max(gap.end_s - to_s, 0.0)
        doubt_kwh = gap.bridge_error_kwh + power_kw * outside_s / HOUR_S
        if doubt_kwh <= allowed_kwh and (target_kw := _mean_target_kw(gap, orders, baseline)) is not None:
            allowed_kwh -= doubt_kwh
            bridges.append(Bridge(gap.start_s, gap.end_s, gap.grid_kw - target_kw, doubt_kwh))
    return bridges


def _mean_target_kw(gap: Interval, orders: Sequence[Order], baseline: Mapping[int, BaselineSlot]) -> float | None:
    starts_s = range(slot_of(gap.start_s), int(np.ceil(gap.end_s)), SLOT_S)
    if any(start_s not in baseline for start_s in starts_s):
        return None
    edges_s = np.array([*starts_s, gap.end_s], dtype=np.float64).clip(gap.start_s)
    hours = np.diff(edges_s) / HOUR_S
    target_kwh = hours @ [baseline[start_s].grid_kw for start_s in starts_s]
    target_kwh += sum(order.signed_kwh(edges_s).sum() for order in orders)
    return float(target_kwh / hours.sum())
