"""What the site answers to an order or an award, given all that its dispatch knows. Nothing changes here."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from controller.assets.base import Reserve, State
from controller.clock import SLOT_S, slot_of
from controller.dispatch import HORIZON_SLOTS, Dispatch
from controller.frequency.lots import Lot, awarded_kw, lots_in, reserves_over
from controller.planning.problem import Problem
from controller.reserves.capability import Situation, deliverable_kw
from controller.reserves.commitments import MFRR, Commitment, Terms
from controller.reserves.desk import granted, rejected
from controller.series.model import Array


def weigh(dispatch: Dispatch, terms: Terms, now_s: float) -> Callable[[], Commitment] | None:
    """What gives the answer to terms that are not a repeat. None for an award that the solver must size.

    It may be called from another thread. Nothing changes until the answer is entered.
    """
    if answer := dispatch.desk.answer_on_sight(terms, now_s):
        return lambda: answer
    if silent := {lot.meter for lot in lots_in(terms, dispatch.desk.lots)}.intersection(dispatch.meters.silent):
        return lambda: rejected(terms, now_s, f"{min(map(str, silent))} is silent, so the frequency is not known")
    if terms.kind == "award":
        return None
    if not dispatch.can_prove:
        meter = "a sub-metered device" if dispatch.meters.sample else "the grid meter"
        return lambda: rejected(terms, now_s, f"{meter} is silent, so delivery could not be proved")
    known = situation(dispatch, terms, now_s)
    return lambda: granted(terms, now_s, deliverable_kw(terms, known))


def answer_award(dispatch: Dispatch, terms: Terms, now_s: float, held_kw: float) -> Commitment:
    """`held_kw` is the solver's figure, on the forecasts. What could be called at once must also suit the meter."""
    if refusal := dispatch.desk.refusal_by_pause(terms, now_s):  # it may have begun during the solve
        return rejected(terms, now_s, refusal)
    if terms.product != MFRR:
        return granted(terms, now_s, held_kw)
    frozen_until_s = slot_of(now_s + dispatch.desk.baseline.gate_s) + SLOT_S
    call = dispatch.desk.first_call(replace(terms, power_kw=held_kw), now_s, frozen_until_s)
    if call and held_kw > 0 and dispatch.desk.baseline.gate_s and not dispatch.desk.book.in_force("order", now_s):
        held_kw = min(held_kw, deliverable_kw(call, situation(dispatch, call, now_s)))
    return granted(terms, now_s, held_kw)


def situation(dispatch: Dispatch, terms: Terms, now_s: float) -> Situation:
    return Situation(
        now_s=now_s,
        assets=dispatch.assets,
        states=dispatch.tracker.states,
        load_kw=dispatch.memory.load_kw,
        network=dispatch.network,
        outlook=dispatch.outlook(now_s),
        plan=dispatch.plan,
        baseline_kw=dispatch.desk.baseline.as_if_pinned(terms, now_s).since(now_s),
        orders=dispatch.desk.claims_before(terms, now_s),
        tolerance=dispatch.desk.rules.tolerance,
        metered=dispatch.metered,
        strays=frozenset(dispatch.following.strays),
        reserves=partial(_reserves, dispatch.desk.book.stacked(now_s), dispatch.desk.lots, dispatch.able()),
        is_bid=dispatch.desk.bids.cover(terms, now_s),
    )


def award_problem(dispatch: Dispatch, terms: Terms, now_s: float) -> Problem:
    """What the solver needs to size an award: a horizon that spans every award, without this one."""
    awards = [*dispatch.desk.book.in_force("award", now_s), *dispatch.desk.book.stacked(now_s)]
    ends_s = [terms.end_s, *(award.terms.end_s for award in awards)]
    problem = dispatch.problem(now_s, max(HORIZON_SLOTS, math.ceil((max(ends_s) - slot_of(now_s)) / SLOT_S)))
    return replace(problem, duties=dispatch.desk.duties(problem.outlook.edges_s, terms.id, holds_offers=False))


def _reserves(
    awards: list[Commitment], lots: Mapping[str, Lot], able: Mapping[str, State], edges_s: Array
) -> list[dict[str, Reserve]]:
    return reserves_over(awarded_kw(awards, lots, edges_s), lots, able)
