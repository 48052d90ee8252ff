"""Delivered = baseline − metered. No setpoint enters here, and a gap delivers nothing unless counters bridge it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, runs_of
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Order
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.bridges import usable_bridges
from controller.markets.reserves.metering import Interval

PREPARATION_S = 150.0
"""The standard notice before an order's ramp begins."""
_LASTING_S = 60.0
_MOSTLY = 0.8  # a kettle, or one noisy sample, does not undo an activation


@dataclass(frozen=True, slots=True)
class Quarter:
    """What an order asked for in one quarter-hour, and what was delivered of it."""

    start_s: int
    baseline_kw: float | None
    ordered_kwh: float
    delivered_kwh: float
    gap_s: float
    passed: bool
    rms_error_kw: float | None
    """None where the meter saw nothing."""
    device_kwh: Mapping[str, float]
    bridged_s: float = 0.0
    doubt_kwh: float = 0.0
    """How far the bridged energy may be out."""


@dataclass(frozen=True, slots=True)
class Delivery:
    """The report on one order. Energies count in the direction of `order`, the last revision that asked for power."""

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
    full_after_s: float | None
    """Time to full activation. None if it never came, or came while the meter was not looking."""
    gaps_s: tuple[tuple[float, float], ...]
    """The start and end of each stretch in `gap_s`."""
    bridged_s: float = 0.0
    """Time for which only the meter's energy counters are known. It is not in `gap_s`, nor in any device's part."""


def settlement_kw(interval: Interval, metered: Sequence[str]) -> float:
    """The sum of the `metered` devices, NaN if one was silent. With none it is the connection point."""
    return sum(interval.device_kw.get(name, np.nan) for name in metered) if metered else interval.grid_kw


