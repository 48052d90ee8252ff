"""Cars that take fewer phases, less current or more energy than the site file says."""

from dataclasses import replace
from random import Random

import pytest
from pytest import approx

from controller import api
from controller.assets.ev.rate import Rate
from controller.assets.operation import Span
from controller.domain.commitments import Direction
from controller.engine import availability, diagnostics
from controller.engine.engine import Engine
from drivers.signals import Reading
from simulators.physics.charger import Charger
from tests.controller.assets.cars import home, learned, offered, planned_kw, restart, starts, visit
from tests.kit import NOON, T0, award, battery, charger, hourly, order, site

HOUR = 3600
SLOW_CARS = [({"phases": 1}, 3.68), ({"phases": 2}, 7.36), ({"max_a": 10}, 6.9), ({"phases": 1, "max_a": 10}, 2.3)]


@pytest.mark.parametrize(("real", "max_kw"), SLOW_CARS)
def test_plan_fits_the_rate_within_a_minute_of_charging(real, max_kw):
    loop = home(charger("11:00", "20:00", 14), real, buy=hourly([0.1], 0.3))
    loop.run_until(T0 + 60)
    assert planned_kw(loop).max() == approx(max_kw, abs=0.01)
    assert not loop.engine.plan.shortfalls


def test_one_phase_car_is_found_out_in_time_although_the_cheap_hours_come_last():
    loop = home(charger("11:00", "20:00", 20), {"phases": 1}, buy=hourly([0.3] * 6, 0.1), period_s=60)
    loop.run_until(T0 + 2 * HOUR)
    assert loop.world.energy_kwh("car") < 0.01
    loop.run_until(T0 + 8 * HOUR + 60)
    assert loop.world.departures("car")[0].received_kwh >= 20 - 0.05


def test_fast_car_only_shows_its_rate_and_then_waits_for_the_cheap_hours():
    loop = home(charger("11:00", "16:00", 11), buy=hourly([0.3] * 3, 0.1))
    loop.run_until(T0 + 3 * HOUR)
    assert 0.02 < loop.world.energy_kwh("car") < 0.2


def test_energy_that_no_longer_fits_is_a_shortfall_and_a_notice():
    loop = home(charger("11:00", "14:00", 20), {"phases": 1})
    assert not loop.engine.plan.shortfalls
    loop.run_until(T0 + 60)
    assert [(s.device, s.amount) for s in loop.engine.plan.shortfalls] == [("car", approx(20 - 2 * 3.68, abs=0.05))]
    assert "on 1 phase, which is too little" in diagnostics.notices(loop.engine)[0]


def test_one_phase_car_gets_the_current_the_least_power_and_the_reserve_of_one_phase():
    loop = home(charger("11:00", "20:00", 10), {"phases": 1}, buy=hourly([0.1], 0.3), reserves={"mfrr": {"ramp_s": 0}})
    loop.run_until(T0 + 60)
    asset, state, span = loop.engine.assets["car"], loop.engine.states["car"], Span(loop.now_s, 1 / HOUR, 0)
    assert asset.command(2.3, state, span).current_a == 10
    assert asset.envelope(state, span, 2.3).min_on_kw == approx(1.38)
    assert sum(availability.reserve_at_hand_kw(loop.engine, loop.now_s).values()) <= 3.68 + 0.01


def test_order_that_is_answered_for_a_slow_car_is_delivered():
    loop = home(charger("11:00", "17:00", 14), {"phases": 1}, buy=hourly([0.1], 0.3), period_s=2)
    loop.run_until(T0 + 960)
    answer = loop.send(order("up", 2, 1000, 1300))
    loop.run_until(T0 + 1320)
    assert (answer.status, loop.deliveries[0].passed) == ("accepted", True)
    assert loop.send(order("down", 4, 1400, 1700, id="more")).status == "rejected"


def test_rate_is_remembered_across_a_restart_without_its_taper_and_forgotten_for_a_faster_car(tmp_path):
    told = charger("", "", 0, visits=[visit("11:00", "14:30", 12), visit("15:00", "18:00", 12)])
    loop = home(told, {"max_a": 10, "taper_kwh": 2}, buy=hourly([0.1], 0.3), period_s=30)
    loop.run_until(T0 + 2.75 * HOUR)
    restart(loop, tmp_path)
    assert learned(loop) == "the last car took current on 3 phases, up to 6.9 kW"
    assert loop.engine.problem(loop.now_s).bounds["car"].high_kw.max() == approx(6.9, abs=0.01)
    asset, state = loop.engine.assets["car"], loop.engine.states["car"]
    for second in range(60):  # the next car follows any current
        span = Span(T0 + 3 * HOUR + second, 1 / HOUR, 0)
        asked_kw = asset.rule_kw(state, span)
        power_kw = asset.command(asked_kw, state, span).current_a * 0.69
        state = asset.observe(Reading(second, power_kw=power_kw, plugged=True), span, state, asked_kw)
    assert state.power_kw == approx(11.04)


