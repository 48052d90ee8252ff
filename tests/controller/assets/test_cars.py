"""Cars that keep to their visits and cars that do not. Noon is on a Tuesday; the charger gives 11.04 kW."""

import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from controller.assets.operation import Span
from controller.engine.engine import Engine
from drivers.signals import Reading
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import NOON, T0, battery, charger, hourly, order, site


def visit(arrive, leave, **keys):
    return {"arrive": arrive, "leave": leave, **keys}


def car(*visits, **keys):
    return charger("00:00", "01:00", 0, visits=list(visits), **keys)


def home(told, real=None, **keys):
    simulation = {} if real is None else {"devices": {"car": {"visits": real}}}
    house = site({"car": told}, control={"period_s": 10}, simulation=simulation, mfrr={"gate_minutes": 0}, **keys)
    return ClosedLoop(house, T0, planning=Planning(slots=12))


def charged_kwh(document):
    return sum(slot["devices"]["car"]["power_kw"] for slot in document["slots"]) / 4


def test_soc_target_out_of_reach_charges_flat_out_and_the_rest_is_still_planned():
    late = car(visit("11:00", "13:00", target_soc=0.8), capacity_kwh=60, initial={"soc": 0.35})
    document = api.plan(site({"car": late, "b": battery(end_soc=0.9)}), NOON, hours=2)
    assert charged_kwh(document) == approx(11.04)
    assert [(s["device"], s["amount"]) for s in document["shortfalls"]] == [("car", approx(27 - 11.04))]
    assert document["slots"][-1]["devices"]["b"]["soc"] == approx(0.9)


def test_car_above_its_target_is_not_discharged():
    full = car(visit("11:00", "13:00", target_soc=0.5), capacity_kwh=60, initial={"soc": 0.9})
    document = api.plan(site({"car": full}, sell=0.15), NOON, hours=1)
    assert (charged_kwh(document), document["shortfalls"]) == (0, [])


def test_unknown_soc_is_assumed_and_losses_are_added():
    coming = car(visit("13:00", "16:00", target_soc=0.8), capacity_kwh=60, arrival_soc=0.5, charge_efficiency=0.9)
    assert charged_kwh(api.plan(site({"car": coming}), NOON, hours=4)) == approx(18 / 0.9)


def test_soc_from_the_charger_sets_the_energy_and_only_a_jump_calls_for_a_plan():
    asset = Engine(site({"car": car(visit("11:00", "20:00", target_soc=0.8), capacity_kwh=60)})).assets["car"]
    state, left_kwh, news = None, [], []
    for at_s, counter_kwh, soc in [(0, 0, 0.5), (300, 0.5, 0.5), (600, 1, 0.52), (900, 1, 0.7)]:
        reading = Reading(at_s, power_kw=6, import_kwh=counter_kwh, plugged=True, soc=soc)
        before, state = state, asset.observe(reading, Span(T0 + at_s, 1 / 3600, 0), state, 6)
        left_kwh.append(state.session.energy_kwh - state.charged_kwh)
        news.append(before and asset.calls_for_a_plan(before, state))
    assert left_kwh == approx([18, 17.5, 16.8, 6])
    assert news == [None, False, False, True]


def test_each_weekday_has_its_own_departure():
    days = [visit("12:05", "13:00", target_soc=0.4, days=["tue"]), visit("12:05", "20:00", energy_kwh=30, days=["wed"])]
    loop = home(car(*days, capacity_kwh=60), buy=hourly([0.5], 0.1))
    loop.run_until(T0 + 3660)
    [departure] = loop.world.departures("car")
    assert (departure.at_s, departure.wanted_kwh) == (T0 + 3600, approx(6))
    assert 6 - 0.01 <= departure.received_kwh <= 6 + 4.14 / 4


def test_car_that_leaves_early_leaves_the_plan_and_the_reserve():
    loop = home(charger("11:00", "14:00", 20), [visit("11:00", "12:05", energy_kwh=20)])
    assert loop.engine.plan.tracks["car"].power_kw.sum() / 4 == approx(20)
    loop.run_until(T0 + 320)
    assert not loop.engine.plan.tracks["car"].power_kw.any()
    assert loop.send(order("down", 5, 400, 700)).status == "rejected"


def test_car_that_does_not_come_leaves_the_plan_at_once_and_is_served_when_it_does():
    loop = home(charger("12:02", "13:00", 6), [visit("12:20", "13:00", energy_kwh=6)])
    assert loop.engine.plan.tracks["car"].power_kw.any()
    loop.run_until(T0 + 140)
    assert not loop.engine.plan.tracks["car"].power_kw.any()
    loop.run_until(T0 + 3660)
    assert loop.world.departures("car")[0].received_kwh >= 6 - 0.01


def test_car_on_a_day_without_a_visit_is_unannounced():
    told = car(visit("12:00", "20:00", energy_kwh=30, days=["mon"]), unannounced={"energy_kwh": 3, "stay_h": 0.5})
    loop = home(told, [visit("12:05", "20:00", energy_kwh=30)])
    loop.run_until(T0 + 2700)
    assert 3 - 0.01 <= loop.world.energy_kwh("car") <= 3 + 4.14 / 4


def test_order_below_the_least_current_is_not_promised_by_a_car_alone():
    loop = home(charger("11:00", "15:00", 10), buy=hourly([0.5], 0.1))
    assert loop.send(order("down", 2, 60, 600)).status == "rejected"
    assert loop.send(order("down", 4.2, 60, 600, id="larger")).status == "accepted"


@pytest.mark.parametrize(
    ("keys", "fault"),
    [({}, "is missing"), ({"target_soc": 0.8}, "an SOC needs it"), ({"target_soc": 0.8, "energy_kwh": 1}, "beside")],
)
def test_visit_needs_one_target_that_can_be_worked_out(keys, fault):
    with pytest.raises(ValidationError, match=fault):
        site({"car": car(visit("12:00", "13:00", **keys))})
