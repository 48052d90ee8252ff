"""An order moves the devices, and so seems to make room in the opposite direction. It may be cancelled at any time,
so no award or offer may count on that room.
"""

from collections.abc import Iterable

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction, ReserveRequest, touched
from controller.domain.products import is_called_by_orders, products_in
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem


def max_award_kw(problem: Problem, award: ReserveRequest) -> float:
    """The most that would fit beside all other awards if opposite orders were cancelled. Infinite without any."""
    obligations, is_asked, max_kw = problem.obligations, touched(award, problem.outlook.edges_s) > 0, np.inf
    for direction in Direction:
        if not (slots := is_asked & _is_opposed(problem, direction)).any():
            continue
        stacked_kw = sum(
            kw * obligations.products[product].reserve.power_kw(direction)
            for product, kw in obligations.frequency_capacity_kw.items()
        )
        free_kw = _room_kw(problem, direction, problem.holders(slots)) - stacked_kw - obligations.held_kw[direction]
        if is_called_by_orders(award):
            needed_per_kw = float(direction is award.direction)
        else:
            needed_per_kw = sum(
                product.reserve.power_kw(direction) for product in products_in(award, obligations.products)
            )
            free_kw = np.minimum(free_kw, _room_kw(problem, direction, problem.battery_shares) - stacked_kw)
        if needed_per_kw:
            max_kw = min(max_kw, max(float(free_kw[slots].min()), 0.0) / needed_per_kw)
    return max_kw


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
    is_opposed: Mask = direction.sign * problem.obligations.ordered_kw < -1e-6
    return is_opposed & ~np.isnan(problem.obligations.baseline_kw)


def _room_kw(problem: Problem, direction: Direction, devices: Iterable[str]) -> Array:
    """How far these devices could move from their shares of a frozen baseline, within the connection's limit."""
    obligations = problem.obligations
    room_kw = np.zeros(len(problem.outlook))
    for name in devices:
        share_kw = np.nan_to_num(obligations.device_baseline_kw.get(name, 0.0))
        room_kw += problem.bounds[name].room_kw(share_kw, direction).clip(0.0)
    if not obligations.metered:
        limit_kw = problem.grid_limit_kw(direction)
        room_kw = np.fmin(room_kw, (limit_kw - obligations.baseline_kw) * direction.sign).clip(0.0)
    return room_kw
