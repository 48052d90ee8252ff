"""Keeps the batteries' power and energy free for frequency products, before anything is held for mFRR."""

from collections.abc import Mapping

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.planning.formulation import SiteModel
from controller.planning.holding import require_room

_MARGIN, _MARGIN_WEIGHT = 0.1, 0.5  # energy on top, so that ordinary activation does not start a recovery


def hold_frequency_capacity(site: SiteModel, more: Mapping[str, Expr] | None = None) -> None:
    """What is promised, and `more` of some lots on top. Call it once, before anything else is held."""
    model, problem, hours = site.model, site.problem, site.problem.outlook.hours
    amounts: dict[str, list[tuple[str, Expr]]] = {}
    for name in problem.battery_shares:
        promised_kw = {
            product: share * problem.obligations.frequency_capacity_kw.get(product, 0 * hours)
            for product, share in problem.battery_shares[name].items()
        }
        amounts[name] = [
            (product, kw * share)
            for product, share in problem.battery_shares[name].items()
            if (kw := (more or {}).get(product))
        ]
        if (total_kw := sum(promised_kw.values(), 0 * hours)).any():
            slots = np.flatnonzero(total_kw)
            lost = model.variables(len(slots), high=1.0).gathered(slots, len(hours))
            model.penalise(lost * (total_kw * hours), Penalty.FREQUENCY)
            amounts[name] += [(product, (1 - lost) * kw) for product, kw in promised_kw.items() if kw.any()]
    if not (amounts := {name: parts for name, parts in amounts.items() if parts}):
        return
    for direction in Direction:
        for name, parts in amounts.items():
            reserves = [(problem.obligations.products[product].reserve, amount) for product, amount in parts]
            site.reserved_kw[direction][name] = Expr.sum(
                [amount * reserve.power_kw(direction) for reserve, amount in reserves]
            )
            _keep_energy(
                site,
                name,
                direction,
                Expr.sum([amount * reserve.energy_kwh(direction) for reserve, amount in reserves]),
            )
        require_room(site, direction, np.ones(len(hours), dtype=bool), {})


def _keep_energy(site: SiteModel, name: str, direction: Direction, energy: Expr) -> None:
    """At both ends of each slot: a period begins with its energy in hand."""
    if not (slots := np.bincount(energy.rows, np.abs(energy.coefs), len(energy)) > 0).any():
        return
    model, problem, spare = site.model, site.problem, site.spare_kwh(name, direction)
    assert spare is not None
    model.require((spare - energy)[slots] >= 0.0)
    model.require((spare.previous(problem.spare_kwh(name, problem.level(name), direction)) - energy)[slots] >= 0.0)
    short = model.excess((energy * (1 + _MARGIN) - spare)[slots])
    model.dislike(short * (_MARGIN_WEIGHT * problem.outlook.hours[slots]))
    site.reserve_energy(name, direction, energy)
