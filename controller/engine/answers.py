"""What the site answers to an order or an award, given all that its dispatch knows. Nothing changes here."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from controller.assets.operation import FrequencyReserve, State
from controller.control.frequency.products import FrequencyProduct, awarded_kw, reserves_over
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.products import is_called_by_orders, products_in
from controller.engine.engine import Engine
from controller.markets.reserves.acceptance import answer_on_sight, granted
from controller.markets.reserves.book import rejected
from controller.markets.reserves.capability import Situation, deliverable_kw, missed_kwh, order_misses_kw
from controller.markets.reserves.claims import claims_before, first_call, preparing_slots
from controller.markets.reserves.slot_obligations import obligations_of
from controller.planning.problem import Problem
from controller.series.outlook import HORIZON_SLOTS

_HARMLESS_KW, _HARMLESS_KWH = 0.005, 0.02


def on_sight(engine: Engine, request: ReserveRequest, now_s: float) -> Commitment | None:
    """The answer to terms that are not a repeat, where it does not depend on what the devices can do."""
    if answer := answer_on_sight(engine.position, request, now_s):
        return answer
    if silent := {product.meter for product in products_in(request, engine.position.frequency_products)}.intersection(
        engine.meters.silent
    ):
        return rejected(request, now_s, f"{min(map(str, silent))} is silent, so the frequency is not known")
    could_be_called = is_called_by_orders(request) and request.start_s < now_s + SLOT_S
    if (request.kind == "order" or could_be_called) and not engine.can_prove:
        meter = "a sub-metered device" if engine.meters.sample else "the grid meter"
        return rejected(request, now_s, f"{meter} is silent, so delivery could not be proved")
    return None


def weigh(engine: Engine, order: ReserveRequest, now_s: float) -> Callable[[], Commitment]:
    """What gives the answer to any other order. It holds a snapshot, and may be called from another thread."""
    known = situation(engine, order, now_s).within_sight()
    for_itself = _preparing(engine, [order], now_s)
    later = [c.request for c in known.orders if c.request.kind == "order" and c.request.first_s > order.first_s]
    for_others = _preparing(engine, later, now_s)
    # The order freezes its own slots, and only those after it can make up for the energy that it takes.
    left = for_itself | {start_s: direction for start_s, direction in for_others.items() if start_s >= order.last_s}

    def answer() -> Commitment:
        power_kw = deliverable_kw(order, known)
        if power_kw < order.power_kw and left:
            power_kw = max(power_kw, deliverable_kw(order, replace(known, preparing=left)))
        # An order that was granted on preparation falls short until a plan has put that into the baseline.
        if power_kw > 0 and for_others and missed_kwh(known) > _HARMLESS_KWH:
            orders = [*known.orders, Commitment(order, now_s, "accepted", power_kw)]
            without_kwh = missed_kwh(replace(known, preparing=for_others))
            if missed_kwh(replace(known, orders=orders, preparing=left)) > without_kwh + _HARMLESS_KWH:
                power_kw = 0.0
        return granted(order, now_s, power_kw)

    return answer


def _preparing(engine: Engine, orders: Iterable[ReserveRequest], now_s: float) -> dict[int, Direction]:
    """The slots in which the next plan could prepare for these orders. None while the solver gives no plans."""
    if engine.plan is None or engine.plan.status == "rules" or engine.plan_fault:
        return {}
    return {start_s: order.direction for order in orders for start_s in preparing_slots(engine.position, order, now_s)}


def weigh_award(engine: Engine, award: ReserveRequest, now_s: float, held_kw: float) -> Callable[[], Commitment]:
    """The same for an award. `held_kw` is the solver's figure, which knows only forecasts and whole quarter-hours."""
    position = engine.position
    if held_kw > 0 and not is_called_by_orders(award):
        return _weigh_beside_orders(engine, award, now_s, held_kw)
    # What could be called at once must also suit the meter.
    call = first_call(
        position, replace(award, power_kw=held_kw), now_s, slot_of(now_s + position.baseline.gate_s) + SLOT_S
    )
    if call and held_kw > 0 and position.baseline.gate_s and not position.book.in_force("order", now_s):
        known = situation(engine, call, now_s)
        return lambda: granted(award, now_s, deliverable_kw(call, known))
    return lambda: granted(award, now_s, held_kw)


