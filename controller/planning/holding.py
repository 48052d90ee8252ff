"""Keeps capacity at hand in a site's MIP: the power, and the energy for calls on it."""

import numpy as np

from controller.clock import HOUR_S
from controller.planning.algebra import Expr
from controller.planning.formulation import SiteModel
from controller.planning.model import Penalty
from controller.reserves.commitments import Direction
from controller.series.model import Array, Index, Mask

_MARGIN = 0.1  # of an award, held on top where there is room, against forecast error
_EXACT_SLOTS = 12  # of those held. Later ones are held coarsely: the plan is made anew long before them.
_FAR_S = 3 * HOUR_S


def hold_awards(site: SiteModel, direction: Direction, held_kw: Array) -> Expr:
    """Returns the power that is missing in each slot."""
    if not (slots := held_kw > 0).any():
        return Expr.of(np.zeros(len(held_kw)))
    model, outlook = site.model, site.problem.outlook
    starts_s = outlook.edges_s[:-1][slots]
    is_near = np.arange(len(starts_s)) < _EXACT_SLOTS
    period = _numbered(np.where(is_near, np.arange(len(starts_s)), starts_s // _FAR_S))
    # A share for every slot would make the solve several times slower.
    term = _numbered(np.where(is_near, starts_s // HOUR_S, starts_s // _FAR_S * _FAR_S))
    missing, margin = (model.repeated(period, high) * held_kw[slots] for high in (1.0, _MARGIN))
    model.penalise(missing * outlook.hours[slots], Penalty.HOLD)
    model.dislike(margin * -outlook.hours[slots])
    hold(site, direction, slots, held_kw[slots] - missing + margin, term, period)
    return missing.gathered(np.flatnonzero(slots), len(slots))


def hold(
    site: SiteModel,
    direction: Direction,
    slots: Mask,
    wanted: Expr,
    term: Index | None = None,
    period: Index | None = None,
) -> None:
    """In `slots`, the devices together can move by `wanted`, and keep that up for `call_hours`.

    A device's share is the same in slots with the same `term` number: by default, in a clock hour.
    Slots with the same `period` number need the power only on average, and the energy only at their end.
    """
    model, problem = site.model, site.problem
    hours, is_up = problem.outlook.hours[slots], direction is Direction.UP
    periods = np.arange(len(hours)) if period is None else period
    is_last = np.diff(periods, append=-1) != 0

    def require_room(room: Expr) -> None:
        model.require(room.gathered(periods, int(periods[-1]) + 1) >= 0.0)

    terms = _numbered(problem.outlook.edges_s[:-1][slots] // HOUR_S) if term is None else term
    called_hours = _called_hours(hours, terms, problem.duties.call_hours)[is_last]
    nothing, shares, checked = Expr.of(np.zeros(len(hours))), {}, np.flatnonzero(slots)[is_last]
    for name, block in site.blocks.items():
        bounds = problem.bounds[name]
        if (bounds.high_kw > bounds.low_kw)[slots].any():
            by_term = model.variables(int(terms[-1]) + 1)
            share = shares[name] = by_term.repeated(terms)
            require_room((block.power - bounds.low_kw if is_up else bounds.high_kw - block.power)[slots] - share)
            if block.spare_kwh is not None:
                model.require(by_term.mixed(called_hours) <= block.spare_kwh(direction)[checked])
    require_room(Expr.sum([nothing, *shares.values()]) - wanted)
    for name, flow in site.flows.items():
        node, (least_kw, most_kw) = problem.network.nodes[name], problem.limits_kw[name]
        behind = [shares[d] for n in problem.network.behind(node) for d in n.devices if d in shares]
        if behind and np.abs(least_kw if is_up else most_kw).min() < 1e5:
            require_room((flow - least_kw if is_up else most_kw - flow)[slots] - Expr.sum(behind))


def _called_hours(hours: Array, terms: Index, call_hours: float) -> Array:
    """By the end of each slot (rows), how much of each term (columns) lies within the last `call_hours`."""
    ends_h = np.cumsum(hours)
    term_edges_h = np.append(0.0, np.cumsum(np.bincount(terms, hours)))
    return np.diff(term_edges_h.clip((ends_h - call_hours)[:, None], ends_h[:, None]), axis=1)


def _numbered(labels: Array) -> Index:
    return np.unique(labels, return_inverse=True)[1]
