"""The control loop, and what the site promises, with meters and batteries that are late."""

import random
from dataclasses import replace

from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx, mark

from controller.control.meter_lag import MeterLag
from controller.control.power_history import PowerHistory, PowerRange
from controller.domain.commitments import Direction
from controller.engine import diagnostics
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, award, battery, charger, order, site, surprise


def every_minute(values):
    """From noon on. The last value stays."""
    return {"daily": [values[0]] * 720 + values + [values[-1]] * (720 - len(values))}


def home(refresh_s, delay_s, *, loads_kw=(0.4, 2.4), real_battery=None, start_s=0.0, **tables):
    """A battery that covers the load, which steps after a minute."""
    devices = {"grid": {"refresh_s": refresh_s, "delay_s": delay_s}, "b": real_battery or {}}
    simulation = {"load_kw": every_minute(list(loads_kw)), "devices": devices}
    cell = battery(capacity_kwh=40, initial={"soc": 0.7})
    one = site({"b": cell}, buy=0.3, sell=0.08, load_kw=loads_kw[0], simulation=simulation, **tables)
    return ClosedLoop(one, T0 + start_s, planning=Planning(slots=16))


def grid_each_second(loop, until_s):
    powers_kw = []
    while loop.now_s < T0 + until_s:
        loop.run_until(loop.now_s + 1)
        powers_kw.append(loop.world.grid_kw)
    return powers_kw


def alter(loop, device, change):
    read = loop.world.reading
    loop.world.reading = lambda name: change(read(name)) if name == device else read(name)


def report_late(loop, device, late_s):
    past = []

    def late(reading):
        past.append(reading)
        return replace(reading, power_kw=past[max(len(past) - 1 - late_s, 0)].power_kw)

    alter(loop, device, late)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@example(10, 5, 0.2, 0.4, 0, 2.0, 0.0)
@example(10, 5, 5.0, 10.0, 5, -3.0, 0.5)
@given(
    refresh_s=st.floats(0.2, 10),
    delay_s=st.floats(0, 5),
    dead_s=st.floats(0, 5),
    ramp_s=st.floats(0, 10),
    reports_late_s=st.integers(0, 5),
    step_kw=st.floats(-3, 3),
    start_s=st.floats(0, 10),
)
def test_step_of_load_settles_without_overshoot_for_any_meter_and_battery(
    refresh_s, delay_s, dead_s, ramp_s, reports_late_s, step_kw, start_s
):
    cell = {"delay_s": dead_s, "ramp_s": ramp_s}
    loop = home(refresh_s, delay_s, loads_kw=(1, 1 + step_kw), real_battery=cell, start_s=start_s, reserves={})
    report_late(loop, "b", reports_late_s)
    grid_each_second(loop, 59)
    after_kw = grid_each_second(loop, 180)
    assert after_kw[50:] == approx([0] * len(after_kw[50:]), abs=0.06)
    assert min(step_kw, 0) - 0.25 <= min(after_kw) and max(after_kw) <= max(step_kw, 0) + 0.25
    assert loop.engine.oscillation.smoothing_s == 0


@mark.parametrize(("refresh_s", "delay_s", "low_s", "high_s"), [(0, 0, 0, 0), (1, 4, 4, 5), (8, 2, 7, 10)])
def test_lag_is_learned_from_the_batterys_moves(refresh_s, delay_s, low_s, high_s):
    loop = home(refresh_s, delay_s, loads_kw=(0.4, 2.4, 0.4, 3, 1), reserves={})
    loop.run_until(T0 + 300)
    assert low_s <= loop.engine.meter_lag_s <= high_s


def test_quick_meter_is_followed_quickly_once_it_is_known():
    loop = home(0, 0, loads_kw=(0.4, 2.4), reserves={})
    loop.run_until(T0 + 66)  # the battery has only just moved, and the load rises again
    alter(loop, "grid", lambda reading: replace(reading, power_kw=reading.power_kw + 2))
    loop.run_until(T0 + 73)
    assert loop.world.power_kw("b") == approx(-4.4, abs=0.1)


def test_fuse_is_kept_steadily_through_a_slow_meter():
    simulation = {
        "load_kw": every_minute([0, 2.3]),
        "load_phases": [1, 0, 0],
        "devices": {"grid": {"refresh_s": 10, "delay_s": 5}},
    }
    car = charger("11:00", "13:00", 30.0, phases=1)
    loop = ClosedLoop(site({"car": car}, limits={"fuse_a": 20}, simulation=simulation), T0)
    loop.run_until(T0 + 100)
    for second in range(101, 240):
        loop.run_until(T0 + second)
        assert loop.world.meter.currents_a[0] == approx(20, abs=0.25)


@mark.parametrize("fault", ["a meter 45 s late", "a battery that gives four times what it is told and reports"])
def test_oscillation_is_damped_and_reported(fault):
    loop = home(1, 45, reserves={}) if "late" in fault else home(1, 1, reserves={})
    if "battery" in fault:
        command = loop.world.command
        loop.world.command = lambda name, asked: command(name, asked and replace(asked, power_kw=4 * asked.power_kw))
        alter(loop, "b", lambda reading: replace(reading, power_kw=reading.power_kw / 4))
    powers_kw = grid_each_second(loop, 880 if "late" in fault else 400)
    assert max(powers_kw[:240]) - min(powers_kw[:240]) > 4  # twice the step of the load
    assert max(powers_kw[-60:]) - min(powers_kw[-60:]) < 0.3
    assert "oscillating" in diagnostics.notices(loop.engine)[0]


