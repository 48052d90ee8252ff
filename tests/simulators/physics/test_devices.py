import math

import pytest
from pytest import approx

from drivers.signals import Command
from simulators.physics.tank import Tank
from simulators.physics.world import World
from tests.simulators.bench import AC, BATTERY, CAR, HOUR_S, PV, START_S, TANK, site_of


def world_of(device, command=None, **tables):
    world = World(site_of({"it": device}, **tables), START_S)
    if command:
        world.command("it", command)
    return world


def at(world, seconds):
    world.advance(START_S + seconds)
    return world.reading("it")


def test_battery_waits_then_ramps_and_idles_when_released():
    world = world_of(BATTERY, Command(power_kw=9))
    assert [at(world, s).power_kw for s in (0.19, 0.4, 1)] == approx([0, 2.5, 5], abs=1e-4)
    world.command("it", Command(power_kw=-5))
    assert at(world, 2.001).power_kw == -5
    world.command("it", None)
    assert at(world, 3).power_kw == 0


@pytest.mark.parametrize(("power_kw", "stored_kwh"), [(2, 5 + 2 * 0.95 - 0.005), (-1.9, 5 - 2 - 0.005), (0, 5 - 0.005)])
def test_battery_loses_energy_both_ways_and_at_rest(power_kw, stored_kwh):
    assert at(world_of(BATTERY, Command(power_kw=power_kw)), HOUR_S).soc == approx(stored_kwh / 10, abs=3e-5)


@pytest.mark.parametrize(
    ("soc", "asked_kw", "given_kw"), [(0.94, 5, 5), (0.98, 5, 2), (0.06, -5, -5), (0.01, -5, -1), (1, -5, -5)]
)
def test_battery_tapers_only_towards_an_end(soc, asked_kw, given_kw):
    world = world_of({**BATTERY, "initial": {"soc": soc}}, Command(power_kw=asked_kw))
    assert at(world, 1).power_kw == approx(given_kw, abs=0.01)


def test_battery_gives_no_more_than_it_holds_and_recovers_from_empty():
    world = world_of(BATTERY, Command(power_kw=-5))
    assert at(world, 100 * HOUR_S).soc == 0
    assert world.energy_kwh("it") == approx(-5 * 0.95, abs=0.02)
    world.command("it", Command(power_kw=1))
    assert at(world, 101 * HOUR_S).soc == approx(0.0945, abs=1e-4)


def test_pv_follows_the_simulated_sun_up_to_its_peak_and_its_cap():
    world = world_of(PV, simulation={"devices": {"it": {"output_kw": {"daily": [3, 9]}}}})
    assert [at(world, h * HOUR_S).power_kw for h in (0, 13)] == [-3, -6]
    world.command("it", Command(limit_kw=1))
    assert at(world, 13 * HOUR_S + 1).power_kw == -1
    world.command("it", Command(limit_kw=math.inf))
    assert at(world, 13 * HOUR_S + 2).power_kw == -6


def test_car_takes_the_safe_current_until_told_and_follows_late():
    world = world_of(CAR, Command(current_a=16))
    assert [at(world, s).power_kw for s in (1.9, 4)] == approx([4.14, 11.04])


@pytest.mark.parametrize(("current_a", "power_kw"), [(5.9, 0), (6, 1.38), (32, 3.68)])
def test_car_draws_nothing_or_between_six_amperes_and_its_maximum(current_a, power_kw):
    assert at(world_of({**CAR, "phases": 1}, Command(current_a=current_a)), 5).power_kw == approx(power_kw)


def test_car_tapers_only_beyond_the_energy_of_its_visit():
    car = {**CAR, "charge_efficiency": 0.8, "initial": {"charged_kwh": 6}}
    world = world_of(car, Command(current_a=16), simulation={"devices": {"it": {"taper_kwh": 3}}})
    needed_s = (14 - 6) / 0.8 / 11.04 * HOUR_S
    assert at(world, needed_s).power_kw == approx(11.04)
    assert 4.14 < at(world, needed_s + 600).power_kw < 8
    full = at(world, 6 * HOUR_S)
    assert (full.power_kw, full.import_kwh) == approx((0, 10 + 3), abs=0.002)


