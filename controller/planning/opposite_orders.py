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
    obligations = problem.obligations
    is_asked = touched(award, problem.outlook.edges_s) > 0
    max_kw = np.inf
    for direction in Direction:
        slots = is_asked & _is_opposed(problem, direction)
        if not slots.any():
            continue
        frequency_kw = sum(
            kw * obligations.products[product].reserve.power_kw(direction)
            for product, kw in obligations.frequency_capacity_kw.items()
        )
        free_kw = (
            _room_kw(problem, direction, problem.award_holders(slots)) - frequency_kw - obligations.held_kw[direction]
        )
        if is_called_by_orders(award):
            needed_per_kw = 1.0 if direction is award.direction else 0.0
        else:
            products = products_in(award, obligations.products)
            needed_per_kw = sum(product.reserve.power_kw(direction) for product in products)
            free_kw = np.minimum(free_kw, _room_kw(problem, direction, problem.battery_shares) - frequency_kw)
        if needed_per_kw:
            max_kw = min(max_kw, max(float(free_kw[slots].min()), 0.0) / needed_per_kw)
    return max_kw


def limit_offer(site: SiteModel, direction: Direction, offer: Expr, slots: Mask) -> None:
    """Limits the mFRR `offer` and the reserved frequency products to what would fit without opposite orders."""
    problem = site.problem
    slots = slots & _is_opposed(problem, direction)
    if not slots.any():
        return
    reserved = site.reserved_kw[direction]
    room_kw = _room_kw(problem, direction, problem.award_holders(slots))
    site.model.require(Expr.sum([offer, *reserved.values()])[slots] <= room_kw[slots])
    for name, power in reserved.items():
        site.model.require(power[slots] <= _room_kw(problem, direction, [name])[slots])


def _is_opposed(problem: Problem, direction: Direction) -> Mask:
    is_opposed: Mask = direction.sign * problem.obligations.ordered_kw < -1e-6
    return is_opposed & problem.obligations.is_frozen


def _room_kw(problem: Problem, direction: Direction, devices: Iterable[str]) -> Array:
    """How far these devices could move from their shares of a frozen baseline, within the connection's limit."""
    obligations = problem.obligations
    room_kw = problem.zeros()
    for name in devices:
        share_kw = np.nan_to_num(obligations.device_baseline_kw.get(name, 0.0))
        room_kw += problem.bounds[name].room_kw(share_kw, direction).clip(0.0)
    if not obligations.metered:
        limit_kw = problem.grid_limit_kw(direction)
        room_kw = np.fmin(room_kw, (limit_kw - obligations.baseline_kw) * direction.sign).clip(0.0)
    return room_kw
