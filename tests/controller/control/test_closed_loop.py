"""The control loop against simulated devices. What is asserted is the simulators' truth."""

import copy

from pytest import approx

from controller.assets.battery.asset import BatteryState
from controller.assets.operation import Span
from controller.control.allocation import Circuit, Goal
from controller.control.step import ControlMemory, Snapshot, step
from controller.engine.engine import Engine
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, ac, battery, charger, hourly, order, pv, site, tank

IDLE = {"end_soc": 0.5, "wear_per_kwh": 0.01}


def every_minute(values, otherwise):
    """A daily shape in which `values` start at noon and last a minute each."""
    return {"daily": [otherwise] * 720 + values + [otherwise] * (720 - len(values))}


def unlimited(engine):
    return Circuit(engine.network, {"site": 0.0}, {"site": (-99.0, 99.0)})


def grid_each_second(loop, from_s, to_s):
    powers = []
    for at_s in range(from_s, to_s):
        loop.run_until(T0 + at_s)
        powers.append(loop.world.grid_kw)
    return powers


def test_step_changes_nothing_that_it_is_given_and_repeats_itself():
    engine = Engine(site({"b": battery()}))
    snapshot = Snapshot(
        T0, {"site": 3.0}, {"b": BatteryState(T0, 0.0, 0.5)}, {"b": Span(T0, 1 / 3600, 0.0)}, unlimited(engine)
    )
    goal, memory = Goal(1.0, 1.0, "reserve", {"b": 0.0}, True), ControlMemory()
    before = copy.deepcopy((snapshot, goal, memory))
    first, second = (step(engine.assets, snapshot, goal, memory) for _ in range(2))
    assert first == second
    assert (snapshot, goal, memory) == before
    assert (first[0]["b"].power_kw, first[0]["b"].limit) == (-2.0, "reserve")


def test_loop_settles_although_the_meter_is_a_tick_behind_the_battery():
    engine, memory, powers = Engine(site({"b": battery()})), ControlMemory(), [0.0, 0.0]
    for second in range(30):
        state, span = BatteryState(T0 + second, powers[-1], 0.5), Span(T0 + second, 1 / 3600, 0.0)
        snapshot = Snapshot(
            T0 + second, {"site": 1.0 + powers[-2] - powers[-1]}, {"b": state}, {"b": span}, unlimited(engine)
        )
        setpoints, memory = step(engine.assets, snapshot, Goal(-1, -1, "", {}, True), memory)
        powers.append(setpoints["b"].power_kw)
    assert powers[-10:] == approx([-2.0] * 10, abs=0.01)


def test_kettle_and_cloud_during_an_order_are_made_up_by_the_battery():
    surprises = {
        "load_kw": every_minute([1, 3], 1),
        "devices": {"roof": {"output_kw": every_minute([2, 2, 0.5], 2)}},
    }
    loop = ClosedLoop(site({"b": battery(**IDLE), "roof": pv(2.0)}, load_kw=1, sell=0.2, simulation=surprises), T0)
    loop.send(order("up", 2, 10, 600))
    powers = grid_each_second(loop, 15, 240)
    assert sum(abs(kw + 3) > 0.1 for kw in powers) <= 20  # a few seconds after each of three steps
    assert [powers[at_s - 15] for at_s in (50, 110, 170, 230)] == approx([-3] * 4, abs=0.02)


def test_battery_covers_for_a_car_while_it_ramps_and_gives_back_its_step():
    loop = ClosedLoop(site({"b": battery(**IDLE), "car": charger("11:00", "20:00", 5 * 4.14)}), T0)
    assert loop.send(order("up", 6, 30, 300)).status == "accepted"
    assert grid_each_second(loop, 40, 100) == approx([4.14 - 6] * 60, abs=0.05)
    assert loop.world.power_kw("car") == approx(0)


def test_tapering_battery_is_made_up_by_the_tank():
    devices = {"b": battery(initial={"soc": 0.975}, end_soc=0.975, capacity_kwh=50), "t": tank(power_kw=4)}
    loop = ClosedLoop(site(devices), T0)
    loop.send(order("down", 5, 10, 300))
    loop.run_until(T0 + 120)
    assert loop.world.power_kw("b") < 4
    assert loop.world.grid_kw == approx(5, abs=0.1)