def test_cars_come_and_go_and_each_departure_is_recorded():
    visits = [{"arrive": "01:00", "leave": "02:00", "energy_kwh": 9, "days": ["mon"]}]
    world = world_of({**CAR, "initial": {"charged_kwh": 6}}, simulation={"devices": {"it": {"visits": visits}}})
    assert [at(world, h * HOUR_S).plugged for h in (0, 1, 2)] == [False, True, False]
    assert world.power_kw("it") == 0
    assert at(world, 8 * 24 * HOUR_S).import_kwh == approx(2 * 4.14, abs=0.01)
    assert [(d.at_s - START_S, d.wanted_kwh, d.received_kwh) for d in world.departures("it")] == [
        (hours * HOUR_S, 9, approx(4.14, abs=0.005)) for hours in (2, 7 * 24 + 2)
    ]


def test_tank_keeps_the_balance_of_heat_and_draw_and_its_sensor_is_near_the_mean():
    world = world_of({**TANK, "loss_w_per_k": 0, "draw_kw": 3}, Command(power_kw=1))
    sensor_c = at(world, HOUR_S + 0.5).temperature_c  # the layers move every 20 s from the delay's end
    layers_c = world.device("it", Tank).layers_c
    mean_c = 50 - 2 * 3600 / (150 * 4.186)
    assert sum(layers_c) / 4 == approx(mean_c, abs=0.005)
    assert layers_c[-1] - layers_c[0] > 5
    assert 0.03 < abs(sensor_c - mean_c) < 0.5


def test_tank_cools_towards_the_room_when_released():
    expected_c = 20 + 30 * math.exp(-1.5 * 24 * 3600 / (150 * 4186))
    assert at(world_of(TANK | {"loss_w_per_k": 1.5}), 24 * HOUR_S).temperature_c == approx(expected_c, abs=0.01)


def test_tank_thermostat_overrules_the_command():
    world = world_of(TANK, Command(power_kw=2.4))
    assert all(60.9 < at(world, h * HOUR_S).temperature_c < 62.2 for h in range(2, 24))


@pytest.mark.parametrize(("asked_kw", "given_kw"), [(1, 0), (1.5, 2.4)])
def test_tank_without_modulation_is_on_or_off(asked_kw, given_kw):
    assert at(world_of({**TANK, "modulating": False}, Command(power_kw=asked_kw)), 2).power_kw == given_kw


@pytest.mark.parametrize(("mode", "outdoor_c"), [("heat", 8), ("cool", 34)])
def test_room_starts_in_steady_state_and_reports_no_power(mode, outdoor_c):
    world = world_of({**AC, "mode": mode}, simulation={"outdoor_c": outdoor_c})
    reading = at(world, 5 * HOUR_S)
    assert (reading.power_kw, reading.setpoint_c, reading.running) == (None, 21, True)
    assert (reading.temperature_c, world.energy_kwh("it")) == approx((21, 5))


def test_room_drifts_with_the_time_constant_of_the_site():
    world = world_of(AC, Command(setpoint_c=0))
    early_k, late_k = (at(world, h * HOUR_S).temperature_c - 8 for h in (2, 14))
    assert late_k / early_k == approx(1 / math.e, rel=0.002)


def test_air_conditioner_ramps_to_a_stepped_setpoint_and_keeps_it_when_released():
    world = world_of(AC, Command(setpoint_c=21.6))
    assert at(world, 6).setpoint_c == 21.5
    assert world.power_kw("it") == approx(1.2)
    at(world, 30)
    assert world.power_kw("it") == approx(13.5 / 13 + 2 * 0.5 / 1.5, abs=0.02)
    world.command("it", None)
    assert (at(world, 24 * HOUR_S).temperature_c, world.power_kw("it")) == approx((21.5, 13.5 / 13), abs=0.01)


def test_air_conditioner_cycles_below_its_least_power():
    world = world_of(AC, simulation={"outdoor_c": 19.7})
    powers_kw = [at(world, m * 60) and round(world.power_kw("it"), 6) for m in range(24 * 60)]
    assert powers_kw.count(0) > 500
    assert powers_kw.count(0.2) > 500
    assert world.energy_kwh("it") == approx(24 * 0.1, rel=0.1)
