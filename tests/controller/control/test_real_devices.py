"""Fuses on each phase, and devices that do not do as they are told."""

from dataclasses import replace

import pytest
from pytest import approx

from controller.assets.operation import Span
from controller.control.response_monitor import ResponseMonitor
from controller.domain.commitments import Direction
from controller.engine import availability, diagnostics
from drivers.signals import Command
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, ac, award, battery, charger, hourly, order, site

CELL = battery(end_soc=0.5, wear_per_kwh=0.01)
NOW = ("11:00", "13:00", 30)


def currents_a(loop, at_s):
    loop.run_until(T0 + at_s)
    return loop.world.reading("grid").currents_a


def altering(loop, device, **fields):
    reading = loop.world.reading
    loop.world.reading = lambda name: replace(reading(name), **fields) if name == device else reading(name)
    return lambda: setattr(loop.world, "reading", reading)


def deafened(loop, device, instead):
    command = loop.world.command
    command(device, instead)
    loop.world.command = lambda name, asked: command(name, instead if name == device else asked)
    return lambda: setattr(loop.world, "command", command)


def test_chargers_on_one_phase_share_its_fuse_and_leave_the_others_free():
    cars = {name: charger(*NOW, phases=1, wired_to=[phase]) for name, phase in (("a", 1), ("b", 1), ("c", 2))}
    loop = ClosedLoop(site(cars, limits={"fuse_a": 20}), T0)
    assert sum(loop.engine.plan.tracks[name].power_kw[0] for name in "ab") == approx(4.6)
    assert currents_a(loop, 30) == approx([20, 16, 0], abs=0.21)


def test_unbalanced_load_that_the_plan_does_not_know_turns_the_car_down():
    simulation = {
        "load_kw": {"value": 0, "periods": [{"from": "12:01", "to": "12:03", "value": 2.3}]},
        "load_phases": [0, 1, 0],
    }
    loop = ClosedLoop(site({"car": charger(*NOW)}, limits={"fuse_a": 20}, simulation=simulation), T0)
    assert currents_a(loop, 55) == approx([16, 16, 16], abs=0.11)
    assert currents_a(loop, 75) == approx([10, 20, 10], abs=0.21)
    assert loop.engine.setpoints["car"].limit == "fuse"
    assert currents_a(loop, 200) == approx([16, 16, 16], abs=0.11)


def test_no_order_or_award_is_granted_beyond_a_fuse():
    def granted_kw(request):
        return ClosedLoop(site({"b": {**CELL, "wired_to": [3]}}, limits={"fuse_a": 10}), T0).send(request).power_kw

    assert granted_kw(order("down", 5, 0, 600)) == approx(2.3, abs=0.011)
    assert granted_kw(award("up", 5, 0, 900)) == approx(2.3, abs=0.011)


def test_battery_that_ignores_its_setpoint_is_covered_for_and_left_out_until_it_follows():
    loop = ClosedLoop(site({"a": CELL, "b": CELL}), T0)
    mend = deafened(loop, "a", Command(power_kw=0))
    loop.send(order("up", 3, 0, 300))
    loop.run_until(T0 + 310)
    assert loop.deliveries[0].passed
    assert "a does not follow" in diagnostics.problems(loop.engine, {})[0]
    assert availability.reserve_at_hand_kw(loop.engine, loop.now_s)[Direction.DOWN] == approx(5, abs=0.05)
    assert max(slot.down.power_kw for slot in loop.offer(T0 + 2 * 3600)) <= 5 + 1e-6
    assert loop.send(order("down", 8, 320, 500, id="p")).power_kw == approx(5, abs=0.05)
    mend()
    loop._commands.clear()
    loop.run_until(T0 + 340)
    assert diagnostics.problems(loop.engine, {}) == []


def test_setpoint_that_is_read_back_wrong_leaves_the_device_out():
    loop = ClosedLoop(site({"b": CELL}), T0)
    altering(loop, "b", is_obeying=False)
    loop.run_until(T0 + 2)
    assert loop.send(order("up", 1, 10, 300)).status == "rejected"


def test_live_limit_moves_the_rest_to_another_device_or_lowers_the_answer():
    loop = ClosedLoop(site({"a": CELL, "b": {**CELL, "charge_kw": 2}}), T0)
    altering(loop, "a", most_charge_kw=2.5)
    loop.run_until(T0 + 2)
    assert loop.send(order("down", 5, 5, 300)).power_kw == approx(4.5, abs=0.02)
    loop.run_until(T0 + 30)
    assert [loop.world.power_kw(name) for name in "ab"] == approx([2.5, 2], abs=0.03)


def test_sleeping_car_is_nudged_three_times_reported_and_no_reserve():
    loop, pauses_s = (
        ClosedLoop(site({"car": charger("11:00", "16:00", 40)}, buy=hourly([0.1], 0.3), control={"period_s": 5}), T0),
        [],
    )
    deafened(loop, "car", Command(current_a=0))
    for at_s in range(5, 2700, 5):
        loop.run_until(T0 + at_s)
        pauses_s += [at_s] * (loop.engine.setpoints["car"].command.current_a == 0)
    assert len(pauses_s) * 5 == 3 * 30
    assert diagnostics.problems(loop.engine, {}) == ["car: the car takes no current; it is left out of offers"]
    assert availability.reserve_at_hand_kw(loop.engine, loop.now_s)[Direction.DOWN] == 0
    assert loop.engine.plan.tracks["car"].power_kw[:8].max() == 0


def test_device_that_an_occupant_has_set_is_left_alone_and_is_no_fault():
    loop = ClosedLoop(site({"b": CELL, "ac": ac()}), T0)
    done = altering(loop, "ac", is_overridden=True)
    loop.run_until(T0 + 2)
    assert "ac" not in loop.engine.setpoints and "ac" not in loop.engine.plan.tracks
    assert (diagnostics.problems(loop.engine, {}), len(diagnostics.notices(loop.engine))) == ([], 1)
    done()
    loop.run_until(T0 + 4)
    assert "ac" in loop.engine.plan.tracks


@pytest.mark.parametrize(("profile", "current_a"), [("alfen-eve", 10.8), ("webasto-next", 10)])
def test_current_is_rounded_down_to_the_chargers_own_step(profile, current_a):
    engine = ClosedLoop(site({"car": charger(*NOW, profile=profile)}), T0).engine
    assert engine.assets["car"].command(7.5, engine.states["car"], Span(T0, 1, 0)).current_a == current_a


def test_only_a_reading_taken_after_the_grace_shows_that_a_device_does_not_follow():
    loop = ClosedLoop(site({"a": CELL}), T0)
    loop.send(order("up", 3, 0, 300))
    loop.run_until(T0 + 5)
    following, readings = ResponseMonitor(loop.engine.assets), {"a": loop.world.reading("a")}
    resting = loop.engine.states["a"]._replace(at_s=T0, power_kw=0.0)
    for now_s in (T0, T0 + 60):
        following.update(now_s, {"a": resting}, readings, loop.engine.memory)
    assert not following.non_responding
    following.update(T0 + 61, {"a": resting._replace(at_s=T0 + 61)}, readings, loop.engine.memory)
    assert following.non_responding == {"a": "asked for -3.0 kW, it stays at 0.0 kW"}
