"""No calls within the day's hours break a firm offer."""

import random

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from controller.domain.commitments import Direction
from controller.engine.capacity_bids import CapacityBidder
from controller.engine.engine import Engine
from controller.markets.offers.methods import make_offer
from controller.markets.reserves.acceptance import answer_by_rules
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, ac, award, battery, charger, hourly, order, site, tank

MIDNIGHT = T0 - 12 * 3600
DAYS = 2
UP, DOWN = Direction


def calls(dice, offered, quarters_a_day):
    """Orders as (first slot, end slot, direction). They favour the largest offers, and midnight."""
    orders = []
    for direction in Direction:
        called = np.zeros(96 * DAYS, dtype=bool)
        for day in range(DAYS):
            slots, left = np.arange(96 * day, 96 * day + 96), quarters_a_day
            while left and (weights := offered[direction][slots] ** 4 * ~called[slots]).any():
                length, first = dice.choice([left, left, dice.randint(1, left)]), dice.choices(slots, weights)[0]
                first = dice.choice([first, first, 96 if day else 96 - length])
                end = first
                while end < min(first + length, slots[-1] + 1) and not called[end]:
                    end += 1
                called[first:end], left = True, left - max(end - first, 1)
                orders.append((first, end, direction))
    return orders


def breaks(cell, baseline_kw, offered, orders):
    """A battery on paper. It makes calls up as early as the gate, the orders and the offer's own room allow."""
    power_kw, efficiency, count = cell["charge_kw"], cell["charge_efficiency"], len(baseline_kw)

    def gained_kwh(kw):
        return np.where(kw > 0, kw * efficiency, kw / efficiency) / 4

    called_kw, extra_kw, is_pinned = np.zeros(count), np.zeros(count), np.zeros(count + 1, dtype=bool)
    for first, end, direction in sorted(orders, key=lambda o: o[0]):
        called_kw[first:end] += direction.sign * offered[direction][first:end]
        is_pinned[: max(end + 1, first + 2)] = True
        extra_kw[~is_pinned[:-1]] = 0
        owed_kwh = (gained_kwh(baseline_kw) - gained_kwh(baseline_kw + called_kw + extra_kw)).sum()
        for slot in np.flatnonzero(~is_pinned[:-1]):
            if abs(owed_kwh) < 1e-9:
                break
            aim_kwh = gained_kwh(baseline_kw[slot]) + owed_kwh
            aim_kw = 4 * aim_kwh / efficiency if aim_kwh > 0 else 4 * aim_kwh * efficiency
            kw = np.clip(aim_kw, offered[UP][slot] - power_kw, power_kw - offered[DOWN][slot])
            extra_kw[slot], owed_kwh = kw - baseline_kw[slot], aim_kwh - gained_kwh(kw)
    total_kw = baseline_kw + called_kw + extra_kw
    soc = cell["initial"]["soc"] + np.cumsum(gained_kwh(total_kw)) / cell["capacity_kwh"]
    return np.abs(total_kw).max() > power_kw + 1e-3 or soc.min() < 0.1 - 1e-3 or soc.max() > 0.9 + 1e-3


def two_days(cell, quarters, prices=None, buy=0.2):
    mfrr = {"activation_hours_per_day": quarters / 4, "ramp_s": 600, "offer": {"step_kw": 0.001}, **(prices or {})}
    bidder = CapacityBidder(Engine(site({"b": cell}, buy=buy, sell=0.05, mfrr=mfrr)))
    request = bidder.one_day(MIDNIGHT, MIDNIGHT + DAYS * 86400, bidder.engine.start_from_initial(MIDNIGHT))
    slots = bidder.slots(request, make_offer(request))
    offered = {direction: np.array([slot.side(direction).power_kw for slot in slots]) for direction in Direction}
    return np.array([slot.baseline_kw for slot in slots]), offered


def cell_of(capacity_kwh, efficiency, soc):
    losses = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    return battery(capacity_kwh=capacity_kwh, soc_min=0.1, soc_max=0.9, initial={"soc": soc}, **losses)


def daily(low, high):
    return st.lists(st.floats(low, high), min_size=8, max_size=8).map(lambda values: {"daily": values})


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@example(cell=cell_of(3.0, 0.875, 0.5), quarters=4, prices=None, buy=0.5)  # an up and a down call at the same time
@example(cell=cell_of(3.0, 0.8, 0.9), quarters=24, prices=None, buy=0.2)  # a down call beside the last day's recovery
@given(
    cell=st.builds(cell_of, st.floats(3, 30), st.floats(0.8, 1), st.floats(0.1, 0.9)),
    quarters=st.sampled_from([1, 4, 8, 10, 24]),
    prices=st.none()
    | st.fixed_dictionaries(
        {direction.value: st.fixed_dictionaries({"capacity_price": daily(0.02, 0.3)}) for direction in Direction}
    ),
    buy=daily(0.1, 0.5),
)
def test_no_calls_within_the_hours_break_a_batterys_offer(cell, quarters, prices, buy):
    (baseline_kw, offered), dice = two_days(cell, quarters, prices, buy), random.Random(1)
    assert offered[UP].any() or offered[DOWN].any()
    for _ in range(25):
        orders = calls(dice, offered, quarters)
        for directions in ([UP], [DOWN], [UP, DOWN]):
            assert not breaks(cell, baseline_kw, offered, [o for o in orders if o[2] in directions]), orders