def test_order_that_a_late_meter_could_not_prove_is_rejected_and_a_longer_one_passes():
    loop = home(8, 4, loads_kw=(0.4, 2.4, 0.4))
    loop.run_until(T0 + 200)
    short = loop.send(order("up", 2, 210, 240))
    assert short.status == "rejected" and "late" in short.reason
    assert loop.send(order("up", 2, 210, 400, id="longer")).status == "accepted"
    loop.run_until(T0 + 410)
    assert [delivery.passed for delivery in loop.deliveries] == [True]


def test_nothing_is_offered_where_the_lag_would_use_up_a_quarter_hours_tolerance():
    offered_kw = {}
    for delay_s in (0, 12):
        loop = home(1, delay_s, loads_kw=(0.4, 2.4, 0.4), mfrr={"tolerance": 0.01})
        loop.run_until(T0 + 200)
        offered_kw[delay_s] = max(slot.up.power_kw for slot in loop.offer(T0 + 3 * 3600))
    assert offered_kw[0] > 1 and offered_kw[12] == 0
    assert "late" in loop.send(award("up", 1, 3600, 7200)).reason


def test_frequency_award_is_rejected_once_the_meter_is_known_to_be_late():
    loop = home(8, 4, loads_kw=(0.4, 2.4, 0.4))
    assert loop.send(replace(award("up", 1, 3600, 7200, id="first"), product="fcr-n")).status == "accepted"
    loop.run_until(T0 + 200)
    assert "must respond in 2.2 s" in loop.send(replace(award("up", 1, 7200, 9000), product="fcr-n")).reason


def test_spike_of_the_meter_moves_nothing():
    loop = home(0, 0, loads_kw=(0.4,), reserves={})
    alter(loop, "grid", lambda r: replace(r, power_kw=900.0) if 20 <= r.at_s - T0 < 23 else r)
    assert grid_each_second(loop, 40)[10:] == approx([0] * 30, abs=0.02)


def test_soc_that_leaps_is_doubted_and_promises_nothing_until_it_has_lasted():
    loop = home(0, 0, loads_kw=(2,))
    loop.run_until(T0 + 10)
    alter(loop, "b", lambda reading: replace(reading, soc=0.0))
    plan = loop.engine.plan
    assert grid_each_second(loop, 60) == approx([0] * 50, abs=0.02)
    assert loop.engine.states["b"].soc == approx(0.7, abs=0.01) and loop.engine.plan is plan
    assert "not believed" in diagnostics.notices(loop.engine)[0]
    assert loop.send(order("up", 1, 60, 900)).status == "rejected"
    loop.run_until(T0 + 75)
    assert loop.engine.plan.tracks["b"].level[0] == approx(0, abs=0.01)
    assert loop.world.power_kw("b") >= 0


def test_soc_that_leaps_back_is_forgotten():
    loop = home(0, 0, loads_kw=(2,))
    alter(loop, "b", lambda r: replace(r, soc=1.0) if 20 <= r.at_s - T0 < 50 else r)
    loop.run_until(T0 + 30)
    doubted = loop.engine.states["b"]
    assert loop.engine.assets["b"].at_worst(doubted, Direction.DOWN, T0 + 900).soc >= 1
    loop.run_until(T0 + 120)
    assert loop.engine.states["b"].soc == approx(0.7, abs=0.01) and diagnostics.notices(loop.engine) == []


@mark.parametrize(
    ("refresh_s", "delay_s", "dead_s", "ramp_s"), [(1, 0.5, 5, 10), (5, 1, 3, 5), (10, 5, 5, 10), (8, 4, 0.2, 0.4)]
)
def test_shortest_order_that_is_accepted_passes_with_a_slow_battery_too(refresh_s, delay_s, dead_s, ramp_s):
    loop = home(refresh_s, delay_s, loads_kw=(0.4, 2.4, 0.4), real_battery={"delay_s": dead_s, "ramp_s": ramp_s})
    loop.run_until(T0 + 200)
    answers = (loop.send(order("up", 4, 203, 203 + length_s, id=str(length_s))) for length_s in range(20, 600, 10))
    accepted = next(answer for answer in answers if answer.power_kw)
    loop.run_until(accepted.request.end_s + 10)
    assert [delivery.passed for delivery in loop.deliveries] == [True]


def test_restless_household_is_no_oscillation():
    rng, loop = random.Random(1), home(0.2, 0, loads_kw=(0.6,), reserves={})
    while loop.now_s < T0 + 2400:
        surprise(loop, rng.choice((0.6, 0.6, 0.9, 1.8, 2.6))).run_until(loop.now_s + rng.expovariate(1 / 30))
        assert loop.engine.oscillation.smoothing_s == 0 and loop.engine.battery_lag_s < 1


def test_estimate_that_drifts_while_the_meter_stands_still_is_no_lag():
    lag, devices = MeterLag(), PowerHistory()
    for at_s, devices_kw, meter_kw in [(0, 0.0, 1.0), (60, 0.2, 1.0), (120, 0.25, 1.0), (180, 3.25, 4.0)]:
        devices.add(at_s, PowerRange(devices_kw, devices_kw, devices_kw))
        lag.see(at_s, meter_kw, devices)
    assert lag.seen_s == 0
