"""How much of each promise the site can still keep."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.clock import SLOT_S
from controller.dispatch import Dispatch
from controller.frequency.lots import lots_in
from controller.reserves.baseline import slots_of
from controller.reserves.capability import deliverable_kw
from controller.reserves.commitments import Commitment
from controller.series.model import Array


def survey(dispatch: Dispatch, now_s: float) -> Callable[[], list[tuple[Commitment, float]]]:
    """What gives the power that is left of each order and award in force. It may be called from another thread."""
    book, plan, can_prove = dispatch.desk.book, dispatch.plan, dispatch.can_prove
    is_troubled = (
        bool(dispatch.silent or dispatch.tracker.overridden or dispatch.following.strays)
        or plan is None
        or plan.status == "rules"
        or any(s.kind == "order" for s in plan.shortfalls)
    )
    orders, trials = book.in_force("order", now_s), []
    for number, order in enumerate(orders if is_troubled else []):
        # An earlier order keeps its claim, as it did when the later ones were answered.
        terms = replace(order.terms, power_kw=order.power_kw)
        trials.append((terms, replace(dispatch.situation(terms, now_s), orders=orders[:number])))
    awards = [(award, _held_kw(dispatch, award, now_s, is_troubled)) for award in book.in_force("award", now_s)]
    awards += [(award, _stacked_kw(dispatch, award, now_s)) for award in book.stacked(now_s)]

    def finish() -> list[tuple[Commitment, float]]:
        powers_kw = [deliverable_kw(*trial) if can_prove else 0.0 for trial in trials] or [
            order.power_kw for order in orders
        ]
        return [*zip(orders, powers_kw, strict=True), *awards]

    return finish


def _held_kw(dispatch: Dispatch, award: Commitment, now_s: float, is_troubled: bool) -> float:
    """In its worst slot. Awards that overlap share a loss by their size."""
    assert dispatch.plan is not None
    direction = award.terms.direction
    if not is_troubled and not any(s.kind == f"award_{direction.value}" for s in dispatch.plan.shortfalls):
        return award.power_kw
    edges_s = _edges_s(award, now_s)
    return _less(award, dispatch.lost_kw(direction, edges_s) / dispatch.desk.book.awarded_kw(direction, edges_s))


def _stacked_kw(dispatch: Dispatch, award: Commitment, now_s: float) -> float:
    edges_s, desk = _edges_s(award, now_s), dispatch.desk
    promised_kw, lots = desk.stack_kw(edges_s, holds_offers=desk.rules.is_binding), lots_in(award.terms, desk.lots)
    return _less(
        award,
        np.array([dispatch.unstacked_kw(lot.name, edges_s) / promised_kw[lot.name] for lot in lots] or [np.ones(1)]),
    )


def _edges_s(award: Commitment, now_s: float) -> Array:
    starts_s = slots_of(award.terms, now_s)
    return np.array([max(starts_s[0], now_s), *starts_s[1:], starts_s[-1] + SLOT_S])


def _less(award: Commitment, lost: Array) -> float:
    return award.power_kw if lost.max() == 0 else max(math.floor(100 * award.power_kw * (1 - lost.max())) / 100, 0.0)