@pytest.mark.parametrize("seed", range(12))
def test_any_car_that_ramps_slowly_at_any_voltage_ends_at_its_own_greatest_power(seed):
    random = Random(seed)
    phases, max_a, volts = random.choice([1, 2, 3]), random.choice([8, 10, 13, 16]), random.uniform(215, 245)
    amperes_per_s = random.uniform(0.3, 5)
    asset, state, current_a = Engine(site({"car": charger("11:00", "20:00", 50)})).assets["car"], None, 0.0
    for second in range(180):
        span = Span(T0 + second, 1 / HOUR, 0)
        asked_kw = asset.rule_kw(state, span) if state else None
        offered_a = asset.command(asked_kw, state, span).current_a if state else 0.0
        current_a = min(current_a + amperes_per_s, offered_a, max_a)
        reading = Reading(second, power_kw=current_a * phases * volts / 1000, plugged=True)
        state = asset.observe(reading, span, state, asked_kw)
    assert current_a == max_a
    assert asset.rule_kw(state, span) == approx(state.power_kw, rel=0.07)


@pytest.mark.parametrize("wired_to", [[1, 2, 3], [2, 3, 1]])
def test_one_phase_car_keeps_within_the_fuse_on_whichever_phase_it_is(wired_to):
    loads = {"load_phases": [float(phase == wired_to[0]) for phase in (1, 2, 3)]}
    told = charger("11:00", "14:00", 20, wired_to=wired_to)
    loop = home(told, {"phases": 1}, load_kw=1.15, limits={"fuse_a": 20}, simulation=loads, period_s=1)
    loop.run_until(T0 + 10)
    currents_a = []
    loop.on_step = lambda now_s: currents_a.append(loop.world.meter.currents_a[wired_to[0] - 1])
    loop.run_until(T0 + 180)
    assert 19.5 <= currents_a[-1] <= max(currents_a) <= 20.1


@pytest.mark.parametrize(("keys", "taken_kwh"), [({}, 12), ({"top_up": False}, 4)])
def test_car_that_wants_more_than_its_visit_says_goes_on_until_it_is_full(keys, taken_kwh):
    real = {"visits": [visit("11:00", "16:00", 12)], "taper_kwh": 0}
    loop = home(charger("11:00", "16:00", 4, **keys), real, period_s=30)
    loop.run_until(T0 + 3 * HOUR)
    assert loop.world.energy_kwh("car") == approx(taken_kwh, abs=0.2)
    assert (offered(loop).current_a, planned_kw(loop).max()) == (0 if keys else 6, 0)
    assert diagnostics.problems(loop.engine, {}) + diagnostics.notices(loop.engine) == []


def test_car_that_takes_the_place_of_a_full_one_between_two_readings_is_charged():
    real = {"visits": [visit("11:00", "13:01", 3), visit("13:02", "18:00", 15)], "taper_kwh": 0}
    loop = home(charger("11:00", "18:00", 3), real, period_s=300)
    loop.run_until(T0 + 6 * HOUR + 1)
    assert [departure.received_kwh for departure in loop.world.departures("car")] == approx([3, 15], abs=0.02)


def test_top_up_goes_on_beyond_a_frozen_baseline():
    real = {"visits": [visit("11:00", "18:00", 12)], "taper_kwh": 0}
    loop = home(charger("11:00", "18:00", 2), real, period_s=60, reserves={"mfrr": {"gate_minutes": 25}})
    loop.run_until(T0 + 4 * HOUR)
    assert loop.world.energy_kwh("car") == approx(12, abs=0.05)


def test_target_soc_is_a_limit():
    told = charger("", "", 0, visits=[{"arrive": "11:00", "leave": "16:00", "target_soc": 0.4}], capacity_kwh=60)
    loop = home(told, {"visits": [visit("11:00", "16:00", 30)]}, period_s=30)
    loop.run_until(T0 + 3 * HOUR)
    assert 6 - 0.01 <= loop.world.energy_kwh("car") <= 6 + 4.14 / 4


def test_no_order_counts_on_a_top_up():
    loop = home(charger("11:00", "16:00", 0.2), {"visits": [visit("11:00", "16:00", 30)]})
    loop.run_until(T0 + 400)
    assert loop.world.power_kw("car") == approx(4.14)
    assert loop.send(order("down", 4, 420, 800)).status == "rejected"


