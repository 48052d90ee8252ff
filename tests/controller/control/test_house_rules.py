"""A battery that may not charge from the grid, export, or feed cars: in plans, answers, offers and control."""

import random
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.domain.plan import PlanError, Trajectory
from controller.engine import curve_sale
from controller.markets.local.curve import make_curve
from controller.planning.check import check_plan
from controller.runtime.hardware import profile_mismatches
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, award, battery, charger, hourly, order, pv, site, tank


def cell(soc=0.5, **keys):
    return battery(**{"capacity_kwh": 20, "wear_per_kwh": 0.005, "initial": {"soc": soc}, **keys})


def battery_kw(one):
    return ClosedLoop(one, T0).engine.plan.tracks["b"].power_kw


def test_cheap_hour_fills_the_battery_only_where_grid_charging_is_allowed():
    def first_hour_kw(allowed):
        devices = {"b": cell(0.0, grid_charging=allowed), "roof": pv(hourly([3], 0))}
        return battery_kw(site(devices, buy=hourly([0.05], 0.4), load_kw=1))[:4]

    assert first_hour_kw(True) == approx([5] * 4) and first_hour_kw(False) == approx([2] * 4)


def test_dear_hour_is_sold_only_where_export_is_allowed():
    def first_hour_kw(allowed):
        prices = {"buy": hourly([0.9], 0.2), "sell": hourly([0.8], 0.0)}
        return battery_kw(site({"b": cell(grid_export=allowed)}, load_kw=1, **prices))[:4]

    assert first_hour_kw(True) == approx([-5] * 4) and first_hour_kw(False) == approx([-1] * 4)


def test_battery_covers_the_house_but_not_the_car_that_it_may_not_feed():
    def run(allowed):
        devices = {"b": cell(1.0, feeds_cars=allowed), "car": charger("11:00", "13:00", 30)}
        loop = ClosedLoop(site(devices, buy=hourly([0.9], 0.2), load_kw=1, reserves={}), T0)
        loop.run_until(T0 + 60)
        return loop.engine.plan.tracks["b"].power_kw[0], loop.world.power_kw("b")

    assert run(True) == approx((-5, -5), abs=0.05) and run(False) == approx((-1, -1), abs=0.05)


def test_cloud_stops_the_charging_that_the_plan_took_for_solar():
    devices = {"b": cell(0.0, grid_charging=False), "roof": pv(hourly([4], 0))}
    simulation = {
        "devices": {"roof": {"output_kw": {"value": 1.5, "periods": [{"from": "11:00", "to": "12:01", "value": 4}]}}}
    }
    loop = ClosedLoop(site(devices, buy=hourly([0.05], 0.4), load_kw=1, simulation=simulation), T0)
    loop.run_until(T0 + 70)
    assert loop.world.power_kw("b") == approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("rule", "direction", "granted_kw"),
    [
        ("grid_charging", "down", 1.0),
        ("grid_export", "up", 0.0),
        ("grid_charging", "up", 4.0),
        ("grid_export", "down", 4.0),
    ],
)
def test_orders_awards_and_offers_stop_where_the_rule_would_be_broken(rule, direction, granted_kw):
    """The battery covers a load of 1 kW, so the meter reads zero."""

    def loop():
        return ClosedLoop(site({"b": cell(0.6, capacity_kwh=100, **{rule: False})}, buy=0.3, load_kw=1), T0)

    assert loop().send(order(direction, 4, 0, 600)).power_kw == approx(granted_kw, abs=0.05)
    assert loop().send(award(direction, 4, 0, 900)).power_kw == approx(granted_kw, abs=0.05)
    offered_kw = max(getattr(slot, direction).power_kw for slot in loop().offer(T0 + 4 * 3600))
    assert offered_kw <= granted_kw + 0.01 if granted_kw < 4 else offered_kw > 3


def test_down_order_beyond_zero_is_left_to_the_tank():
    devices = {"b": cell(grid_charging=False, wear_per_kwh=1.0), "tank": tank(), "roof": pv(3, curtailable=False)}
    loop = ClosedLoop(site(devices, sell=0.1, load_kw=1), T0)
    assert loop.engine.plan.grid_kw[0] == approx(-2)
    assert loop.send(order("down", 5, 0, 300)).power_kw == approx(3, abs=0.05)
    loop.run_until(T0 + 100)
    assert (loop.world.power_kw("b"), loop.world.power_kw("tank")) == approx((0, 3), abs=0.05)


def test_frequency_product_that_would_break_a_rule_is_refused():
    loop = ClosedLoop(site({"b": cell(grid_charging=False)}), T0)
    assert "house rules of b" in loop.send(replace(award("up", 1, 3600, 7200), product="fcr-n")).reason


def test_battery_rests_in_the_forbidden_direction_while_the_meter_is_silent():
    loop = ClosedLoop(site({"b": cell(grid_charging=False), "roof": pv(hourly([4], 0))}, load_kw=1), T0)
    loop.run_until(T0 + 10)
    assert loop.world.power_kw("b") == approx(3, abs=0.05)
    loop.silent.add("grid")
    loop.run_until(T0 + 30)
    assert loop.world.power_kw("b") == 0


