"""What the site answers to an order or an award, given all that the engine knows. Nothing changes here."""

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
from controller.engine.late_meters import refusal_by_lag
from controller.markets.reserves.acceptance import answer_by_rules, granted
from controller.markets.reserves.book import rejected
from controller.markets.reserves.capability import Situation, deliverable_kw, missed_kwh, order_misses_kw
from controller.markets.reserves.claims import claims_before, first_call, preparing_slots
from controller.markets.reserves.slot_obligations import obligations_of
from controller.planning.problem import Problem
from controller.series.outlook import HORIZON_SLOTS

_HARMLESS_KW, _HARMLESS_KWH = 0.005, 0.02  # a new promise may take this much from earlier orders


def immediate_answer(engine: Engine, request: ReserveRequest, now_s: float) -> Commitment | None:
    """The answer to a request that is not a repeat, where it does not depend on what the devices can do."""
    if answer := answer_by_rules(engine.position, request, now_s):
        return answer
    meters = {product.meter for product in products_in(request, engine.position.frequency_products)}
    if silent := [meter for meter in engine.meters.silent if meter in meters]:
        return rejected(request, now_s, f"{min(silent)} is silent, so the frequency is not known")
    could_be_called = is_called_by_orders(request) and request.start_s < now_s + SLOT_S
    if (request.kind == "order" or could_be_called) and not engine.can_measure_delivery:
        meter = "a sub-metered device" if engine.meters.sample else "the grid meter"
        return rejected(request, now_s, f"{meter} is silent, so delivery could not be proved")
    if (refusal := refusal_by_lag(engine, request)) and not engine.position.bids.cover(request, now_s):
        return rejected(request, now_s, refusal)
    return None


def assess_order(engine: Engine, order: ReserveRequest, now_s: float) -> Callable[[], Commitment]:
    """A function that answers any other order, from what the devices can do. Another thread may call it."""
    snapshot = situation(engine, order, now_s).without_far_orders()
    for_itself = _preparing(engine, [order], now_s)
    later = [c.request for c in snapshot.orders if c.request.kind == "order" and c.request.first_s > order.first_s]
    for_others = _preparing(engine, later, now_s)
    # The order freezes its own slots, and only those after it can make up for the energy that it takes.
    still_free = for_itself | {at_s: direction for at_s, direction in for_others.items() if at_s >= order.last_s}

    def deliverable_in(case: Situation, request: ReserveRequest) -> float:
        power_kw = deliverable_kw(request, case)
        if power_kw < request.power_kw and still_free:
            power_kw = max(power_kw, deliverable_kw(request, replace(case, preparing=still_free)))
        return power_kw

    def answer() -> Commitment:
        power_kw = deliverable_in(snapshot, order)
        if power_kw > 0 and (deserted := _without_arrivals(snapshot, order)):
            power_kw = deliverable_in(deserted, replace(order, power_kw=power_kw))
        # A later order may rely on energy that the next plan has yet to store, so it seems to fall short already.
        # Refuse this one only if it makes that worse, once that plan is allowed for.
        if power_kw > 0 and for_others and missed_kwh(snapshot) > _HARMLESS_KWH:
            orders = [*snapshot.orders, Commitment(order, now_s, "accepted", power_kw)]
            without_kwh = missed_kwh(replace(snapshot, preparing=for_others))
            if missed_kwh(replace(snapshot, orders=orders, preparing=still_free)) > without_kwh + _HARMLESS_KWH:
                power_kw = 0.0
        return granted(order, now_s, power_kw)

    return answer


def _without_arrivals(known: Situation, order: ReserveRequest) -> Situation | None:
    """The case without the cars that are only expected or guessed. None if none is, or a bid has allowed for it."""
    absent = {name: known.assets[name].without_arrivals(state, order.last_s) for name, state in known.states.items()}
    changed = {name: state for name, state in absent.items() if state is not None}
    return replace(known, states={**known.states, **changed}) if changed and not known.is_bid else None


def _preparing(engine: Engine, orders: Iterable[ReserveRequest], now_s: float) -> dict[int, Direction]:
    """The slots in which the next plan could prepare for these orders. None while the solver gives no plans."""
    if engine.plan is None or engine.plan.status == "rules" or engine.plan_fault:
        return {}
    return {start_s: order.direction for order in orders for start_s in preparing_slots(engine.position, order, now_s)}