def _weigh_beside_orders(
    engine: Engine, award: ReserveRequest, now_s: float, held_kw: float
) -> Callable[[], Commitment]:
    """A frequency product goes before an order. So it gets only the room that orders leave at each instant."""
    position, able = engine.position, engine.responding()
    orders = [c for c in position.book.in_force("order", now_s) if c.request.first_s < award.end_s + SLOT_S]
    if not any(order.request.last_s > award.start_s for order in orders):
        return lambda: granted(award, now_s, held_kw)
    known = situation(engine, orders[0].request, now_s)
    known = replace(known, reserve_edges_s=[*known.reserve_edges_s, award.start_s, award.end_s])
    others = position.book.frequency_awards(now_s, but=award.id)
    # Orders in one direction must also fit once those in the other are cancelled.
    by_direction = ([order for order in orders if order.request.direction is direction] for direction in Direction)
    cases = [orders, *(alike for alike in by_direction if 0 < len(alike) < len(orders))]

    def misses_kw(power_kw: float) -> Array:
        awards = [*others, Commitment(award, now_s, "accepted", power_kw)]
        reserves = partial(_reserves, awards, position.frequency_products, able)
        return np.concatenate([order_misses_kw(replace(known, orders=case, reserves=reserves)) for case in cases])

    def answer() -> Commitment:
        allowed_kw, low_kw, high_kw = misses_kw(0.0) + _HARMLESS_KW, 0.0, held_kw
        if (misses_kw(held_kw) <= allowed_kw).all():
            return granted(award, now_s, held_kw)
        while high_kw - low_kw > max(_HARMLESS_KW, held_kw / 500):
            tried_kw = (low_kw + high_kw) / 2
            low_kw, high_kw = (tried_kw, high_kw) if (misses_kw(tried_kw) <= allowed_kw).all() else (low_kw, tried_kw)
        return granted(award, now_s, low_kw)

    return answer


def situation(engine: Engine, request: ReserveRequest, now_s: float) -> Situation:
    stacked = engine.book.frequency_awards(now_s)
    return Situation(
        now_s=now_s,
        assets=engine.assets,
        states=engine.states,
        load_kw=engine.memory.load_kw,
        network=engine.network,
        outlook=engine.expectations.outlook(now_s),
        plan=engine.plan,
        baseline_kw=engine.baseline.as_if_pinned(request, now_s).since(now_s),
        orders=claims_before(engine.position, request, now_s),
        tolerance=engine.position.rules.tolerance,
        metered=engine.metered,
        non_responding=frozenset(engine.non_responding),
        reserves=partial(_reserves, stacked, engine.position.frequency_products, engine.responding()),
        reserve_edges_s=sorted({at_s for award in stacked for at_s in (award.request.start_s, award.request.end_s)}),
        is_bid=engine.position.bids.cover(request, now_s),
    )


def award_problem(engine: Engine, request: ReserveRequest, now_s: float) -> Problem:
    """What the solver needs to size an award: a horizon that spans every award, without this one."""
    awards = [*engine.book.running("award", now_s)]
    ends_s = [request.end_s, *(award.request.end_s for award in awards)]
    problem = engine.problem(now_s, max(HORIZON_SLOTS, math.ceil((max(ends_s) - slot_of(now_s)) / SLOT_S)))
    return replace(
        problem, obligations=obligations_of(engine.position, problem.outlook.edges_s, request.id, holds_offers=False)
    )


def _reserves(
    awards: list[Commitment], products: Mapping[str, FrequencyProduct], able: Mapping[str, State], edges_s: Array
) -> list[dict[str, FrequencyReserve]]:
    return reserves_over(awarded_kw(awards, products, edges_s), products, able)
