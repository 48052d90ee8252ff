"""How much reserve is at hand, and how much of each promise the site can still keep."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.assets.operation import Envelope, clamp
from controller.control.allocation import DeviceAllocation, Goal, allocate
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction
from controller.domain.products import MFRR_PRODUCTS, products_in
from controller.engine.answers import situation
from controller.engine.engine import Engine
from controller.markets.reserves.baseline import slots_of
from controller.markets.reserves.capability import ANY_KW, deliverable_kw
from controller.planning.problem import EXACT_SLOTS

_NOTICEABLE_KW = 0.005


def reserve_at_hand_kw(engine: Engine, now_s: float) -> dict[Direction, float]:
    """How far from the baseline the devices that answer could keep the meter for a quarter-hour.

    A distance that is there anyway is no reserve, such as the power that a sleeping car does not take.
    """
    slot, states = engine.baseline.slots.get(slot_of(now_s)), engine.states
    if slot is None or not engine.can_prove:
        return dict.fromkeys(Direction, 0.0)
    spans = engine.spans(now_s, SLOT_S / HOUR_S)
    spans |= {name: spans[name]._replace(reserve=reserve) for name, reserve in engine.responder.reserves.items()}
    asked_kw = {name: engine.memory.asked_kw(name) or 0.0 for name in states}
    envelopes = {n: engine.assets[n].envelope(state, spans[n], asked_kw[n]) for n, state in states.items()}
    off_share_kw = 0.0
    for name, state in states.items():
        if engine.assets[name].can_move(state) and name not in engine.non_responding:
            continue
        power_kw = state.power_kw
        envelopes[name] = Envelope((power_kw, power_kw), (power_kw, power_kw))
        if name in (engine.metered or states):
            off_share_kw += power_kw - slot.device_kw.get(name, power_kw)
    circuit, furthest_kw = (
        replace(engine.expectations.circuit, load_kw=engine.memory.load_kw or engine.expectations.circuit.load_kw),
        {},
    )
    for direction in Direction:
        allocations = [DeviceAllocation.at_plan(engine.assets[name], e, e.need, 0.0) for name, e in envelopes.items()]
        goal = Goal(direction.sign * ANY_KW, direction.sign * ANY_KW, "", {}, True, metered=engine.metered)
        furthest_kw[direction] = allocate(allocations, circuit, goal)
    range_kw = furthest_kw[Direction.DOWN] - furthest_kw[Direction.UP]
    return {
        direction: clamp(
            direction.sign * (kw - slot.grid_kw) - max(direction.sign * off_share_kw, 0.0), 0.0, max(range_kw, 0.0)
        )
        for direction, kw in furthest_kw.items()
    }


def unheld_kw(engine: Engine, direction: Direction, edges_s: Array) -> Array:
    """What the plan cannot hold. Far slots are planned too coarsely to tell, unless a device is lost."""
    plan, unheld_kw = engine.plan, np.zeros(len(edges_s) - 1)
    if plan is None:
        return unheld_kw
    # Without its meter, or by the rules alone, the site can vouch for nothing.
    held_kw = plan.held_kw[direction]
    missing_kw = plan.unheld_kw.get(direction, held_kw) if engine.can_prove else held_kw
    is_known = (len(engine.states) < len(engine.assets) or bool(engine.non_responding)) | (
        np.cumsum(held_kw > 0) <= EXACT_SLOTS
    )
    for index, slot in enumerate(map(plan.slot_at, edges_s[:-1].tolist())):
        if slot is not None and is_known[slot] and missing_kw[slot] > _NOTICEABLE_KW:
            unheld_kw[index] = missing_kw[slot]
    return unheld_kw


def unheld_frequency_kw(engine: Engine, product: str, edges_s: Array) -> Array:
    """What the plan cannot hold of a frequency product."""
    plan, starts_s = engine.plan, edges_s[:-1].tolist()
    if plan is None or product not in plan.unheld_frequency_kw:
        return np.zeros(len(starts_s))
    missing_kw = np.array(
        [0.0 if slot is None else plan.unheld_frequency_kw[product][slot] for slot in map(plan.slot_at, starts_s)]
    )
    if engine.position.frequency_products[product].meter in engine.meters.silent:
        return engine.position.frequency_capacity_kw(edges_s, holds_offers=engine.position.rules.is_binding).get(
            product, missing_kw
        )
    return np.where(missing_kw > _NOTICEABLE_KW, missing_kw, 0.0)


def lost_kw(engine: Engine, direction: Direction, edges_s: Array) -> Array:
    """The part of that which is awarded. What is only offered goes first."""
    position = engine.position
    offered_kw = position.offers.capacity_kw(MFRR_PRODUCTS[direction], edges_s[:-1]) * position.rules.is_binding
    unsold_kw = (offered_kw - position.book.awarded_kw(MFRR_PRODUCTS[direction], edges_s)).clip(0.0)
    lost_kw: Array = (unheld_kw(engine, direction, edges_s) - unsold_kw).clip(0.0)
    return lost_kw


def survey(engine: Engine, now_s: float) -> Callable[[], list[tuple[Commitment, float]]]:
    """What gives the power that is left of each order and award in force. It may be called from another thread."""
    book, plan, can_prove = engine.book, engine.plan, engine.can_prove
    is_troubled = (
        engine.has_lost_a_device
        or not can_prove
        or plan is None
        or plan.status == "rules"
        or any(s.kind == "order" for s in plan.shortfalls)
    )
    orders, trials = book.in_force("order", now_s), []
    for number, order in enumerate(orders if is_troubled else []):
        # An earlier order keeps its claim, as it did when the later ones were answered.
        request = replace(order.request, power_kw=order.power_kw)
        trials.append((request, replace(situation(engine, request, now_s), orders=orders[:number])))
    awards = [(award, _held_kw(engine, award, now_s, is_troubled)) for award in book.in_force("award", now_s)]
    awards += [(award, _stacked_kw(engine, award, now_s)) for award in book.frequency_awards(now_s)]

    def finish() -> list[tuple[Commitment, float]]:
        powers_kw = [deliverable_kw(*trial) if can_prove else 0.0 for trial in trials] or [
            order.power_kw for order in orders
        ]
        return [*zip(orders, powers_kw, strict=True), *awards]

    return finish


def _held_kw(engine: Engine, award: Commitment, now_s: float, is_troubled: bool) -> float:
    """In its worst slot. Awards that overlap share a loss by their size."""
    assert engine.plan is not None
    direction = award.request.direction
    if not is_troubled and not any(s.kind == f"award_{direction.value}" for s in engine.plan.shortfalls):
        return award.power_kw
    edges_s = _edges_s(award, now_s)
    return _less(award, lost_kw(engine, direction, edges_s) / engine.book.awarded_kw(MFRR_PRODUCTS[direction], edges_s))


def _stacked_kw(engine: Engine, award: Commitment, now_s: float) -> float:
    edges_s, position = _edges_s(award, now_s), engine.position
    promised_kw, products = (
        position.frequency_capacity_kw(edges_s, holds_offers=position.rules.is_binding),
        products_in(award.request, position.frequency_products),
    )
    return _less(
        award,
        np.array(
            [unheld_frequency_kw(engine, product.name, edges_s) / promised_kw[product.name] for product in products]
            or [np.ones(1)]
        ),
    )


def _edges_s(award: Commitment, now_s: float) -> Array:
    starts_s = slots_of(award.request, now_s)
    return np.array([max(starts_s[0], now_s), *starts_s[1:], starts_s[-1] + SLOT_S])


def _less(award: Commitment, lost: Array) -> float:
    return award.power_kw if lost.max() == 0 else max(math.floor(100 * award.power_kw * (1 - lost.max())) / 100, 0.0)
