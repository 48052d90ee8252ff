"""How much reserve is at hand, and how much of each promise the site can still keep."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.assets.operation import Envelope, clamp
from controller.control.allocation import Goal, allocate
from controller.control.device_allocation import DeviceAllocation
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
    states = engine.states
    slot = engine.baseline.slots.get(slot_of(now_s))
    if slot is None or not engine.can_measure_delivery:
        return dict.fromkeys(Direction, 0.0)
    spans = engine.responder.with_reserves(engine.spans(now_s, SLOT_S / HOUR_S))
    envelopes = {}
    stuck_kw = 0.0  # how far the devices that cannot be moved are from their shares of the baseline
    for name, state in states.items():
        asset, power_kw = engine.assets[name], state.power_kw
        if asset.can_move(state) and name not in engine.non_responding:
            envelopes[asset] = asset.envelope(state, spans[name], engine.memory.asked_kw(name) or 0.0)
        else:
            envelopes[asset] = Envelope((power_kw, power_kw), (power_kw, power_kw))
            if name in (engine.metered or states):
                stuck_kw += power_kw - slot.device_kw.get(name, power_kw)
    expected = engine.expectations.circuit
    circuit = replace(expected, load_kw=engine.memory.load_kw or expected.load_kw)
    furthest_kw = {}
    for direction in Direction:
        devices = [DeviceAllocation.at_plan(asset, own, own.need, 0.0) for asset, own in envelopes.items()]
        goal = Goal(direction.sign * ANY_KW, direction.sign * ANY_KW, "", {}, is_firm=True, metered=engine.metered)
        furthest_kw[direction] = allocate(devices, circuit, goal)
    range_kw = max(furthest_kw[Direction.DOWN] - furthest_kw[Direction.UP], 0.0)
    return {
        direction: clamp(direction.sign * (kw - slot.grid_kw) - max(direction.sign * stuck_kw, 0.0), 0.0, range_kw)
        for direction, kw in furthest_kw.items()
    }


def unheld_kw(engine: Engine, direction: Direction, edges_s: Array) -> Array:
    """The mFRR that the plan cannot hold. Far slots are planned too coarsely to tell, unless a device is lost."""
    plan = engine.plan
    if plan is None:
        return np.zeros(len(edges_s) - 1)
    # Without its meter, or by the rules alone, the site can vouch for nothing.
    held_kw = plan.held_kw[direction]
    missing_kw = plan.unheld_kw.get(direction, held_kw) if engine.can_measure_delivery else held_kw
    if len(engine.states) == len(engine.assets) and not engine.non_responding:
        missing_kw = np.where(np.cumsum(held_kw > 0) <= EXACT_SLOTS, missing_kw, 0.0)
    return _noticeable(plan.values_at(missing_kw, edges_s[:-1], 0.0))


def unheld_frequency_kw(engine: Engine, name: str, edges_s: Array) -> Array:
    """What the plan cannot hold of a frequency product. While its meter is silent, that is all of it."""
    plan = engine.plan
    if plan is None or name not in plan.unheld_frequency_kw:
        return np.zeros(len(edges_s) - 1)
    missing_kw = plan.values_at(plan.unheld_frequency_kw[name], edges_s[:-1], 0.0)
    product = engine.position.frequency_products[name]
    if product.meter in engine.meters.silent:
        promised_kw = engine.position.capacity_kw(product, edges_s)
        return promised_kw if promised_kw.any() else missing_kw
    return _noticeable(missing_kw)


def _noticeable(missing_kw: Array) -> Array:
    return np.where(missing_kw > _NOTICEABLE_KW, missing_kw, 0.0)


def lost_kw(engine: Engine, direction: Direction, edges_s: Array) -> Array:
    """The awarded mFRR that the plan cannot hold. What is only offered is given up first."""
    product = MFRR_PRODUCTS[direction]
    unsold_kw = engine.position.capacity_kw(product, edges_s) - engine.book.awarded_kw(product, edges_s)
    lost_kw: Array = (unheld_kw(engine, direction, edges_s) - unsold_kw).clip(0.0)
    return lost_kw


def remaining_commitments(engine: Engine, now_s: float) -> Callable[[], list[tuple[Commitment, float]]]:
    """A function that gives the power that is left of each order and award in force. Another thread may call it."""
    book, plan, can_measure_delivery = engine.book, engine.plan, engine.can_measure_delivery
    plan_misses_orders = plan is None or plan.status == "rules" or any(s.kind == "order" for s in plan.shortfalls)
    is_degraded = engine.has_lost_a_device or not can_measure_delivery or plan_misses_orders
    orders = book.in_force("order", now_s)
    awards = [(award, _mfrr_award_kw(engine, award, now_s, is_degraded)) for award in book.in_force("award", now_s)]
    awards += [(award, _frequency_award_kw(engine, award, now_s)) for award in book.frequency_awards(now_s)]
    if not is_degraded:
        return lambda: [(order, order.power_kw) for order in orders] + awards
    # An earlier order keeps its claim, as it did when the later ones were answered.
    trials = [
        (order, replace(situation(engine, order.as_granted, now_s), orders=orders[:number]))
        for number, order in enumerate(orders)
    ]
    return lambda: (
        [(c, deliverable_kw(c.as_granted, known) if can_measure_delivery else 0.0) for c, known in trials] + awards
    )


def _mfrr_award_kw(engine: Engine, award: Commitment, now_s: float, is_degraded: bool) -> float:
    """What is left of an award in its worst slot. Awards that overlap share a loss by their size."""
    assert engine.plan is not None
    direction = award.request.direction
    if not is_degraded and not any(s.kind == f"award_{direction.value}" for s in engine.plan.shortfalls):
        return award.power_kw
    edges_s = _edges_s(award, now_s)
    awarded_kw = engine.book.awarded_kw(MFRR_PRODUCTS[direction], edges_s)
    return _reduced_kw(award, (lost_kw(engine, direction, edges_s) / awarded_kw).max())


def _frequency_award_kw(engine: Engine, award: Commitment, now_s: float) -> float:
    """The same for a frequency product. Nothing is left of one that the site no longer has."""
    edges_s = _edges_s(award, now_s)
    lost_shares = [
        unheld_frequency_kw(engine, product.name, edges_s) / engine.position.capacity_kw(product, edges_s)
        for product in products_in(award.request, engine.position.frequency_products)
    ]
    return _reduced_kw(award, np.max(lost_shares)) if lost_shares else 0.0


def _edges_s(award: Commitment, now_s: float) -> Array:
    starts_s = slots_of(award.request, now_s)
    return np.array([max(starts_s[0], now_s), *starts_s[1:], starts_s[-1] + SLOT_S])


def _reduced_kw(award: Commitment, lost_share: float) -> float:
    """Rounded down to 10 W."""
    return award.power_kw if lost_share == 0 else max(math.floor(100 * award.power_kw * (1 - lost_share)) / 100, 0.0)