def measure_delivery(
    order: Order,
    orders: Sequence[Order],
    baseline: Mapping[int, BaselineSlot],
    intervals: Sequence[Interval],
    tolerance: float,
    metered: Sequence[str] = (),
) -> Delivery | None:
    """None for an order that was cancelled before it began. `orders` holds all of them, this one too."""
    if not (spans := order.spans()):
        return None
    (first, from_s, _), (last, _, to_s) = spans[0], spans[-1]
    sign = last.request.direction.sign
    intervals = [interval.net() for interval in intervals if interval.end_s > from_s and interval.start_s < to_s]
    bridges = [] if metered else usable_bridges(order, orders, baseline, intervals, tolerance)
    intervals = [interval for interval in intervals if interval.bridge_error_kwh is None]
    starts_s, ends_s = np.array([(i.start_s, i.end_s) for i in intervals] + [(np.inf, np.inf)]).T
    quarters_s = range(slot_of(from_s), int(np.ceil(to_s)), SLOT_S)
    cuts_s = [at_s for span in spans for at_s in (span.from_s, span.to_s)]
    cuts_s += [at_s for bridge in bridges for at_s in (bridge.start_s, bridge.end_s)]
    edges_s = np.unique(np.concatenate([starts_s, ends_s, quarters_s, cuts_s]).clip(from_s, to_s))
    hours, middles_s = np.diff(edges_s) / HOUR_S, (edges_s[:-1] + edges_s[1:]) / 2

    # Each piece lies in one quarter-hour, and in one interval or one gap.
    quarter = ((middles_s - quarters_s[0]) // SLOT_S).astype(int)
    interval = np.searchsorted(ends_s, middles_s)
    interval[starts_s[interval] > middles_s] = len(intervals)  # stands for a gap, whose power is NaN
    slots = [baseline.get(start_s) for start_s in quarters_s]

    def moved_kwh(metered_kw: list[float], baseline_kw: list[float]) -> Array:
        moved: Array = (np.array([*metered_kw, np.nan])[interval] - np.array(baseline_kw)[quarter]) * hours
        return moved

    meter_kw = [settlement_kw(i, metered) for i in intervals]
    site_kwh = moved_kwh(meter_kw, [slot.grid_kw if slot else np.nan for slot in slots])
    own_kwh = order.signed_kwh(edges_s)
    every_kwh = np.array([other.signed_kwh(edges_s) for other in orders])
    is_seen = ~np.isnan(site_kwh)
    doubt_kwh = np.zeros(len(hours))
    for bridge in bridges:
        is_inside = (bridge.start_s < middles_s) & (middles_s < bridge.end_s) & ~is_seen
        site_kwh[is_inside] = (every_kwh.sum(axis=0) + bridge.miss_kw * hours)[is_inside]
        doubt_kwh[is_inside] = bridge.doubt_kwh * hours[is_inside] / max(hours[is_inside].sum(), 1e-15)
    is_gap = np.isnan(site_kwh)

    # Overlapping orders share the site's error by their size.
    share = np.abs(own_kwh) / np.maximum(np.abs(every_kwh).sum(axis=0), 1e-15)
    error_kwh = np.nan_to_num((site_kwh - every_kwh.sum(axis=0)) * share)
    due_kwh = sign * own_kwh
    delivered_kwh = np.where(is_gap, 0.0, sign * (own_kwh + error_kwh))

    device_kwh = {}
    for name in metered or dict.fromkeys(name for i in intervals for name in i.device_kw):
        metered_kw = [i.device_kw.get(name, np.nan) for i in intervals]
        baseline_kw = [slot.device_kw.get(name, 0.0) if slot else np.nan for slot in slots]
        device_kwh[name] = np.nan_to_num(sign * moved_kwh(metered_kw, baseline_kw) * share * is_seen)

    def per_quarter(values: Array) -> list[float]:
        return [float(total) for total in np.bincount(quarter, values, len(slots))]

    # A quarter that holds only the foot of a ramp takes its tolerance from the order's full power.
    full_kw = sum(c.signed_kw * ((since_s <= middles_s) & (middles_s < until_s)) for c, since_s, until_s in spans)
    squares = error_kwh**2 / hours * is_seen
    gaps_s = hours * is_gap * HOUR_S
    bridged_s = hours * ~(is_gap | is_seen) * HOUR_S
    due, delivered, doubt, gap, bridged = map(per_quarter, (due_kwh, delivered_kwh, doubt_kwh, gaps_s, bridged_s))
    allowed, squared, seen = map(per_quarter, (hours * tolerance * np.abs(full_kw), squares, hours * is_seen))
    parts_kwh = {name: per_quarter(kwh) for name, kwh in device_kwh.items()}
    quarters = tuple(
        Quarter(
            start_s=quarters_s[n],
            baseline_kw=slot.grid_kw if slot else None,
            ordered_kwh=due[n],
            delivered_kwh=delivered[n],
            gap_s=gap[n],
            bridged_s=bridged[n],
            doubt_kwh=doubt[n],
            passed=abs(delivered[n] - due[n]) + doubt[n] <= allowed[n],
            rms_error_kw=(squared[n] / seen[n]) ** 0.5 if seen[n] else None,
            device_kwh={name: kwh[n] for name, kwh in parts_kwh.items()},
        )
        for n, slot in enumerate(slots)
    )
    late_kwh = sign * first.signed_kw * first.request.full_hours(np.array([first.request.first_s, from_s]))[0]
    if is_seen.any():
        mean_square = squares.sum() / hours[is_seen].sum()
    else:  # then its error is what is known of the energy, and a gap has delivered nothing
        mean_square = ((due_kwh - delivered_kwh) ** 2 / hours).sum() / hours.sum()
    moved_kw = np.where(is_seen, (own_kwh + error_kwh) / hours, np.nan)
    return Delivery(
        order=last,
        revision=order.latest.request.revision,
        ordered_kwh=float(due_kwh.sum()),
        late_kwh=float(late_kwh),
        delivered_kwh=float(delivered_kwh.sum()),
        gap_s=float(gaps_s.sum()),
        bridged_s=float(bridged_s.sum()),
        rms_error_kw=float(np.sqrt(mean_square)),
        passed=bool(abs(delivered_kwh.sum() - due_kwh.sum()) + doubt_kwh.sum() <= tolerance * np.abs(due_kwh).sum()),
        quarters=quarters,
        device_kwh={name: float(kwh.sum()) for name, kwh in device_kwh.items()},
        full_after_s=_full_after_s(order, edges_s, moved_kw, np.asarray(full_kw), tolerance),
        gaps_s=tuple((float(edges_s[start]), float(edges_s[end])) for start, end in runs_of(is_gap)),
    )


def _full_after_s(order: Order, edges_s: Array, moved_kw: Array, full_kw: Array, tolerance: float) -> float | None:
    """Until the meter comes within tolerance of full power, and mostly stays for a minute of the hold.

    The clock starts when the order arrives, but no earlier than the standard preparation before its ramp.
    """
    spans = order.spans()
    first, last = spans[0].revision, spans[-1].revision
    hold_start_s = max(first.request.first_s + first.request.ramp_s, edges_s[0])
    hold_end_s = min(last.request.last_s - last.request.ramp_s, spans[-1].to_s)
    is_full = (np.abs(moved_kw - full_kw) <= tolerance * np.abs(full_kw) + 1e-9) & (edges_s[:-1] < hold_end_s)
    min_s = min((hold_end_s - hold_start_s) / 4, _LASTING_S)
    full_s = np.append(0.0, np.cumsum(is_full * np.diff(edges_s)))
    for start, _ in runs_of(is_full):
        window_s = min(hold_end_s - edges_s[start], _LASTING_S)
        stayed_s = np.interp(edges_s[start] + window_s, edges_s, full_s) - full_s[start]
        if window_s >= min_s and stayed_s >= _MOSTLY * window_s:
            is_unseen = start > 0 and np.isnan(moved_kw[start - 1])
            told_s = max(first.received_s, first.request.first_s - PREPARATION_S)
            return None if is_unseen else float(edges_s[start] - told_s)
    return None
