"""Keeps the batteries' power and energy free for frequency products, before anything is held for mFRR."""

from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.planning.formulation import SiteModel
from controller.planning.holding import require_room, variables_where

_MARGIN = 0.1  # of the energy, kept on top so that ordinary activation does not start a recovery
_MARGIN_WEIGHT = 0.5


def hold_frequency_capacity(site: SiteModel, more: Mapping[str, Expr] | None = None) -> None:
    """Holds what is promised, and `more` of some products on top. Call it once, before anything else is held."""
    problem = site.problem
    held = {name: parts for name in problem.battery_shares if (parts := _held_by(site, name, more or {}))}
    if not held:
        return
    for direction in Direction:
        for name, parts in held.items():
            reserves = [(problem.obligations.products[product].reserve, capacity) for product, capacity in parts]
            power = Expr.sum([capacity * reserve.power_kw(direction) for reserve, capacity in reserves])
            energy = Expr.sum([capacity * reserve.energy_kwh(direction) for reserve, capacity in reserves])
            site.reserved_kw[direction][name] = power
            _keep_energy(site, name, direction, energy)
        require_room(site, direction, np.ones(len(problem.outlook), dtype=bool), {})


def _held_by(site: SiteModel, battery: str, more: Mapping[str, Expr]) -> list[tuple[str, Expr]]:
    """The battery's share of each product. It may drop a fraction of what is promised, at a penalty."""
    problem, shares = site.problem, site.problem.battery_shares[battery]
    parts = [(product, more[product] * share) for product, share in shares.items() if product in more]
    whole_kw = problem.obligations.frequency_capacity_kw
    promised_kw = {product: share * whole_kw[product] for product, share in shares.items() if product in whole_kw}
    total_kw = sum(promised_kw.values(), problem.zeros())
    if total_kw.any():
        lost = variables_where(site.model, total_kw != 0, high=1.0)
        site.model.penalise(lost * (total_kw * problem.outlook.hours), Penalty.FREQUENCY)
        parts += [(product, (1 - lost) * kw) for product, kw in promised_kw.items() if kw.any()]
    return parts


def _keep_energy(site: SiteModel, name: str, direction: Direction, energy: Expr) -> None:
    """The energy must be there at both ends of each slot, so that a period begins with it."""
    slots = np.bincount(energy.rows, np.abs(energy.coefs), len(energy)) > 0
    if not slots.any():
        return
    model, problem = site.model, site.problem
    spare = site.spare_kwh(name, direction)
    assert spare is not None
    model.require((spare - energy)[slots] >= 0.0)
    model.require((spare.previous(problem.spare_kwh(name, problem.level(name), direction)) - energy)[slots] >= 0.0)
    short = model.excess((energy * (1 + _MARGIN) - spare)[slots])
    model.discourage(short * (_MARGIN_WEIGHT * problem.outlook.hours[slots]))
    site.reserve_energy(name, direction, energy)