def test_silent_battery_is_released_and_the_others_make_up_for_it():
    loop = ClosedLoop(site({"b": battery(**IDLE), "t": tank()}), T0)
    loop.send(order("down", 2, 10, 600))
    loop.run_until(T0 + 60)
    gone = "b" if loop.world.power_kw("b") > 1 else "t"
    loop.silent.add(gone)
    loop.run_until(T0 + 90)
    assert loop.engine.silent == [gone]
    assert (loop.world.power_kw(gone), loop.world.grid_kw) == approx((0, 2), abs=0.05)


def test_connection_limit_outranks_a_departure():
    devices = {"car": charger("11:00", "13:00", 30.0)}
    oven = {"load_kw": every_minute([1, 6, 6, 9], 1)}
    loop = ClosedLoop(site(devices, load_kw=1, limits={"import_limit_kw": 12.5}, simulation=oven), T0)
    loop.run_until(T0 + 150)
    assert 12.3 < loop.world.grid_kw <= 12.5
    assert loop.engine.setpoints["car"].limit == "connection"
    loop.run_until(T0 + 220)
    assert loop.world.power_kw("car") == approx(0)  # 3.5 kW are left, which is less than 6 A


def test_unforecast_sun_is_curtailed_to_the_export_limit_and_let_go_again():
    sun = {"devices": {"roof": {"output_kw": 8.0}}, "load_kw": every_minute([0, 0], 6)}
    loop = ClosedLoop(site({"roof": pv(1.0)}, sell=0.1, limits={"export_limit_kw": 3}, simulation=sun), T0)
    assert grid_each_second(loop, 20, 100) == approx([-3] * 80, abs=0.1)
    loop.run_until(T0 + 150)
    assert loop.world.power_kw("roof") == approx(-8)


def test_without_the_meter_the_site_keeps_to_half_its_limit_and_takes_no_order():
    loop = ClosedLoop(site({"car": charger("11:00", "13:00", 30.0)}, limits={"import_limit_kw": 14}), T0)
    loop.silent.add("grid")
    loop.run_until(T0 + 30)
    assert loop.world.grid_kw == approx(7, abs=0.1)
    assert "meter is silent" in loop.send(order("up", 1, 60, 600)).reason


def test_a_day_keeps_comfort_and_fills_the_car_in_the_cheap_hours():
    devices = {
        "b": battery(soc_min=0.1, soc_max=0.9, wear_per_kwh=0.01),
        "car": charger("13:00", "23:00", 20.0),
        "t": tank(litres=150, draw_kw=0.3, target_c=45, modulating=False),
        "ac": ac(),
    }
    noisy = {"simulation": {"load_noise_kw": 0.3}, "control": {"period_s": 10}}
    loop = ClosedLoop(site(devices, buy=hourly([0.4] * 6, 0.1), load_kw=1, reserves={}, **noisy), T0)
    for minute in range(5, 12 * 60, 5):
        loop.run_until(T0 + 60 * minute)
        assert 0.095 <= loop.world.reading("b").soc <= 0.905
        assert 39.5 <= loop.world.reading("t").temperature_c <= 60.5
        assert 18.8 <= loop.world.reading("ac").temperature_c <= 24
        assert 19 <= loop.world.reading("ac").setpoint_c <= 24
        if minute == 6 * 60 - 5:
            assert loop.world.energy_kwh("car") < 0.1
    (departure,) = loop.world.departures("car")
    assert 20 <= departure.received_kwh <= 22.01  # the car has room for a tenth more, and tops up


def test_ac_is_steered_by_its_setpoint_and_its_power_is_estimated():
    loop = ClosedLoop(site({"ac": ac()}), T0)
    assert loop.send(order("up", 0.9, 60, 1500)).status == "accepted"
    loop.run_until(T0 + 600)
    assert loop.world.reading("ac").setpoint_c < 21
    assert loop.world.power_kw("ac") < 0.35
    assert loop.engine.states["ac"].power_kw == approx(loop.world.power_kw("ac"), abs=0.3)


