"""Keeps capacity at hand in a site's MIP: the power, and the energy for calls on it."""

from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.planning.formulation import SiteModel
from controller.planning.problem import EXACT_SLOTS, Problem

_MARGIN = 0.1  # of an award: the least that is held on top against forecast error, where there is room
_ORDER_MARGIN_WEIGHT = 1.5  # above the price of the energy
_FAR_S = 3 * HOUR_S
RAMP_H = 1 / 12
_RECOVERY_H = 1.0  # beyond a day's calls, for those of the day before to be made up


def hold_awards(site: SiteModel, direction: Direction, held_kw: Array, margin: float = _MARGIN) -> Expr:
    """Returns the power that is missing in each slot."""
    if not (slots := held_kw > 0).any():
        return Expr.of(np.zeros(len(held_kw)))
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
    model.dislike(on_top * -outlook.hours[slots])
    hold(site, direction, slots, held_kw[slots] - missing + on_top, segment, period, restores=True)
    missing = missing.gathered(np.flatnonzero(slots), len(slots))
    at_edge = np.diff(held_kw) != 0
    for short in short_of_ramps(
        site,
        direction,
        Expr.of(held_kw),
        at_edge & (held_kw[1:] > held_kw[:-1]),
        at_edge & (held_kw[1:] < held_kw[:-1]),
    ):
        model.penalise(model.excess(short) * RAMP_H, Penalty.HOLD)
    if obligations.reference is None:
        _keep_out_of_steps(site, direction, held_kw - missing, slots)
    return missing


def keep_margin_for_orders(site: SiteModel) -> None:
    """Where free slots prepare the batteries for an order, they do a little more than it will take."""
    problem, obligations = site.problem, site.problem.obligations
    is_far = np.cumsum(np.isnan(obligations.baseline_kw)) > 0
    batteries = [name for name in problem.helpers(is_far) if problem.assets[name].storage]
    for direction in Direction if batteries else ():
        ordered_kwh = (direction.sign * obligations.ordered_kw).clip(0.0) * problem.outlook.hours * is_far
        if not (is_last := (ordered_kwh > 0) & (np.append(ordered_kwh[1:], 0.0) == 0)).any():
            continue
        each_order = runs(ordered_kwh > 0)
        unsure_kwh = sum(problem.assets[name].unsure_kwh(direction) for name in batteries)
        margin_kwh: Array = _MARGIN * np.bincount(each_order, ordered_kwh)[each_order] + unsure_kwh
        spare_kwh = Expr.sum([spare for name in batteries if (spare := site.spare_kwh(name, direction)) is not None])
        site.model.dislike(site.model.excess((-spare_kwh + margin_kwh)[is_last]) * _ORDER_MARGIN_WEIGHT)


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
    shares, checked = {}, np.flatnonzero(slots)[is_last]
    for name in problem.holders(slots):
        by_segment = model.variables(int(segments[-1]) + 1)
        shares[name] = by_segment.repeated(segments)
        if (spare_kwh := site.spare_kwh(name, direction)) is not None:
            model.require(by_segment.mixed(called_hours) <= spare_kwh[checked])
    require_room(site, direction, slots, shares, periods)
    moved = Expr.sum([site.head_start(direction)[slots], *shares.values()])
    model.require((moved - wanted).gathered(periods, int(periods[-1]) + 1) >= 0.0)


def require_room(
    site: SiteModel, direction: Direction, slots: Mask, moves: Mapping[str, Expr], periods: Index | None = None
) -> None:
    """In `slots`, each device can make its move, and the connections can carry them all."""
    problem, is_up = site.problem, direction is Direction.UP
    reserved = {name: power[slots] for name, power in site.reserved_kw[direction].items()}
    moves = {**reserved, **{name: move + reserved[name] if name in reserved else move for name, move in moves.items()}}

    def require(room: Expr) -> None:
        room = room if periods is None else room.gathered(periods, int(periods[-1]) + 1)
        site.model.require(room[np.bincount(room.rows, minlength=len(room)) > 0] >= 0.0)

    for name, move in moves.items():
        require(site.room(name, direction)[slots] - move)
    for name, flow in site.flows.items():
        node, (min_kw, max_kw) = problem.network.nodes[name], problem.limits_kw[name]
        behind = [moves[d] for n in problem.network.behind(node) for d in n.devices if d in moves]
        if behind and np.abs(min_kw if is_up else max_kw).min() < 1e5:
            require((flow - min_kw if is_up else max_kw - flow)[slots] - Expr.sum(behind))
    for phase in site.phases:
        if direction in phase.room and (moved := [moves[n] * s for n, s in phase.shares.items() if n in moves]):
            require(phase.room[direction][slots] - Expr.sum(moved))


