"""Keeps capacity at hand in a site's MIP: the power, and the energy for calls on it."""

import numpy as np

from controller.clock import HOUR_S
from controller.planning.algebra import Expr
from controller.planning.formulation import SiteModel
from controller.planning.model import Penalty
from controller.reserves.commitments import Direction
from controller.series.model import Array, Index, Mask

_MARGIN = 0.1  # of an award, held on top where there is room, against forecast error
_EXACT_SLOTS = 12  # of those held. Later ones go by the hour: the plan is made anew long before them.


def hold_awards(site: SiteModel, direction: Direction, held_kw: Array) -> Expr:
    """Returns the power that is missing in each slot."""
    if not (slots := held_kw > 0).any():
        return Expr.of(np.zeros(len(held_kw)))
    model, outlook = site.model, site.problem.outlook
    index = np.arange(slots.sum())
    period = _numbered(np.where(index < _EXACT_SLOTS, index, outlook.edges_s[:-1][slots] // HOUR_S))
    missing, margin = (model.repeated(period, high) * held_kw[slots] for high in (1.0, _MARGIN))
    model.penalise(missing * outlook.hours[slots], Penalty.HOLD)
    model.dislike(margin * -outlook.hours[slots])
    hold(site, direction, slots, held_kw[slots] - missing + margin, period)
    return missing.gathered(np.flatnonzero(slots), len(slots))


def hold(site: SiteModel, direction: Direction, slots: Mask, wanted: Expr, period: Index | None = None) -> None:
    """In `slots`, the devices together can move by `wanted`, and keep that up for `call_hours`.

    Slots with the same `period` number need the power only on average, and the energy only at their end.
    """
    model, problem = site.model, site.problem
    hours, is_up = problem.outlook.hours[slots], direction is Direction.UP
    periods = np.arange(len(hours)) if period is None else period
    is_last = np.diff(periods, append=-1) != 0

    def require_room(room: Expr) -> None:
        model.require(room.gathered(periods, int(periods[-1]) + 1) >= 0.0)

    # A device's share lasts a clock hour. One for each slot would make the solve several times slower.
    hour_of_slot = _numbered(problem.outlook.edges_s[:-1][slots] // HOUR_S)
    nothing, shares = Expr.of(np.zeros(len(hours))), {}
    for name, block in site.blocks.items():
        bounds = problem.bounds[name]
        if (bounds.high_kw > bounds.low_kw)[slots].any():
            share = shares[name] = model.repeated(hour_of_slot)
            require_room((block.power - bounds.low_kw if is_up else bounds.high_kw - block.power)[slots] - share)
            if block.spare_kwh is not None:
                called = share.trailing_sum(hours, problem.duties.call_hours)
                model.require((block.spare_kwh(direction)[slots] - called)[is_last] >= 0.0)
    require_room(Expr.sum([nothing, *shares.values()]) - wanted)
    for name, flow in site.flows.items():
        node, (least_kw, most_kw) = problem.network.nodes[name], problem.limits_kw[name]
        behind = [shares[d] for n in problem.network.behind(node) for d in n.devices if d in shares]
        if behind and np.abs(least_kw if is_up else most_kw).min() < 1e5:
            require_room((flow - least_kw if is_up else most_kw - flow)[slots] - Expr.sum(behind))


def _numbered(labels: Array) -> Index:
    return np.unique(labels, return_inverse=True)[1]
