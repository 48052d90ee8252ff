"""An order moves the devices, and so seems to make room in the opposite direction. It may be cancelled at any time,
so no award or offer may count on that room.
"""

from collections.abc import Iterable

import numpy as np

from controller.control.frequency.products import lots_in
from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import MFRR, Direction, Terms, touched
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem


def most_award_kw(problem: Problem, award: Terms) -> float:
    """The most that would fit beside all other awards if opposite orders were cancelled. Infinite without any."""
    duties, is_asked, most_kw = problem.duties, touched(award, problem.outlook.edges_s) > 0, np.inf
    for direction in Direction:
        if not (slots := is_asked & _is_opposed(problem, direction)).any():
            continue
        stacked_kw = sum(kw * duties.lots[lot].reserve.power_kw(direction) for lot, kw in duties.stack_kw.items())
        free_kw = _room_kw(problem, direction, problem.holders(slots)) - stacked_kw - duties.held_kw[direction]
        if award.product == MFRR:
            needed_per_kw = float(direction is award.direction)
        else:
            needed_per_kw = sum(lot.reserve.power_kw(direction) for lot in lots_in(award, duties.lots))
            free_kw = np.minimum(free_kw, _room_kw(problem, direction, problem.stack_shares) - stacked_kw)
        if needed_per_kw:
            most_kw = min(most_kw, max(float(free_kw[slots].min()), 0.0) / needed_per_kw)
    return most_kw


def limit_offer(site: SiteModel, direction: Direction, offer: Expr, slots: Mask) -> None:
    """The same for what is offered in `slots`: mFRR, and the frequency products that the model has reserved."""
    problem = site.problem
    if not (slots := slots & _is_opposed(problem, direction)).any():
        return
    reserved = site.reserved_kw[direction]
    room_kw = _room_kw(problem, direction, problem.holders(slots))
    site.model.require(Expr.sum([offer, *reserved.values()])[slots] <= room_kw[slots])
    for name, power in reserved.items():
        site.model.require(power[slots] <= _room_kw(problem, direction, [name])[slots])


def _is_opposed(problem: Problem, direction: Direction) -> Mask:
    is_opposed: Mask = direction.sign * problem.duties.ordered_kw < -1e-6
    return is_opposed & ~np.isnan(problem.duties.baseline_kw)


def _room_kw(problem: Problem, direction: Direction, devices: Iterable[str]) -> Array:
    """How far these devices could move from their shares of a frozen baseline, within the connection's limit."""
    duties, is_up = problem.duties, direction is Direction.UP
    room_kw = np.zeros(len(problem.outlook))
    for name in devices:
        bounds = problem.bounds[name]
        share_kw = np.nan_to_num(duties.device_baseline_kw.get(name, 0.0))
        room_kw += (share_kw - bounds.low_kw if is_up else bounds.high_kw - share_kw).clip(0.0)
    if not duties.metered:
        limit_kw = np.add.reduce([problem.limits_kw[point.name][not is_up] for point in problem.network.points])
        room_kw = np.fmin(room_kw, (limit_kw - duties.baseline_kw) * direction.sign).clip(0.0)
    return room_kw
