"""Plans and control when load and sun are not as forecast."""

import numpy as np
import pytest
from pytest import approx

from controller.engine.engine import Engine
from controller.planning.solve import solve_checked
from controller.series.forecasts import Forecasts, Observation
from controller.series.outlook import slot_edges
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, battery, charger, hourly, pv, site, surprise, tank, with_a_buyer

HOUR = 3600
SUNNY = hourly([6] * 6, 0)
FLAT = {"buy": 0.3, "sell": 0.08, "load_kw": 0.5}


def sky(*minutes_kw, then):
    """The real sun, by the minute from noon."""
    day = [0] * 720 + list(minutes_kw) + [then] * (360 - len(minutes_kw)) + [0] * 360
    return {"devices": {"roof": {"output_kw": {"daily": day}}}}


def cell(soc, **keys):
    return battery(**{"initial": {"soc": soc}, "wear_per_kwh": 0.015, **keys})


def test_battery_fills_from_the_first_sun_and_covers_the_first_hours_of_the_night():
    engine = Engine(site({"roof": pv(SUNNY), "b": cell(0.0, end_soc=0)}, **{**FLAT, "load_kw": 1}))
    power_kw = solve_checked(engine.problem(T0, 96, engine.start_from_initial(T0))).tracks["b"].power_kw
    assert power_kw == approx([5] * 8 + [0] * 16 + [-1] * 40 + [0] * 32, abs=1e-4)


def test_new_plan_keeps_to_the_last_one_unless_it_gains_by_a_change():
    def second_plan_kw(cheaper):
        loop = ClosedLoop(site({"car": charger("11:00", "15:00", 11.04)}, buy=hourly([0.3, 0.2, 0.3], 0.3)), T0)
        loop.engine.forecasts.feeds["buy"] = Forecasts(site({}, buy=hourly([0.2 - cheaper, 0.2], 0.3))).feeds["buy"]
        loop.replan()
        return loop.engine.plan.tracks["car"].power_kw[:8]

    assert second_plan_kw(0.0) == approx([0] * 4 + [11.04] * 4, abs=0.3)
    assert second_plan_kw(0.01) == approx([11.04] * 4 + [0] * 4, abs=0.3)


def test_given_forecasts_are_corrected_near_at_hand_and_left_alone_far_ahead():
    forecasts = Forecasts(site({"roof": pv(hourly([6] * 6, 0))}, load_kw=1, reserves={}))
    forecasts.learn(Observation("roof", int(T0) + 900 * slot, 3.0) for slot in range(8))
    outlook = forecasts.outlook(slot_edges(T0 + 2 * HOUR, 96), {"roof": 3.0, "load": 2.0})
    assert outlook["roof"][0] == approx(3, abs=0.4) and 3.5 < outlook["roof"][8] < 5.5
    assert not outlook["roof"][16:88].any() and outlook["roof"][90] == 6
    assert outlook["load"][0] > 1.6 and outlook["load"][12] == 1


def test_forecast_that_is_right_is_not_changed_where_it_steps():
    forecasts = Forecasts(site({}, load_kw=hourly([3], 1)))
    for latest_kw in (1.0, 2.2, 3.0):  # the measurement is smoothed, and so trails the step at noon
        assert forecasts.outlook(slot_edges(T0 + 60, 8), {"load": latest_kw})["load"] == approx([3] * 4 + [1] * 4)


@pytest.mark.parametrize("has_a_buyer", [True, False])
def test_battery_is_not_sold_for_missing_sun_beyond_the_frozen_slots(has_a_buyer):
    devices = {"roof": pv(SUNNY), "b": cell(1.0)}
    loop = ClosedLoop(site(devices, simulation=sky(6, then=1), control={"period_s": 10}, **FLAT), T0)
    if has_a_buyer:
        with_a_buyer(loop).run_until(T0 + 2700)
        assert loop.world.energy_kwh("b") < -2
    before_kwh = loop.world.energy_kwh("b")
    loop.run_until(T0 + 3 * HOUR)
    assert loop.world.energy_kwh("b") - before_kwh > -0.02 and loop.world.grid_kw > -0.55


def test_lasting_surprise_brings_a_plan_before_the_quarter_hour_but_not_one_after_another():
    loop = ClosedLoop(site({"b": cell(0.5)}, control={"period_s": 5}, **FLAT), T0)
    made_s = []
    loop.before_plan = lambda now_s: made_s.append(now_s - T0)
    loop.run_until(T0 + 899)
    assert made_s == []
    loop.run_until(T0 + 905)
    surprise(loop, 5).run_until(T0 + 1799)
    assert made_s[:2] == approx([900, 1140], abs=5) and np.diff(made_s).min() >= 240


def solar_car(simulation, **more):
    """The plan gives the car the 5.5 kW that the sun leaves, and buys the rest at night."""
    devices = {"roof": pv(SUNNY), "car": charger("11:00", "07:00", 60), **more}
    prices = {**FLAT, "buy": hourly([0.35] * 6, 0.3)}
    return ClosedLoop(site(devices, simulation=simulation, reserves={}, **prices), T0)


@pytest.mark.parametrize(("sun_kw", "car_kw"), [(9, 8.5), (5, 4.5), (4.2, 4.14), (2, 0)])
@pytest.mark.parametrize("more", [{}, {"b": cell(1.0, end_soc=1)}], ids=["alone", "beside a full battery"])
def test_car_follows_the_real_surplus(sun_kw, car_kw, more):
    loop = solar_car(sky(6, 6, then=sun_kw), **more)
    loop.run_until(T0 + 110)
    assert loop.world.power_kw("car") == approx(5.5, abs=0.1)
    loop.run_until(T0 + 150)
    assert loop.world.power_kw("car") == approx(car_kw, abs=0.1)


def test_passing_clouds_do_not_switch_a_car_every_minute():
    loop = solar_car(sky(6, 6, *[1, 7] * 6, then=6))
    loop.replan = lambda: None
    is_on = []
    for second in range(100, 840, 10):
        loop.run_until(T0 + second)
        is_on.append(loop.world.power_kw("car") > 0)
    assert 1 <= np.count_nonzero(np.diff(is_on)) <= 3


def test_tank_takes_sun_that_was_not_forecast_once_the_battery_has_all_that_it_can_take():
    devices = {"roof": pv(hourly([0.5], 0)), "tank": tank(draw_kw=1, initial={"temperature_c": 45})}
    devices["b"] = cell(0.0, charge_kw=2)
    loop = ClosedLoop(
        site(devices, simulation=sky(0.5, then=4), reserves={}, **FLAT | {"buy": hourly([0.35], 0.3)}), T0
    )
    loop.run_until(T0 + 100)
    assert [loop.world.power_kw(name) for name in ("b", "tank", "grid")] == approx([2, 1.5, 0], abs=0.05)


@pytest.mark.parametrize(("soc", "bought_kwh"), [(0.095, 0.0), (0.05, 0.5)])
def test_battery_that_standby_has_taken_just_below_its_range_is_not_refilled_from_the_grid(soc, bought_kwh):
    plan = ClosedLoop(site({"b": cell(soc, soc_min=0.1)}, **FLAT), T0).engine.plan
    assert plan.tracks["b"].power_kw.sum() / 4 == approx(bought_kwh, abs=1e-3)