def assess_award(engine: Engine, award: ReserveRequest, now_s: float, held_kw: float) -> Callable[[], Commitment]:
    """The same for an award. `held_kw` is the solver's figure, which knows only forecasts and whole quarter-hours."""
    if held_kw > 0 and not is_called_by_orders(award):
        return _weigh_beside_orders(engine, award, now_s, held_kw)
    # What could be called at once must also suit the meter.
    frozen_until_s = slot_of(now_s + engine.baseline.gate_s) + SLOT_S
    call = first_call(engine.position, replace(award, power_kw=held_kw), now_s, frozen_until_s)
    if call and held_kw > 0 and engine.baseline.gate_s and not engine.book.in_force("order", now_s):
        snapshot = situation(engine, call, now_s)
        return lambda: granted(award, now_s, deliverable_kw(call, snapshot))
    return lambda: granted(award, now_s, held_kw)


def _weigh_beside_orders(
    engine: Engine, award: ReserveRequest, now_s: float, held_kw: float
) -> Callable[[], Commitment]:
    """A frequency product goes before an order. So it gets only the room that orders leave at each instant."""
    orders = [c for c in engine.book.in_force("order", now_s) if c.request.first_s < award.end_s + SLOT_S]
    if not any(order.request.last_s > award.start_s for order in orders):
        return lambda: granted(award, now_s, held_kw)
    snapshot = situation(engine, orders[0].request, now_s)
    snapshot = replace(snapshot, reserve_edges_s=[*snapshot.reserve_edges_s, award.start_s, award.end_s])
    others = engine.book.frequency_awards(now_s, but=award.id)
    products, able = engine.position.frequency_products, engine.responding()
    # Orders in one direction must also fit once those in the other are cancelled.
    by_direction = ([order for order in orders if order.request.direction is direction] for direction in Direction)
    cases = [orders, *(alike for alike in by_direction if 0 < len(alike) < len(orders))]

    def misses_kw(power_kw: float) -> Array:
        awards = [*others, Commitment(award, now_s, "accepted", power_kw)]
        reserves = partial(_reserves, awards, products, able)
        return np.concatenate([order_misses_kw(replace(snapshot, orders=case, reserves=reserves)) for case in cases])

    def answer() -> Commitment:
        allowed_kw = misses_kw(0.0) + _HARMLESS_KW
        if (misses_kw(held_kw) <= allowed_kw).all():
            return granted(award, now_s, held_kw)
        low_kw, high_kw = 0.0, held_kw
        while high_kw - low_kw > max(_HARMLESS_KW, held_kw / 500):
            tried_kw = (low_kw + high_kw) / 2
            if (misses_kw(tried_kw) <= allowed_kw).all():
                low_kw = tried_kw
            else:
                high_kw = tried_kw
        return granted(award, now_s, low_kw)

    return answer


def situation(engine: Engine, request: ReserveRequest, now_s: float) -> Situation:
    """The snapshot from which `deliverable_kw` works out a request's power."""
    frequency_awards = engine.book.frequency_awards(now_s)
    is_bid = engine.position.bids.cover(request, now_s)
    states = {name: engine.assets[name].if_in_doubt(s, request.direction) for name, s in engine.states.items()}
    return Situation(
        now_s=now_s,
        assets=dict(engine.assets),
        states=engine.states if is_bid else states,
        load_kw=engine.memory.load_kw,
        network=engine.network,
        outlook=engine.expectations.outlook(now_s),
        plan=engine.plan,
        baseline_kw=engine.baseline.as_if_pinned(request, now_s).since(now_s),
        orders=claims_before(engine.position, request, now_s),
        tolerance=engine.position.rules.tolerance,
        metered=engine.metered,
        non_responding=frozenset(engine.non_responding),
        reserves=partial(_reserves, frequency_awards, engine.position.frequency_products, engine.responding()),
        reserve_edges_s=sorted({at_s for c in frequency_awards for at_s in (c.request.start_s, c.request.end_s)}),
        is_bid=is_bid,
    )


def award_problem(engine: Engine, request: ReserveRequest, now_s: float) -> Problem:
    """What the solver needs to size an award: a horizon that spans every award, without this one."""
    ends_s = [request.end_s, *(award.request.end_s for award in engine.book.running("award", now_s))]
    problem = engine.problem(now_s, max(HORIZON_SLOTS, math.ceil((max(ends_s) - slot_of(now_s)) / SLOT_S)))
    obligations = obligations_of(engine.position, problem.outlook.edges_s, request.id, holds_offers=False)
    return replace(problem, obligations=obligations)


def _reserves(
    awards: list[Commitment], products: Mapping[str, FrequencyProduct], able: Mapping[str, State], edges_s: Array
) -> list[dict[str, FrequencyReserve]]:
    return reserves_over(awarded_kw(awards, products, edges_s), products, able)
