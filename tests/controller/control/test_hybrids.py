"""PV and a battery behind one inverter, in plans, answers, offers and control."""

from dataclasses import replace
from datetime import date

import pytest
from pydantic import ValidationError
from pytest import approx

from controller.domain.commitments import Direction
from controller.engine import availability
from controller.markets.flex.estimate import Scenarios, estimate
from controller.series.forecasts import Forecasts
from drivers.signals import Command
from simulators.closed_loop import ClosedLoop
from simulators.physics.world import World
from tests.kit import T0, award, battery, hourly, order, pv, site


def hybrid(sun_kw, soc, *, roof=None, ac_kw=5, **tables):
    cell = battery(inverter="h", capacity_kwh=20, initial={"soc": soc}, wear_per_kwh=0.01)
    devices = {"roof": pv(sun_kw, inverter="h", **(roof or {})), "b": cell}
    return site(devices, inverters={"h": {"ac_kw": ac_kw}}, **{"buy": 0.3, "sell": 0.08, "load_kw": 0.5, **tables})


@pytest.mark.parametrize(
    ("sun_kw", "asked_kw", "powers_kw"),
    [(4.5, -4, (-4.5, -0.5)), (8, 0, (-5, 0)), (8, 2, (-7, 2)), (8, -3, (-5, 0)), (0, -5, (0, -5))],
)
def test_simulated_inverter_lets_the_sun_go_first(sun_kw, asked_kw, powers_kw):
    world = World(hybrid(sun_kw, 0.5), T0)
    world.command("b", Command(power_kw=asked_kw))
    world.advance(T0 + 3600)
    assert (world.power_kw("roof"), world.power_kw("b")) == approx(powers_kw)
    assert world.grid_kwh == approx(0.5 + sum(powers_kw), abs=0.002)


def test_order_is_cut_to_what_the_sun_leaves_of_the_inverter_and_is_delivered():
    loop = ClosedLoop(hybrid(4.5, 1.0), T0)
    loop.run_until(T0 + 10)
    assert availability.reserve_at_hand_kw(loop.engine, loop.now_s)[Direction.UP] == approx(0.5, abs=0.02)
    answer = loop.send(order("up", 4, 20, 320))
    assert (answer.status, answer.power_kw) == ("partial", approx(0.5, abs=0.02))
    loop.run_until(T0 + 330)
    assert loop.deliveries[0].passed


def test_offers_and_awards_share_the_limit_by_day_and_have_all_of_it_by_night():
    loop = ClosedLoop(hybrid(hourly([4] * 4, 0), 1.0, ac_kw=4.5), T0)
    up_kw = {int(slot.start_s - T0) // 3600: slot.up.power_kw for slot in loop.offer(T0 + 8 * 3600)}
    assert up_kw[2] <= 0.5 and 3 < up_kw[6] <= 4
    # To hold more, the plan would have to charge, and the battery is full.
    assert loop.send(award("up", 4, 900, 1800)).power_kw <= 0.51


def test_frequency_award_needs_room_on_the_inverter():
    granted_kw = [
        ClosedLoop(hybrid(4.5, 0.99, ac_kw=ac_kw), T0).send(replace(award("up", 4, 0, 900), product="fcr-d")).power_kw
        for ac_kw in (5, 10)
    ]
    assert granted_kw[0] <= 1.3 and granted_kw[1] == 4


@pytest.mark.parametrize("curtailable", [True, False])
def test_sun_beyond_the_limit_charges_the_battery_and_is_clipped_once_that_is_full(curtailable):
    one = hybrid(hourly([8] * 3, 0), 0.8, roof={"curtailable": curtailable}, reserves={}, control={"period_s": 10})
    loop = ClosedLoop(one, T0)
    plan = loop.engine.plan
    assert plan.status == "optimal" and plan.grid_kw[:12] == approx([-4.5] * 12)
    assert plan.tracks["b"].level[11] == approx(1) and plan.curtailed_kw.max() < 1e-6
    loop.run_until(T0 + 3 * 3600)
    assert loop.world.grid_kwh == approx(-4.5 * 3, abs=0.1)
    assert loop.world.reading("b").soc > 0.98


@pytest.mark.parametrize("curtailable", [True, False])
def test_clipped_sun_that_was_not_forecast_is_found_and_stored(curtailable):
    simulation = {"devices": {"roof": {"output_kw": 8}}}
    one = hybrid(4, 0.2, roof={"curtailable": curtailable}, sell=0.29, reserves={}, simulation=simulation)
    loop = ClosedLoop(one, T0)
    loop.run_until(T0 + 120)
    assert loop.world.power_kw("roof") == approx(-8, abs=0.45)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inverters": {"hybrid": {"ac_kw": 5}}}, 'no inverter "h"'),
        ({"inverters": {"h": {"ac_kw": 5}, "idle": {"ac_kw": 5}}}, "has no devices"),
        ({"inverters": {"h": {"ac_kw": 0}}}, "greater than 0"),
    ],
)
def test_wrong_inverter_is_refused(change, words):
    with pytest.raises(ValidationError, match=words):
        site({"b": battery(inverter="h")}, **change)


def test_plan_does_not_curtail_a_plant_that_only_its_inverter_clips():
    one = hybrid(8, 0.1, roof={"curtailable": False}, sell=-0.05)
    loop = ClosedLoop(one, T0)
    loop.run_until(T0 + 90)
    assert loop.world.grid_kw == approx(loop.engine.baseline.at(T0), abs=0.1)


def test_down_order_does_not_count_on_charging_that_would_only_bring_out_clipped_sun():
    simulation = {"devices": {"roof": {"output_kw": 8}}}
    loop = ClosedLoop(hybrid(5, 0.2, roof={"curtailable": False}, sell=0.29, simulation=simulation), T0)
    loop.run_until(T0 + 3)
    answer = loop.send(order("down", 4, 3, 303))
    loop.run_until(T0 + 310)
    assert answer.power_kw <= 2 and all(delivery.passed for delivery in loop.deliveries)


def test_flex_is_limited_by_the_inverter():
    found = estimate(Forecasts(hybrid(4.5, 0.9)), date(2026, 6, 1), range(0), Scenarios())
    assert found.devices["b"].kw[Direction.UP][0] == approx(5)
    assert found.connection_kw[Direction.UP][0] == approx(0.5)


def test_award_keeps_an_export_limit_that_the_sun_alone_would_exceed():
    # The battery takes the 4 kW of sun, and could stop. But the meter reads zero already, and may go no lower.
    devices = {"roof": pv(4, curtailable=False), "b": battery(capacity_kwh=200, charge_kw=4)}
    loop = ClosedLoop(site(devices, limits={"export_limit_kw": 0}), T0)
    assert loop.send(award("up", 3, 3600, 4500)).status == "rejected"