def short_of_ramps(site: SiteModel, direction: Direction, held: Expr, rises: Mask, falls: Mask) -> list[Expr]:
    """What must not be positive. At the edge between two slots, ramped calls on both ask for the mean of the two.

    So the slot before an edge that `rises` needs more room than its own, as does the one after an edge that `falls`.
    """
    problem = site.problem
    edges = np.concatenate([np.flatnonzero(rises), np.flatnonzero(falls)])
    if not problem.obligations.has_ramps or not len(edges):
        return []
    slots = np.concatenate([np.flatnonzero(rises), np.flatnonzero(falls) + 1])
    helpers = problem.helpers(np.ones(len(held), dtype=bool))
    rooms = [Expr.sum([held * 0.0, *(site.room(name, direction) for name in helpers)])]
    limit_kw = problem.grid_limit_kw(direction)
    if np.abs(limit_kw).min() < 1e5:
        rooms.append((limit_kw - site.grid) * direction.sign)
    wanted = (held.picked(edges) + held.picked(edges + 1)) / 2 - site.head_start(direction).picked(slots)
    wanted += Expr.sum([held * 0.0, *site.reserved_kw[direction].values()]).picked(slots)
    return [wanted - room.picked(slots) for room in rooms]


def _keep_out_of_steps(site: SiteModel, direction: Direction, held: Expr, slots: Mask) -> None:
    """With nothing smooth to trim them, stepped devices must not be called to below their least power."""
    problem = site.problem
    steps_kw = {n: kw for n in problem.helpers(slots) if (kw := problem.bounds[n].min_on_kw) is not None}
    if steps_kw and not problem.can_trim:
        called = Expr.sum([held * direction.sign, *(site.blocks[name].power for name in steps_kw)]) * slots
        min_kw = np.min([np.where(kw > 0, kw, np.inf) for kw in steps_kw.values()], axis=0)
        max_kw = np.add.reduce([problem.bounds[name].high_kw for name in steps_kw]) * slots
        site.model.off_or_between(called, np.minimum(min_kw, max_kw), max_kw)


def _called_hours(problem: Problem, direction: Direction, slots: Mask, segments: Index, restores: bool) -> Array:
    """By the end of each slot (rows), how much of each term (columns) lies within the latest calls that are allowed.

    Each day has its own hours, so a call across midnight may last for two days' worth.
    """
    outlook, obligations = problem.outlook, problem.obligations
    hours, day, budget_h = outlook.hours[slots], obligations.day[slots], obligations.call_hours[direction][slots]
    if restores and obligations.restoring_lag_h is not None:
        budget_h = _unrestored_hours(problem, direction, slots, obligations.restoring_lag_h)
    ends_h, ends_s = np.cumsum(hours), outlook.edges_s[1:][slots]
    segment_edges_h = np.append(0.0, np.cumsum(np.bincount(segments, hours)))

    def latest(until: Index) -> Array:
        from_h = np.maximum(ends_h[until] - budget_h[until], (ends_h - hours)[day.searchsorted(day[until])])
        return np.diff(segment_edges_h.clip(from_h[:, None], ends_h[until][:, None]), axis=1)

    eve = day.searchsorted(day) - 1  # the last slot of the day before
    is_fresh = (eve >= 0) & (ends_s - ends_s[eve] <= (budget_h + _RECOVERY_H) * HOUR_S)
    called_hours: Array = latest(np.arange(len(hours))) + latest(eve) * is_fresh[:, None]
    return called_hours


def _unrestored_hours(problem: Problem, direction: Direction, slots: Mask, lag_h: float) -> Array:
    """The hours of calls that must come from store. After the lag, baselines restore with the power that is left."""
    held_kw, budget_h = problem.obligations.held_kw, problem.obligations.call_hours[direction][slots]
    stores = (n for n in problem.helpers(slots) if problem.assets[n].storage)
    range_kw = sum((problem.bounds[n].high_kw - problem.bounds[n].low_kw for n in stores), np.zeros(len(slots)))
    limits_kw = (problem.limits_kw[point.name] for point in problem.network.points)
    range_kw = np.minimum(range_kw, sum(max_kw - min_kw for min_kw, max_kw in limits_kw))
    products = problem.obligations.products
    stacked_kw = sum(
        (
            kw * (products[n].reserve.up_kw + products[n].reserve.down_kw)
            for n, kw in problem.obligations.frequency_capacity_kw.items()
        )
    )
    free_kw = (range_kw - stacked_kw - held_kw[direction] - held_kw[direction.opposite])[slots]
    restored = free_kw / held_kw[direction][slots]
    unrestored_h: Array = budget_h - restored.clip(0.0, 1.0) * (budget_h - lag_h).clip(0.0)
    return unrestored_h


def runs(*labels: Array | Index) -> Index:
    """Numbers from 0 that go up wherever any of the labels changes."""
    return np.append(0, np.cumsum((np.diff(np.array(labels, dtype=np.float64)) != 0).any(axis=0)))
