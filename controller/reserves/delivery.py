"""Delivered = baseline − metered. No setpoint enters here, and a gap in metering delivers nothing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.clock import HOUR_S, SLOT_S, slot_of
from controller.reserves.baseline import BaselineSlot
from controller.reserves.commitments import Commitment, Order
from controller.reserves.metering import Interval
from controller.series.model import Array


@dataclass(frozen=True, slots=True)
class Quarter:
    start_s: int
    baseline_kw: float | None
    ordered_kwh: float
    delivered_kwh: float
    gap_s: float
    passed: bool


@dataclass(frozen=True, slots=True)
class Delivery:
    """Energies count in the direction of `order`, which is the last revision that asked for power."""

    order: Commitment
    revision: int
    ordered_kwh: float
    late_kwh: float
    """What lay before the order arrived, and so is not in `ordered_kwh`."""
    delivered_kwh: float
    gap_s: float
    rms_error_kw: float
    passed: bool
    quarters: tuple[Quarter, ...]
    device_kwh: Mapping[str, float]
    """Each device against its own share of the baseline. With the load's error they add up to the whole."""


def measure_delivery(
    order: Order,
    orders: Iterable[Order],
    baseline: Mapping[int, BaselineSlot],
    intervals: Sequence[Interval],
    tolerance: float,
) -> Delivery | None:
    """None for an order that was cancelled before it began. `orders` holds all of them, this one too."""
    if not (spans := order.spans()):
        return None
    first, last = spans[0][0], spans[-1][0]
    from_s, to_s, sign = spans[0][1], spans[-1][2], last.terms.direction.sign
    intervals = [interval for interval in intervals if interval.end_s > from_s and interval.start_s < to_s]
    starts_s, ends_s = np.array([(i.start_s, i.end_s) for i in intervals] + [(np.inf, np.inf)]).T
    quarters_s = range(slot_of(from_s), int(np.ceil(to_s)), SLOT_S)
    edges_s = np.unique(np.concatenate([starts_s, ends_s, quarters_s, [from_s]]).clip(from_s, to_s))
    hours, middles_s = np.diff(edges_s) / HOUR_S, (edges_s[:-1] + edges_s[1:]) / 2

    # Each piece lies in one quarter-hour, and in one interval or one gap.
    quarter = ((middles_s - quarters_s[0]) // SLOT_S).astype(int)
    interval = np.searchsorted(ends_s, middles_s)
    interval[starts_s[interval] > middles_s] = len(intervals)
    slots = [baseline.get(start_s) for start_s in quarters_s]

    def moved_kwh(metered_kw: list[float], baseline_kw: list[float]) -> Array:
        moved: Array = (np.array([*metered_kw, np.nan])[interval] - np.array(baseline_kw)[quarter]) * hours
        return moved

    site_kwh = moved_kwh([i.grid_kw for i in intervals], [slot.grid_kw if slot else np.nan for slot in slots])
    is_gap = np.isnan(site_kwh)

    # Overlapping orders share the site's error by their size.
    own_kwh = order.signed_kwh(edges_s)
    every_kwh = np.array([other.signed_kwh(edges_s) for other in orders])
    share = np.abs(own_kwh) / np.maximum(np.abs(every_kwh).sum(axis=0), 1e-15)
    error_kwh = np.nan_to_num((site_kwh - every_kwh.sum(axis=0)) * share)
    due_kwh, delivered_kwh = sign * own_kwh, np.where(is_gap, 0.0, sign * (own_kwh + error_kwh))

    device_kwh = {}
    for name in dict.fromkeys(name for i in intervals for name in i.device_kw):
        metered_kw = [i.device_kw.get(name, np.nan) for i in intervals]
        baseline_kw = [slot.device_kw.get(name, 0.0) if slot else np.nan for slot in slots]
        device_kwh[name] = float(sign * np.nansum(moved_kwh(metered_kw, baseline_kw) * share))

    def per_quarter(values: Array) -> list[float]:
        return [float(total) for total in np.bincount(quarter, values, len(slots))]

    # A quarter that holds only the foot of a ramp is judged against the order's power, not against the foot.
    sums = map(per_quarter, (due_kwh, delivered_kwh, hours * is_gap * HOUR_S, hours * tolerance * last.power_kw))
    quarters = tuple(
        Quarter(start_s, slot.grid_kw if slot else None, due, delivered, gap_s, abs(delivered - due) <= allowed)
        for start_s, slot, due, delivered, gap_s, allowed in zip(quarters_s, slots, *sums, strict=True)
    )
    late_kwh = sign * first.signed_kw * first.terms.full_hours(np.array([first.terms.first_s, from_s]))[0]
    seen_h = hours[~is_gap].sum()
    return Delivery(
        order=last,
        revision=order.latest.terms.revision,
        ordered_kwh=float(due_kwh.sum()),
        late_kwh=float(late_kwh),
        delivered_kwh=float(delivered_kwh.sum()),
        gap_s=float(hours[is_gap].sum() * HOUR_S),
        rms_error_kw=float(np.sqrt((error_kwh**2 / hours).sum() / seen_h)) if seen_h else 0.0,
        passed=bool(abs(delivered_kwh.sum() - due_kwh.sum()) <= tolerance * np.abs(due_kwh).sum()),
        quarters=quarters,
        device_kwh=device_kwh,
    )
