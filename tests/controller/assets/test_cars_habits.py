"""A charger without a timetable. Noon is on Tuesday 3 March."""

from datetime import timedelta

import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from controller.engine.engine import Engine
from controller.runtime.offline.check import check_site
from drivers.common.errors import InputError
from simulators.replay.knowledge import RecordingFeed
from tests.controller.assets.cars import home, learned, name_departure, planned_kw, restart, starts, visit
from tests.kit import NOON, T0, battery, order, site

HOUR, DAY = 3600, 86400
CAR = {"kind": "ev_charger", "profile": "alfen-eve"}
CHEAP_FROM_2 = {"daily": [0.3] * 2 + [0.1] * 2 + [0.3] * 7 + [0.05] + [0.3] * 12}
"""From 02:00 to 04:00, and cheaper still at 11:00, when a commuter has gone."""


def history(folder, days, *, arrive_h=17, stay_h=14, energy_kwh=9):
    """One session on each of these days, counted from today."""
    path = folder / "sessions.csv"
    arrivals = [NOON + timedelta(days=day, hours=arrive_h - 12) for day in days]
    rows = [f"ann,{at:%Y-%m-%d %H:%M},{at + timedelta(hours=stay_h):%Y-%m-%d %H:%M},{energy_kwh}" for at in arrivals]
    path.write_text("\n".join(["user,plug in,plug out,kWh", "bob,2026-03-01 08:00,2026-03-01 09:00,50", *rows]))
    return {"file": str(path), "where": {"user": "ann"}}


def commuter(told, **keys):
    real = {"visits": [visit("17:00", "07:00", 9)], "taper_kwh": 0}
    return home(told, real, **{"buy": CHEAP_FROM_2, "period_s": 300, "slots": 96, "start_s": T0 + 5 * HOUR, **keys})


def test_first_car_is_charged_at_once():
    loop = commuter(CAR)
    assert planned_kw(loop)[0] == approx(11.04)
    assert learned(loop) == "learning its habits (sessions so far: 0)"


def test_history_moves_the_usual_energy_to_the_cheapest_hours_before_the_usual_departure(tmp_path):
    loop = commuter({**CAR, "history": history(tmp_path, range(-20, 0))})
    assert starts(planned_kw(loop)) == [36]
    assert planned_kw(loop).sum() / 4 == approx(9)
    assert "7.0 days a week, most often at 17:00; on a Tuesday it then leaves at about 07:00" in learned(loop)


def test_habits_are_learned_from_the_charger_itself_and_survive_a_restart(tmp_path):
    loop = commuter(CAR, period_s=900)
    loop._planning = type(loop._planning)(every_slots=96)
    loop.run_until(T0 + 8 * DAY)
    restart(loop, tmp_path)
    loop.run_until(T0 + 8 * DAY + 5 * HOUR + 60)
    assert "from 8 sessions" in learned(loop)
    assert starts(planned_kw(loop)) == [36]


def test_named_departure_comes_first(tmp_path):
    loop = commuter({**CAR, "history": history(tmp_path, range(-20, 0))})
    name_departure(loop, T0 + 7 * HOUR, 15)
    assert planned_kw(loop)[:8].sum() / 4 == approx(15)


def test_car_that_wants_more_than_usual_gets_it(tmp_path):
    loop = commuter({**CAR, "history": history(tmp_path, range(-20, 0), energy_kwh=3)})
    loop.run_until(T0 + 19 * HOUR + 60)
    assert loop.world.departures("car")[0].received_kwh == approx(9, abs=0.02)


@pytest.mark.parametrize(("days", "kwh"), [(range(-28, 0), 9), (range(-27, 0, 7), 0), (range(-28, 0, 7), 9)])
def test_plan_expects_a_car_on_the_weekdays_on_which_it_mostly_comes(tmp_path, days, kwh):
    document = api.plan(site({"car": {**CAR, "history": history(tmp_path, days)}}, buy=CHEAP_FROM_2), NOON, hours=24)
    assert sum(slot["devices"]["car"]["power_kw"] for slot in document["slots"]) / 4 == approx(kwh)


def test_expected_car_is_in_no_frozen_baseline_and_in_no_promise(tmp_path):
    told = {**CAR, "history": history(tmp_path, range(-20, 0), arrive_h=12)}
    loop = home(told, reserves={"mfrr": {"ramp_s": 0}}, slots=96)
    assert starts(planned_kw(loop)) == [5]
    assert not any(slot.up.power_kw or slot.down.power_kw for slot in loop.offer())
    assert loop.send(order("down", 5, 4 * HOUR, 4.25 * HOUR)).status == "rejected"


def test_sessions_that_are_not_over_are_not_known(tmp_path):
    future = history(tmp_path, range(20))
    assert "sessions so far: 0" in learned(commuter({**CAR, "history": future}))
    recorded = history(tmp_path, range(-3, 20))
    engine = RecordingFeed(site({"car": CAR}, simulation={"devices": {"car": {"sessions": recorded}}}), T0).engine
    assert engine.assets["car"].schedule.habits.count((), T0 + 10 * DAY) == 3


def test_bad_history_is_named(tmp_path):
    house = site({"car": {**CAR, "history": {**history(tmp_path, [-1]), "energy": "kwhs"}}})
    for read in (Engine, check_site):
        with pytest.raises(InputError, match=r"devices\.car\.history.*kwhs"):
            read(house)
    with pytest.raises(ValidationError, match="without `visits`"):
        site({"car": {**CAR, "history": history(tmp_path, [-1]), "visits": [visit("17:00", "07:00", 9)]}})


@pytest.mark.parametrize(("past_kwh", "keys"), [(0, {}), (3, {"top_up": False})])
def test_a_small_guess_does_not_limit_the_next_car(tmp_path, past_kwh, keys):
    loop = commuter({**CAR, **keys, "history": history(tmp_path, [-2, -1], energy_kwh=past_kwh)})
    loop.run_until(T0 + 19.5 * HOUR)
    assert loop.world.departures("car")[0].received_kwh >= 9 - 1e-6


def test_an_order_does_not_count_on_a_guessed_need_for_long():
    loop = home(CAR, {"visits": [visit("11:00", "20:00", 3)]}, others={"b": battery(initial={"soc": 0.5})})
    loop.run_until(T0 + 120)
    assert planned_kw(loop)[1] > 10
    assert loop.send(order("down", 4, 900, 1800)).status == "rejected"