def test_check_refuses_a_plan_that_breaks_a_rule():
    devices = {"b": cell(0.0, grid_charging=False), "roof": pv(hourly([3], 0)), "tank": tank()}
    engine = ClosedLoop(site(devices, buy=hourly([0.05], 0.4), load_kw=1), T0).engine
    problem, tracks = engine.problem(T0, 1), {}
    for name, power_kw in (("b", 2.0), ("roof", -3.0), ("tank", 1.0)):
        asset = problem.assets[name]
        level = asset.next_level(problem.level(name), power_kw, 0.25, 0.0)
        tracks[name] = Trajectory(np.array([power_kw]), np.array([level]) if asset.level_name else None)
    with pytest.raises(PlanError, match="house rule"):
        check_plan(problem, problem.plan("feasible", tracks, {}))


def random_home(seed):
    rng = random.Random(seed)
    rules = {rule: rng.random() < 0.4 for rule in ("grid_charging", "grid_export", "feeds_cars")}
    devices = {
        "b": cell(rng.uniform(0.1, 0.9), inverter="h", **rules),
        "roof": pv(
            hourly([rng.choice((0, 1, 3, 8)) for _ in range(6)], 0), inverter="h", curtailable=rng.random() < 0.7
        ),
        "car": charger("11:00", "17:00", rng.choice((5, 20, 60))),
    }
    if rng.random() < 0.5:
        devices["tank"] = tank()
    spot = [rng.uniform(-0.05, 0.5) for _ in range(6)]
    prices = {"buy": hourly([price + 0.08 for price in spot], 0.3), "sell": hourly(spot, 0.1)}
    inverters = {"h": {"ac_kw": rng.choice((3, 5, 12))}}
    return rng, rules, site(devices, load_kw=rng.choice((0.3, 2)), inverters=inverters, **prices)


@pytest.mark.parametrize("seed", range(16))
def test_any_mix_of_rules_is_planned_and_kept_and_what_is_granted_is_delivered(seed):
    rng, rules, one = random_home(seed)
    loop = ClosedLoop(one, T0, planning=Planning(slots=24))
    loop.run_until(T0 + 30)
    answer = loop.send(order(rng.choice(("up", "down")), rng.choice((1, 3, 15)), 40, 340))
    for second in (35, 100, 200, 330, 450):
        loop.run_until(T0 + second)
        cell_kw, grid_kw, car_kw = (loop.world.power_kw(name) for name in ("b", "grid", "car"))
        assert rules["grid_charging"] or min(cell_kw, grid_kw) < 0.1
        assert rules["grid_export"] or min(-cell_kw, -grid_kw) < 0.1
        assert rules["feeds_cars"] or min(-cell_kw, car_kw, car_kw - grid_kw) < 0.1
    assert [delivery.passed for delivery in loop.deliveries] == [True] * (answer.power_kw > 0)
    loop.offer(T0 + 5 * 3600)
    assert loop.failed_plans == 0


def test_battery_rests_while_a_charger_that_it_may_not_feed_is_silent():
    devices = {"b": cell(1.0, feeds_cars=False), "car": charger("11:00", "13:00", 30)}
    loop = ClosedLoop(site(devices, buy=hourly([0.9], 0.2), load_kw=1, reserves={}), T0)
    loop.silent.add("car")
    loop.run_until(T0 + 300)
    assert loop.world.power_kw("car") > 4 and loop.world.power_kw("b") >= 0


def test_two_batteries_that_may_not_feed_a_car_cover_the_house_together():
    devices = {name: cell(1.0, feeds_cars=False) for name in "ab"} | {"car": charger("11:00", "13:00", 30)}
    tracks = ClosedLoop(site(devices, buy=hourly([0.9], 0.2), load_kw=1), T0).engine.plan.tracks
    assert tracks["a"].power_kw[0] + tracks["b"].power_kw[0] == approx(-1)


def test_two_batteries_without_grid_charging_both_leave_a_down_order_to_the_tank():
    devices = {name: cell(grid_charging=False, wear_per_kwh=1.0) for name in "ab"}
    devices |= {"tank": tank(), "roof": pv(3, curtailable=False)}
    loop = ClosedLoop(site(devices, sell=0.1, load_kw=1), T0)
    assert loop.send(order("down", 2.2, 0, 300)).status == "accepted"


@pytest.mark.parametrize("rule", ["grid_charging", "grid_export"])
def test_bid_curve_is_made_within_the_rules(rule):
    devices = {"b": cell(charge_efficiency=0.9, **{rule: False}), "roof": pv(hourly([3] * 4, 0))}
    loop = ClosedLoop(site(devices, sell=0.05, load_kw=1), T0)
    curve = make_curve(curve_sale.enquire(loop.engine, T0, (T0 + 3600, T0 + 7200), 2.0, 60).request)
    assert curve.points


def test_daemon_refuses_rules_for_a_member_without_a_meter():
    one = site({"b": cell(grid_export=False, member="a")}, members={"a": {}})
    assert [(problem.key, problem.is_fatal) for problem in profile_mismatches(one)] == [("devices.b", True)]
