"""Charge limits and the backup reserve. The battery is lossless, with 10 kWh and 5 kW."""

import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from drivers.signals import Command
from simulators.closed_loop import ClosedLoop, Planning
from simulators.physics.world import World
from tests.kit import NOON, T0, award, battery, hourly, order, site, surprise, tank

CAPPED = {"charge_limits": [{"soc": 0.9, "kw": 2.5}]}


def planned(cell, hours, key="power_kw", **keys):
    document = api.plan(site({"b": cell}, **keys), NOON, hours=hours)
    assert document["status"] == "optimal", document["warnings"]
    return [slot["devices"]["b"][key] for slot in document["slots"]]


def home(devices, **keys):
    return ClosedLoop(site(devices, control={"period_s": 5}, **keys), T0, planning=Planning(slots=16))


def resting(soc, **keys):
    return battery(initial={"soc": soc}, end_soc=soc, wear_per_kwh=0.01, **keys)


def test_first_slots_keep_to_every_step_of_the_limit():
    limits = [{"soc": 0.7, "kw": 2}, {"soc": 0.8, "kw": 1}]
    cell = battery(charge_limits=limits, end_soc=1, initial={"soc": 0.6})
    # 4 kW ends the first slot at 70 %, two slots at 2 kW reach 80 %, and then it is 1 kW.
    assert planned(cell, 1) == approx([4, 2, 2, 1])


def test_later_slots_slow_down_towards_full():
    cell = battery(**CAPPED, end_soc=1, initial={"soc": 0.8})
    powers = planned(cell, 2, buy={"daily": [0.5] * 55 + [0.1] + [0.5] * 40})
    assert powers[7] == approx(2.5)  # the one cheap slot ends full, so it cannot take 5 kW
    assert sum(powers) / 4 == approx(2)


def test_simulated_battery_slows_at_its_step():
    world = World(site({"b": battery(**CAPPED, initial={"soc": 0.85})}), T0)
    world.command("b", Command(power_kw=5))
    world.advance(T0 + 720)
    assert world.energy_kwh("b") == approx(0.5 + 0.25, abs=0.01)  # 6 minutes at each power


def test_capped_battery_promises_only_what_it_can_take():
    answer = home({"b": resting(0.92, **CAPPED)}).send(order("down", 5, 30, 330))
    assert (answer.status, answer.power_kw) == ("partial", approx(2.5, abs=0.03))


def test_what_a_capped_battery_cannot_take_goes_to_the_tank():
    loop = home({"b": resting(0.92, **CAPPED), "t": tank()})
    assert loop.send(order("down", 5, 30, 330)).status == "accepted"
    loop.run_until(T0 + 120)
    assert loop.world.grid_kw == approx(5, abs=0.05)
    assert loop.world.power_kw("b") <= 2.5


@pytest.mark.parametrize(("keys", "held_kw"), [({}, 2), (CAPPED, 1)])
def test_award_counts_only_on_the_room_below_the_first_step(keys, held_kw):
    loop = home({"b": resting(0.8, discharge_kw=0, **keys)}, mfrr={"gate_minutes": 0})
    assert loop.send(award("down", 5, 7200, 10800)).power_kw == approx(held_kw, abs=0.02)


def test_bill_does_not_use_the_backup_reserve():
    assert planned(battery(backup_soc=0.3, end_soc=0), 2, "soc", load_kw=4)[-1] == approx(0.3)


def test_backup_reserve_is_refilled_without_waiting_for_a_cheap_hour():
    cell = battery(backup_soc=0.3, end_soc=0, initial={"soc": 0.05})
    assert planned(cell, 2, buy=hourly([0.5], 0.1))[:3] == approx([5, 5, 0])


def test_backup_reserve_that_cannot_be_refilled_is_a_shortfall():
    document = api.plan(site({"b": battery(backup_soc=0.3, charge_kw=1, initial={"soc": 0})}), NOON, hours=1)
    assert [(s["kind"], s["amount"]) for s in document["shortfalls"]] == [("backup_soc", approx(2))]


@pytest.mark.parametrize("asked", [order("up", 4, 0, 3600), award("up", 4, 7200, 10800)])
def test_orders_and_awards_do_not_use_the_backup_reserve(asked):
    answer = home({"b": resting(0.5, backup_soc=0.3, charge_kw=0)}, mfrr={"gate_minutes": 0}).send(asked)
    assert (answer.status, answer.power_kw) == ("partial", approx(2, abs=0.03))


def test_unforecast_load_stops_draining_the_battery_at_its_reserve():
    loop = surprise(home({"b": battery(backup_soc=0.3, end_soc=0, initial={"soc": 0.32})}), 4)
    loop.run_until(T0 + 600)
    assert loop.world.reading("b").soc == approx(0.3, abs=0.001)


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"charge_limits": [{"soc": 0.9, "kw": 6}]}, "out of order"),
        ({"charge_limits": [{"soc": 0.9, "kw": 3}, {"soc": 0.8, "kw": 2}]}, "out of order"),
        ({"backup_soc": 0.9, "soc_max": 0.8}, "above soc_max"),
    ],
)
def test_contradictory_limits_are_refused(keys, fault):
    with pytest.raises(ValidationError, match=fault):
        site({"b": battery(**keys)})
