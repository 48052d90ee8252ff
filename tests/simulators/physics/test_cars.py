"""Simulated cars depart from what the site file says of them."""

import pytest
from pytest import approx

from drivers.signals import Command
from simulators.physics.charger import Charger
from simulators.physics.timetable import car_of, timetable_of
from simulators.physics.world import World
from simulators.replay.knowledge import foresight_engine
from tests.kit import T0, charger, site

HOUR, DAY = 3600, 86400


def house_of(told=None, **real):
    return site({"car": charger("11:00", "23:00", 10, **(told or {}))}, simulation={"devices": {"car": real}})


def charging(house, command):
    world = World(house, T0)
    world.command("car", command)
    world.advance(T0 + 10)
    return world


@pytest.mark.parametrize(
    ("real", "currents_a"), [({"phases": 1}, (0, 16, 0)), ({"phases": 2, "max_a": 10}, (0, 10, 10))]
)
def test_car_takes_its_own_phases_and_current(real, currents_a):
    world = charging(house_of({"wired_to": [2, 3, 1]}, **real), Command(current_a=16))
    assert world.meter.currents_a == approx(currents_a, abs=1e-9)


def test_switch_under_load_stops_the_car_for_a_minute_and_a_half():
    world = charging(house_of({"phase_switching": True}), Command(current_a=16))
    world.device("car", Charger).switch_phases(1)
    world.advance(T0 + 99)
    assert world.power_kw("car") == 0
    world.advance(T0 + 105)
    assert world.meter.currents_a == approx((16, 0, 0), abs=1e-9)


def test_cars_vary_from_the_second_day_unless_told_not_to():
    house = house_of()
    first, second, *later = timetable_of(house, "car", T0)(T0, T0 + 50 * DAY)
    assert [(s.arrive_s - T0, s.energy_kwh) for s in (first, second)] == [(-HOUR, 10), (23 * HOUR, 10)]
    late_h = [(s.arrive_s - T0 + HOUR + DAY / 2) % DAY / HOUR - 12 for s in later]
    assert -0.5 <= min(late_h) < 0 and 1 < max(late_h) <= 1.5
    assert 8.5 <= min(s.energy_kwh for s in later) < 9
    cars = {(car.phases, car.max_a) for car in (car_of(house, "car", session, T0) for session in later)}
    assert cars == {(3, 16), (1, 16), (3, 10)}
    assert {s.energy_kwh for s in timetable_of(house_of(varies=False), "car", T0)(T0, T0 + 9 * DAY)} == {10}


def test_some_cars_do_not_come():
    assert 20 < len(timetable_of(house_of(absent_share=0.63), "car", T0)(T0, T0 + 100 * DAY)) < 55


def test_foresight_knows_the_varied_visits():
    house = house_of()
    world, asset = World(house, T0), foresight_engine(house).assets["car"]
    foreseen = asset.schedule.visits(asset.initial(T0).car, T0, T0 + 3.6 * DAY)
    world.advance(T0 + 3.6 * DAY)
    assert [(s.leave_s, s.energy_kwh) for s in foreseen] == [(d.at_s, d.wanted_kwh) for d in world.departures("car")]