def test_car_that_takes_nothing_leaves_the_plan_but_is_still_offered_current():
    full = {"devices": {"car": {"visits": [{"arrive": "11:00", "leave": "20:00", "energy_kwh": 0.0}]}}}
    loop = ClosedLoop(site({"car": charger("11:00", "20:00", 30.0)}, simulation=full, control={"period_s": 10}), T0)
    loop.run_until(T0 + 4 * 3600)
    assert loop.engine.plan.tracks["car"].power_kw[:12].max() == 0
    assert loop.engine.setpoints["car"].command.current_a == 6


def test_unannounced_car_is_charged():
    guest = {"devices": {"car": {"visits": [{"arrive": "12:05", "leave": "20:00", "energy_kwh": 30.0}]}}}
    car = charger("02:00", "03:00", 1.0, unannounced={"energy_kwh": 10, "stay_h": 2}, top_up=False)
    loop = ClosedLoop(site({"car": car}, simulation=guest, control={"period_s": 10}), T0)
    loop.run_until(T0 + 3 * 3600)
    assert loop.world.energy_kwh("car") == approx(10.3, abs=0.8)


def test_battery_that_covers_for_a_starting_car_leaves_it_room_on_the_connection():
    devices = {"b": battery(**IDLE), "car": charger("11:00", "13:00", 30.0)}
    loop = ClosedLoop(site(devices, limits={"import_limit_kw": 12}), T0)
    peak_kw = 0.0
    for tenth in range(1, 80):
        loop.run_until(T0 + tenth // 10)
        loop.world.advance(T0 + tenth / 10)
        peak_kw = max(peak_kw, loop.world.grid_kw)
    assert 11 < peak_kw <= 12.01


def test_load_that_keeps_creeping_up_leaves_no_lasting_error_in_an_order():
    engine, memory, battery_kw, errors_kw = Engine(site({"b": battery()})), ControlMemory(), 0.0, []
    for second in range(40):
        load_kw, at_s = 0.04 * second, T0 + second
        states, spans = {"b": BatteryState(at_s, battery_kw, 0.5)}, {"b": Span(at_s, 1 / 3600, 0.0)}
        snapshot = Snapshot(at_s, {"site": load_kw}, states, spans, unlimited(engine), load_kw + battery_kw)
        errors_kw.append(load_kw + battery_kw + 1)
        setpoints, memory = step(engine.assets, snapshot, Goal(-1, -1, "", {}, True, ordered_kw=-1), memory)
        battery_kw = setpoints["b"].power_kw
    assert errors_kw[-10:] == approx([0] * 10, abs=0.005)


def test_sun_that_stays_below_its_cap_is_not_counted_on():
    # 8 kW of sun are forecast, and 3 kW shine from 12:01.
    # Once the cap rises from 1 kW to 4 kW, the battery must add 1 kW.
    devices = {"roof": pv(8), "b": battery(charge_kw=0, initial={"soc": 1}, end_soc=1)}
    sky = {"devices": {"roof": {"output_kw": every_minute([8], 3)}}}
    loop = ClosedLoop(site(devices, limits={"export_limit_kw": 5}, sell=0.1, simulation=sky), T0)
    loop.send(order("down", 4, 0, 400))
    loop.send(order("down", 1, 400, 800, id="less"))
    loop.run_until(T0 + 520)
    assert loop.world.grid_kw == approx(-4, abs=0.1)


def test_tank_is_not_heated_past_its_limit_for_a_draw_that_does_not_come():
    heater = tank(litres=100, draw_kw=1, initial={"temperature_c": 59.5})
    loop = ClosedLoop(site({"t": heater}, buy=hourly([-0.1], 0.2), simulation={"devices": {"t": {"draw_kw": 0}}}), T0)
    loop.run_until(T0 + 900)
    assert 59.8 < loop.world.reading("t").temperature_c <= 60.005
