"""Keeps capacity available in a site's MIP: the power, and the energy for calls on it."""

from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.planning.formulation import UNLIMITED_KW, SiteModel
from controller.planning.problem import EXACT_SLOTS, Problem

_MARGIN = 0.1  # of an award: the least that is held on top against forecast error, where there is room
_ORDER_MARGIN_WEIGHT = 1.5  # above the price of the energy
_FAR_S = 3 * HOUR_S  # slots beyond `EXACT_SLOTS` are merged into periods of this length
RAMP_H = 1 / 12
"""The part of a 10-minute ramp that reaches into the neighbouring slot."""
_RECOVERY_H = 1.0  # beyond a day's calls, for those of the day before to be made up


def hold_awards(site: SiteModel, direction: Direction, held_kw: Array, margin: float = _MARGIN) -> Expr:
    """Holds `held_kw`, and a margin where there is room. Returns the power that is missing in each slot."""
    slots = held_kw > 0
    if not slots.any():
        return site.zero
    model, outlook, obligations = site.model, site.problem.outlook, site.problem.obligations
    starts_s = outlook.edges_s[:-1][slots]
    is_near = np.arange(len(starts_s)) < EXACT_SLOTS
    ordered = obligations.between_orders[slots]
    period = runs(np.where(is_near, np.arange(len(starts_s)), starts_s // _FAR_S), ordered)
    # A share for every slot would make the solve several times slower.
    segment = runs(np.where(is_near, starts_s // HOUR_S, starts_s // _FAR_S * _FAR_S), ordered)
    missing = model.repeated(period, 1.0 if obligations.reference is None else np.inf) * held_kw[slots]
    if obligations.bid_kw:  # each energy bid is worked out from the measured state, with a margin of its own
        margin = 0.0
    on_top = model.repeated(period, 1.0) * np.maximum(margin * held_kw, obligations.error_kw.get(direction, 0.0))[slots]
    model.penalise(missing * outlook.hours[slots], Penalty.HOLD)
    model.discourage(on_top * -outlook.hours[slots])
    hold(site, direction, slots, held_kw[slots] - missing + on_top, segment, period, restores=True)
    missing = missing.gathered(np.flatnonzero(slots), len(slots))
    steps_kw = np.diff(held_kw)
    for short in short_of_ramps(site, direction, Expr.of(held_kw), steps_kw > 0, steps_kw < 0):
        model.penalise(model.excess(short) * RAMP_H, Penalty.HOLD)
    if obligations.reference is None:
        _keep_out_of_steps(site, direction, held_kw - missing, slots)
    return missing


def keep_margin_for_orders(site: SiteModel) -> None:
    """Where free slots prepare the batteries for an order, they do a little more than it will take."""
    problem, obligations = site.problem, site.problem.obligations
    is_far = np.logical_or.accumulate(~obligations.is_frozen)  # from the first free slot on
    batteries = [name for name in problem.movable_devices(is_far) if problem.assets[name].storage]
    if not batteries:
        return
    for direction in Direction:
        ordered_kwh = (direction.sign * obligations.ordered_kw).clip(0.0) * problem.outlook.hours * is_far
        is_last = (ordered_kwh > 0) & (np.append(ordered_kwh[1:], 0.0) == 0)
        if not is_last.any():
            continue
        each_order = runs(ordered_kwh > 0)
        unsure_kwh = sum(problem.assets[name].unsure_kwh(direction) for name in batteries)
        margin_kwh: Array = _MARGIN * np.bincount(each_order, ordered_kwh)[each_order] + unsure_kwh
        spare_kwh = Expr.sum([spare for name in batteries if (spare := site.spare_kwh(name, direction)) is not None])
        site.model.discourage(site.model.excess((-spare_kwh + margin_kwh)[is_last]) * _ORDER_MARGIN_WEIGHT)


def hold(
    site: SiteModel,
    direction: Direction,
    slots: Mask,
    wanted: Expr,
    segment: Index | None = None,
    period: Index | None = None,
    *,
    restores: bool = False,
) -> None:
    """In `slots`, the devices together can move `wanted` from the baseline, and keep that up for a day's calls.

    A device's share is the same in slots with the same `segment` number: by default, in a clock hour.
    Slots with the same `period` number need the power only on average, and the energy only at their end.
    Unless it `restores` through baselines, all the energy must be in store, as for a new award.
    """
    model, problem = site.model, site.problem
    periods = np.arange(int(slots.sum())) if period is None else period
    is_last = np.diff(periods, append=-1) != 0
    hourly = runs(problem.outlook.edges_s[:-1][slots] // HOUR_S, problem.obligations.between_orders[slots])
    segments = hourly if segment is None else segment
    called_hours = _called_hours(problem, direction, slots, segments, restores)[is_last]
    checked = np.flatnonzero(slots)[is_last]
    shares = {}
    for name in problem.award_holders(slots):
        by_segment = model.variables(int(segments[-1]) + 1)
        shares[name] = by_segment.repeated(segments)
        if (spare_kwh := site.spare_kwh(name, direction)) is not None:
            model.require(by_segment.mixed(called_hours) <= spare_kwh[checked])
    require_room(site, direction, slots, shares, periods)
    moved = Expr.sum([site.baseline_offset(direction)[slots], *shares.values()])
    model.require((moved - wanted).gathered(periods, int(periods[-1]) + 1) >= 0.0)


def require_room(
    site: SiteModel, direction: Direction, slots: Mask, moves: Mapping[str, Expr], periods: Index | None = None
) -> None:
    """In `slots`, each device can make its move, and the connections can carry them all."""
    reserved = {name: power[slots] for name, power in site.reserved_kw[direction].items()}
    moves = {**reserved, **{name: move + reserved[name] if name in reserved else move for name, move in moves.items()}}

    def require(room: Expr) -> None:
        room = room if periods is None else room.gathered(periods, int(periods[-1]) + 1)
        site.model.require(room[has_variables(room)] >= 0.0)

    for name, move in moves.items():
        require(site.room(name, direction)[slots] - move)
    for limit in site.shared_limits:
        moved = [moves[name] * share for name, share in limit.shares.items() if name in moves]
        if moved and direction in limit.room:
            require(limit.room[direction][slots] - Expr.sum(moved))


def short_of_ramps(site: SiteModel, direction: Direction, held: Expr, rises: Mask, falls: Mask) -> list[Expr]:
    """The power that the devices, and the connection, lack for ramps. Where it is not positive, there is enough.

    At the edge between two slots, ramped calls on both ask for the mean of the two. So the slot before an edge that
    `rises` needs more room than its own, as does the one after an edge that `falls`.
    """
    problem = site.problem
    edges = np.concatenate([np.flatnonzero(rises), np.flatnonzero(falls)])
    if not problem.obligations.has_ramps or not len(edges):
        return []
    slots = np.concatenate([np.flatnonzero(rises), np.flatnonzero(falls) + 1])
    rooms = [Expr.sum([site.zero, *(site.room(name, direction) for name in problem.movable_devices())])]
    limit_kw = problem.grid_limit_kw(direction)
    if np.abs(limit_kw).min() < UNLIMITED_KW:
        rooms.append((limit_kw - site.grid) * direction.sign)
    wanted = (held.picked(edges) + held.picked(edges + 1)) / 2 - site.baseline_offset(direction).picked(slots)
    wanted += Expr.sum([site.zero, *site.reserved_kw[direction].values()]).picked(slots)
    return [wanted - room.picked(slots) for room in rooms]


def _keep_out_of_steps(site: SiteModel, direction: Direction, held: Expr, slots: Mask) -> None:
    """With nothing smooth to trim them, stepped devices must not be called to below their least power."""
    problem = site.problem
    steps_kw = {n: kw for n in problem.movable_devices(slots) if (kw := problem.bounds[n].min_on_kw) is not None}
    if steps_kw and not problem.can_trim:
        called = Expr.sum([held * direction.sign, *(site.blocks[name].power for name in steps_kw)]) * slots
        min_kw = np.min([np.where(kw > 0, kw, np.inf) for kw in steps_kw.values()], axis=0)
        max_kw = np.add.reduce([problem.bounds[name].high_kw for name in steps_kw]) * slots
        site.model.off_or_between(called, np.minimum(min_kw, max_kw), max_kw)


def _called_hours(problem: Problem, direction: Direction, slots: Mask, segments: Index, restores: bool) -> Array:
    """By the end of each slot (rows), how much of each segment (columns) lies within the latest calls that are allowed.

    Each day has its own hours, so a call across midnight may last for two days' worth.
    """
    outlook, obligations = problem.outlook, problem.obligations
    hours, day = outlook.hours[slots], obligations.day[slots]
    budget_h = obligations.call_hours[direction][slots]
    if restores and obligations.restoring_lag_h is not None:
        budget_h = _unrestored_hours(problem, direction, slots, obligations.restoring_lag_h)
    ends_h, ends_s = np.cumsum(hours), outlook.edges_s[1:][slots]
    segment_edges_h = np.append(0.0, np.cumsum(np.bincount(segments, hours)))

    def latest(until: Index) -> Array:
        from_h = np.maximum(ends_h[until] - budget_h[until], (ends_h - hours)[day.searchsorted(day[until])])
        return np.diff(segment_edges_h.clip(from_h[:, None], ends_h[until][:, None]), axis=1)

    eve = day.searchsorted(day) - 1  # the last slot of the day before
    is_unrecovered = (eve >= 0) & (ends_s - ends_s[eve] <= (budget_h + _RECOVERY_H) * HOUR_S)
    called_hours: Array = latest(np.arange(len(hours))) + latest(eve) * is_unrecovered[:, None]
    return called_hours


def _unrestored_hours(problem: Problem, direction: Direction, slots: Mask, lag_h: float) -> Array:
    """The hours of calls that must come from store. After the lag, baselines restore with the power that is left."""
    obligations = problem.obligations
    held_kw, budget_h = obligations.held_kw, obligations.call_hours[direction][slots]
    stores = (n for n in problem.movable_devices(slots) if problem.assets[n].storage)
    range_kw = sum((problem.bounds[n].high_kw - problem.bounds[n].low_kw for n in stores), problem.zeros())
    limits_kw = (problem.limits_kw[point.name] for point in problem.network.points)
    range_kw = np.minimum(range_kw, sum(max_kw - min_kw for min_kw, max_kw in limits_kw))
    reserves = [(obligations.products[name].reserve, kw) for name, kw in obligations.frequency_capacity_kw.items()]
    frequency_kw = sum(kw * (reserve.up_kw + reserve.down_kw) for reserve, kw in reserves)
    free_kw = (range_kw - frequency_kw - held_kw[direction] - held_kw[direction.opposite])[slots]
    restored = free_kw / held_kw[direction][slots]
    unrestored_h: Array = budget_h - restored.clip(0.0, 1.0) * (budget_h - lag_h).clip(0.0)
    return unrestored_h


def variables_where(model: Model, where: Mask, high: float = np.inf) -> Expr:
    """A new variable in each entry that `where` names, and zero in the others."""
    return model.variables(int(where.sum()), high=high).gathered(np.flatnonzero(where), len(where))


def has_variables(expr: Expr) -> Mask:
    """The entries that are not just a constant."""
    return np.bincount(expr.rows, minlength=len(expr)) > 0


def runs(*labels: Array | Index) -> Index:
    """Numbers from 0 that go up wherever any of the labels changes."""
    return np.append(0, np.cumsum((np.diff(np.array(labels, dtype=np.float64)) != 0).any(axis=0)))