@pytest.mark.parametrize(
    ("prices", "energy_kwh", "first_slots"),
    [
        ([0.2] * 8, 14, [0]),
        ([0.3, 0.2, 0.1, 0.3], 14, [6]),  # two quarter-hours at 5.92 kW lead into the cheapest hour
        ([0.1, 0.3, 0.1, 0.3], 10, [0]),
        ([0.1, 0.3, 0.1, 0.1, 0.3], 16, [8]),  # the first cheap hour is too short
        ([0.2, 0.3, 0.2, 0.1, 0.3], 20, [8]),
    ],
)
def test_of_plans_that_cost_the_same_the_car_starts_once_and_early(prices, energy_kwh, first_slots):
    document = api.plan(site({"car": charger("11:00", "20:00", energy_kwh)}, buy=hourly(prices, 0.4)), NOON, hours=8)
    power_kw = [slot["devices"]["car"]["power_kw"] for slot in document["slots"]]
    assert starts(power_kw) == first_slots
    cheapest = sorted([*prices, 0.4, 0.4])
    assert document["cost"] == approx(
        sum(p * min(max(energy_kwh - 11.04 * n, 0), 11.04) for n, p in enumerate(cheapest))
    )


def test_car_that_has_not_come_holds_no_award_and_is_in_no_offer():
    for arrive, is_counted in (("11:00", True), ("12:30", False)):
        loop = home(charger(arrive, "19:00", 30), reserves={"mfrr": {"ramp_s": 0, "activation_hours_per_day": 0.5}})
        assert any(slot.up.power_kw or slot.down.power_kw for slot in loop.offer()) == is_counted
        assert (loop.send(award("down", 5, 2 * HOUR, 3 * HOUR)).power_kw > 0) == is_counted


@pytest.mark.parametrize("direction", list(Direction))
def test_order_is_delivered_although_the_expected_car_does_not_come(direction):
    told, reserves = charger("12:15", "16:00", 11), {"mfrr": {"ramp_s": 0, "gate_minutes": 0}}
    big = {"b": battery(charge_kw=14, discharge_kw=14, capacity_kwh=40)}
    loop = home(told, {"absent_share": 1}, others=big, buy=hourly([0.1, 0.101], 0.3), reserves=reserves, period_s=5)
    assert planned_kw(loop)[1] > 4
    answer = loop.send(order(direction.value, 12, 900, 1800))
    loop.run_until(T0 + 1830)
    assert not loop.world.device("car", Charger).plugged
    assert answer.power_kw == 0 or loop.deliveries[0].passed
    assert answer.power_kw > 0 or direction is Direction.DOWN


@pytest.mark.parametrize(("real", "max_kw"), SLOW_CARS)
def test_a_site_that_makes_offers_measures_a_car_when_it_comes(real, max_kw):
    buy = hourly([0.3] * 10 + [0.1] * 4, 0.3)
    loop = home(charger("11:00", "07:00", 20), real, buy=buy, slots=80, reserves={"mfrr": {"ramp_s": 0}})
    loop.run_until(T0 + 120)
    assert 0 < loop.send(order("down", 11, 900, 1800)).power_kw <= max_kw + 0.01
    loop.run_until(T0 + 1900)
    assert [delivery.passed for delivery in loop.deliveries] == [True]


def test_a_fuse_that_leaves_a_car_short_is_a_notice():
    loop = home(charger("11:00", "16:00", 14), {"phases": 1}, limits={"fuse_a": 16}, load_kw=2, period_s=2)
    loop.run_until(T0 + 600)
    assert diagnostics.notices(loop.engine) == ["car: by the plan, a car will leave 2.0 kWh short"]


@pytest.mark.parametrize(("real", "past_rates"), [({"phases": 1}, ()), ({}, (Rate(3, 10.0),))])
def test_a_car_unlike_the_last_starts_once_and_keeps_within_the_fuse(real, past_rates):
    told = charger("12:01", "13:30", 25, max_a=32)
    loop = home(told, real, period_s=1, slots=8, limits={"fuse_a": 20}, load_kw=5.52)
    state = loop.engine.states["car"]
    loop.engine.tracker.amend("car", state._replace(car=replace(state.car, past_rates=past_rates)))
    loop.replan()
    seen = []
    loop.on_step = lambda now_s: seen.append((loop.world.power_kw("car"), max(loop.world.meter.currents_a)))
    loop.run_until(T0 + 300)
    powers_kw, currents_a = zip(*seen, strict=True)
    assert len(starts(powers_kw)) == 1
    assert max(currents_a) <= 20.1