def test_an_offer_on_which_the_simplex_cycles_is_solved_all_the_same():
    buy = {"daily": [0.12501815935242747, 0.3313577979998992, 0.5, 0.5, 0.5, 0.1, 0.3574069698776, 0.1]}
    _, offered = two_days(cell_of(13.370978524241732, 0.9215574816146562, 0.1), 24, buy=buy)
    assert offered[UP].any() and offered[DOWN].any()


def test_such_calls_do_break_an_offer_that_is_a_tenth_larger():
    cell, dice = cell_of(10, 0.95, 0.5), random.Random(1)
    baseline_kw, offered = two_days(cell, 8)
    larger = {direction: 1.1 * power_kw for direction, power_kw in offered.items()}
    sequences = ([o for o in calls(dice, larger, 8) if o[2] is UP] for _ in range(40))
    assert any(breaks(cell, baseline_kw, larger, orders) for orders in sequences)


@pytest.mark.parametrize("seed", range(3))
def test_controller_delivers_random_calls_on_its_offer_with_every_kind_of_device(seed):
    devices = {
        "b": battery(capacity_kwh=6, soc_min=0.1, soc_max=0.9, charge_efficiency=0.95, discharge_efficiency=0.95),
        "car": charger("11:00", "18:00", 25),
        "t": tank(litres=200, draw_kw=0.4, initial={"temperature_c": 50}),
        "ac": ac(initial={"temperature_c": 21}),
    }
    mfrr, dice = {"activation_hours_per_day": 1, "ramp_s": 600, "offer": {"binding": True}}, random.Random(seed)
    loop = ClosedLoop(site(devices, load_kw=1, mfrr=mfrr, control={"period_s": 10}), T0)
    slots = {int(slot.start_s - T0) // 900: slot for slot in loop.offer(T0 + 4 * 3600)}
    for number, direction in ((number, direction) for number in slots for direction in Direction):
        span = 900 * number, 900 * number + 900
        loop.send(
            award(direction.value, slots[number].side(direction).power_kw, *span, id=f"{direction}{number}"),
            replans=False,
        )
    loop.replan()
    first = dice.choice(range(4, 13))
    sequence = {number: [UP, DOWN][seed % 2] for number in range(first, first + 4)}
    sequence |= dict.fromkeys(dice.sample(sorted(slots.keys() - sequence.keys()), 4), [DOWN, UP][seed % 2])
    for number, direction in sorted(sequence.items()):
        loop.run_until(T0 + 900 * number - 450)
        request = order(
            direction.value,
            slots[number].side(direction).power_kw,
            900 * number,
            900 * number + 900,
            id=f"o{number}",
            ramp_s=600,
        )
        assert request.power_kw > 1
        assert loop.send(request).status == "accepted"
    loop.run_until(T0 + 6 * 3600 + 60)
    assert [delivery.passed for delivery in loop.deliveries] == [True] * 8
    (departure,) = loop.world.departures("car")
    assert departure.received_kwh > departure.wanted_kwh - 0.01


def awarded(loop, direction, until_h):
    slots = {int(slot.start_s - T0) // 900: slot.side(direction).power_kw for slot in loop.offer(T0 + until_h * 3600)}
    for number, power_kw in slots.items():
        loop.send(award(direction.value, power_kw, 900 * number, 900 * number + 900, id=f"a{number}"), replans=False)
    loop.replan()
    return slots


def call(loop, direction, slots, numbers):
    for number in numbers:
        loop.run_until(T0 + 900 * number - 450)
        request = order(direction.value, slots[number], 900 * number, 900 * number + 900, id=f"o{number}", ramp_s=600)
        assert (loop.send(request).status, request.power_kw > 1) == ("accepted", True)
    loop.run_until(T0 + 900 * number + 1250)
    assert [delivery.passed for delivery in loop.deliveries] == [True] * len(numbers)


def test_ramp_has_room_in_the_quarter_hour_before_a_window():
    mfrr = {"ramp_s": 600, "up": {"capacity_price": 0.1}, "offer": {"windows": [{"from": "14:00", "to": "15:00"}]}}
    devices, prices = {"b": battery(capacity_kwh=20, initial={"soc": 0.9})}, {"sell": hourly([0, 0.55], 0), "buy": 0.6}
    loop = ClosedLoop(site(devices, mfrr=mfrr, control={"period_s": 10}, **prices), T0)
    call(loop, UP, awarded(loop, UP, 4), [8])


def test_calls_in_a_row_are_delivered_on_the_rectangle_that_they_all_inherit():
    mfrr = {"ramp_s": 600, "baseline": "rectangle", "offer": {"binding": True}}
    loop = ClosedLoop(site({"b": battery(initial={"soc": 0})}, load_kw=1, mfrr=mfrr, control={"period_s": 10}), T0)
    call(loop, DOWN, awarded(loop, DOWN, 5), range(6, 14))


def test_award_is_not_taken_on_sight_once_the_offer_is_out_of_date():
    loop = ClosedLoop(site({"b": battery()}, mfrr={"offer": {"binding": True}}), T0)
    request = award("up", loop.offer(T0 + 4 * 3600)[0].up.power_kw, 3600, 4500)
    assert answer_by_rules(loop.engine.position, request, T0).status == "accepted"
    loop.send(order("up", 5, 0, 3500))
    assert answer_by_rules(loop.engine.position, request, T0) is None
