"""Deferrable appliances: in the plan, and against the simulated physics. Times are hours after noon."""

import random
from datetime import UTC, date, datetime
from itertools import pairwise

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from controller.assets.catalogue import assets_of
from controller.assets.operation import Span
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.planning.solve import solve_checked
from controller.reports.messages import telemetry
from drivers.signals import Reading
from simulators.closed_loop import ClosedLoop, Planning
from simulators.physics.appliance import Appliance
from tests.kit import NOON, T0, award, battery, charger, hourly, order, pv, site

HOUR = 3600


def appliance(minutes, opens="12:00", closes="18:00", **keys):
    window = {"from": opens, "to": closes}
    return {"kind": "appliance", "power_kw": 2, "run_minutes": minutes, "window": window, **keys}


def pump(*arguments, **keys):
    return appliance(*arguments, interruptible=True, **keys)


def planned(home, hours=12, at=NOON):
    plan = api.plan(home, at, hours=hours)
    assert plan["status"] != "rules"
    return plan, np.array([slot["devices"]["it"]["power_kw"] for slot in plan["slots"]])


def loop_of(device, others=None, start_s=T0, planning=None, **keys):
    keys = {"mfrr": {"gate_minutes": 0}, "control": {"period_s": 10}, **keys}
    return ClosedLoop(site({"it": device, **(others or {})}, **keys), start_s, planning=planning or Planning(slots=32))


def runs_h(loop):
    runs = loop.world.device("it", Appliance).runs
    return np.array([((start_s - T0) / HOUR, (min(end_s, loop.now_s) - T0) / HOUR) for start_s, end_s in runs])


def no_solver(problem):
    raise PlanError("no solver")


CHEAP_APART = hourly([0.3, 0.1, 0.5, 0.2, 0.15, 0.4], 0.01)


def test_pump_takes_the_cheapest_hours_of_its_window():
    plan, power_kw = planned(site({"it": pump(120)}, buy=CHEAP_APART))
    assert power_kw.reshape(-1, 4).mean(axis=1) == approx([0, 2, 0, 0, 2, 0] + [0] * 6)
    assert plan["cost"] == approx(2 * 0.1 + 2 * 0.15)
    reasons = [slot["devices"]["it"]["reason"] for slot in plan["slots"]]
    assert reasons[0] == "waiting: 30.0 c now, 10.0 c at 13:00"
    assert reasons[4].startswith("running: 10.0 c now")
    assert (reasons[20], reasons[24]) == ("idle: its run is done", "idle: no run is due")


def test_dishwasher_takes_the_cheapest_hours_in_a_row():
    plan, power_kw = planned(site({"it": appliance(100)}, buy=CHEAP_APART))
    # From 15:15: 45 minutes at 0.20 and 55 at 0.15. A start at 15:30 would reach into the hour at 0.40.
    assert power_kw[12:21] == approx([0, 2, 2, 2, 2, 2, 2, 2 * 10 / 15, 0])
    assert plan["cost"] == approx(2 * (45 * 0.2 + 55 * 0.15) / 60, abs=1e-5)


def test_dishwasher_stays_in_one_piece_where_halves_would_use_more_sun():
    sun = pv(hourly([0, 0, 1, 1, 1, 1], 0))
    _, power_kw = planned(site({"it": appliance(120), "roof": sun}, buy=0.3))
    (running,) = np.nonzero(power_kw > 1e-3)
    assert power_kw[running] == approx([2] * 8)
    assert running[-1] - running[0] == 7
    assert running[0] >= 8


@pytest.mark.parametrize("device", [pump, appliance])
def test_run_that_the_connection_cannot_carry_is_a_shortfall(device):
    plan, power_kw = planned(site({"it": device(60, closes="13:00")}, limits={"import_limit_kw": 1.5}))
    assert power_kw == approx(0)
    assert [(s["device"], s["kind"], round(s["amount"]), s["unit"]) for s in plan["shortfalls"]] == [
        ("it", "running_time", 60, "min")
    ]


@pytest.mark.parametrize("device", [pump, appliance])
def test_window_over_midnight_keeps_to_its_days_and_to_the_local_clock(device):
    window = {"from": "23:00", "to": "05:00", "days": ["sat"]}
    home = site({"it": device(300, window=window)}, limits={"timezone": "Europe/Berlin"})
    plan, power_kw = planned(home, 96, datetime(2026, 3, 27, 12, tzinfo=UTC))
    starts = [slot["start"] for slot, kw in zip(plan["slots"], power_kw, strict=True) if kw > 1]
    # The clocks skip an hour that night, so the window has just the five hours.
    assert (starts[0][:16], starts[-1][:16], len(starts)) == ("2026-03-28T22:00", "2026-03-29T02:45", 20)


def test_run_must_fit_its_window():
    with pytest.raises(ValidationError, match="121 do not fit a window of 120 minutes"):
        site({"it": appliance(121, "23:00", "01:00")})


@pytest.mark.parametrize(("device", "expected_h"), [(pump, [(1, 2), (4, 5)]), (appliance, [(3, 5)])])
def test_it_runs_as_planned(device, expected_h):
    loop = loop_of(device(120), buy=CHEAP_APART)
    loop.run_until(T0 + 7 * HOUR)
    assert runs_h(loop) == approx(np.array(expected_h), abs=0.01)
    assert loop.failed_plans == 0
    assert not loop.engine.has_lost_a_device


@pytest.mark.parametrize("device", [pump, appliance])
def test_without_a_solver_it_runs_once_when_each_window_opens(device):
    loop = loop_of(device(50, "13:10", "18:00"), planning=Planning(no_solver, slots=8))
    loop.run_until(T0 + 31 * HOUR)
    assert runs_h(loop) == approx(np.array([(7 / 6, 2), (24 + 7 / 6, 26)]), abs=0.01)


def test_dishwasher_that_starts_too_late_still_finishes():
    loop = loop_of(appliance(120, "09:00", "12:30"))
    assert [(s.kind, round(s.amount)) for s in loop.engine.plan.shortfalls] == [("running_time", 90)]
    loop.run_until(T0 + 5 * HOUR)
    assert runs_h(loop) == approx(np.array([(0, 2)]), abs=0.01)
    assert loop.failed_plans == 0


@pytest.mark.parametrize("device", [pump, appliance])
def test_restart_neither_repeats_nor_loses_the_run(device, tmp_path):
    loop = loop_of(device(60))
    loop.run_until(T0 + 1800)
    store = Store(tmp_path / "journal.sqlite")
    store.save_measurements([], loop.engine.tracker.last_known)
    restored = store.restore(loop.now_s)
    loop.engine.restore(restored.position, store.states_of(restored.states, loop.engine.assets))
    store.close()
    loop.run_until(T0 + 6 * HOUR)
    assert runs_h(loop) == approx(np.array([(0, 1)]), abs=0.01)


def test_pump_stops_for_an_order_and_makes_it_up():
    loop = loop_of(pump(120))
    loop.run_until(T0 + 1800)
    assert loop.send(order("up", 2, 1800, 3600)).status == "accepted"
    loop.run_until(T0 + 7 * HOUR)
    (delivery,) = loop.deliveries
    assert delivery.passed
    assert delivery.delivered_kwh == approx(1, abs=0.02)
    assert runs_h(loop) == approx(np.array([(0, 0.5), (1, 2.5)]), abs=0.01)


def test_pump_starts_for_an_order_down():
    loop = loop_of(pump(60), buy=hourly([0.5] * 4, 0.1))
    assert loop.send(order("down", 2, 900, 2700)).status == "accepted"
    loop.run_until(T0 + 7 * HOUR)
    assert loop.deliveries[0].passed
    assert np.diff(runs_h(loop)).sum() == approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("device", "prices", "asked"),
    [
        (pump(360), 0.2, order("up", 2, 0, 900)),  # it has no time to spare
        (pump(15), hourly([0.5] * 4, 0.1), order("down", 2, 0, 3600)),  # it would be done too soon
        (pump(60, "14:00"), 0.2, order("down", 2, 0, 900)),
        (appliance(60), 0.2, order("up", 2, 0, 900)),
        (appliance(60), hourly([0.5] * 4, 0.1), order("down", 2, 0, 900)),
        (appliance(60), hourly([0.5] * 4, 0.1), award("down", 2, 3600, 4500)),
    ],
)
def test_what_it_cannot_give_is_rejected(device, prices, asked):
    assert loop_of(device, buy=prices).send(asked).status == "rejected"


def test_dishwasher_adds_nothing_to_an_order_beside_a_battery():
    loop = loop_of(appliance(60), {"b": battery(capacity_kwh=1, wear_per_kwh=1)}, buy=hourly([0.5] * 4, 0.1))
    assert loop.send(order("down", 2, 0, 1800)).power_kw == approx(1, abs=0.02)


def test_only_the_pump_adds_to_a_batterys_capacity_offer():
    def offered_kw(**devices):
        home = site({"b": battery(capacity_kwh=40, end_soc=0.5), **devices}, mfrr={"activation_hours_per_day": 0.5})
        slots = api.offer(home, date(2026, 3, 3))["slots"]
        return np.array([slot["up_capacity_kw"] + slot["down_capacity_kw"] for slot in slots])

    alone_kw = offered_kw()
    assert offered_kw(it=pump(180))[48:72].max() == approx(alone_kw.max() + 2, abs=0.2)
    assert offered_kw(it=appliance(180)).max() <= alone_kw.max() + 0.2


@pytest.mark.parametrize(("device", "expected_kw"), [(pump, 2), (appliance, 0)])
def test_only_the_pump_makes_an_energy_bid_by_itself(device, expected_kw):
    loop = loop_of(device(180), mfrr={"ramp_s": 0})
    loop.run_until(T0 + 780)
    assert loop.bid().up.bid_kw == approx(expected_kw, abs=0.11)


def test_telemetry_says_how_far_it_is():
    loop, said = loop_of(appliance(60, "12:30", "15:00"), buy=hourly([0.5], 0.1)), []
    for hours in (0.25, 0.75, 1.5, 2.5):
        loop.run_until(T0 + hours * HOUR)
        said.append(telemetry(loop.engine, loop.now_s).devices["it"].summary)
    assert said == ["outside its window", "waiting, 60 min due by 15:00", "running, 30 min left", "done"]


@pytest.mark.parametrize("seed", range(30))
def test_any_window_and_state_has_a_checked_plan(seed):
    pick = random.Random(seed)
    opens, length = pick.randrange(1440), pick.choice([20, 97, 600, 1440])
    opens_at, closes_at = (f"{minute // 60 % 24:02}:{minute % 60:02}" for minute in (opens, opens + length))
    minutes = pick.choice([5, length / 3, length])
    device = appliance(minutes, opens_at, closes_at, interruptible=seed % 2 == 0)
    device["initial"] = {"run_minutes": pick.choice([0, minutes / 2, minutes])}
    prices = {"daily": [pick.uniform(-0.1, 0.5) for _ in range(24)]}
    home = site({"it": device, "roof": pv(hourly([1, 3, 1], 0))}, buy=prices, sell=-0.2, load_kw=0.3)
    now_s = T0 - 12 * HOUR + 60 * opens + pick.uniform(-600, 60 * length)
    engine = Engine(home)
    plan = solve_checked(engine.problem(now_s, 96, engine.start_from_initial(now_s)))
    assert plan.tracks["it"].power_kw.max() <= 2 + 1e-6
    assert assets_of(home)["it"].follows_orders == device["interruptible"]


@pytest.mark.parametrize("device", [pump, appliance])
@pytest.mark.parametrize("closes", ["03:00", "03:30"])
def test_window_that_the_clocks_skip_does_not_break_the_plan(device, closes):
    home = site({"it": device(30, "02:30", closes)}, limits={"timezone": "Europe/Berlin"})
    _, power_kw = planned(home, 48, datetime(2026, 3, 28, 12, tzinfo=UTC))
    assert power_kw[:96].sum() / 4 == approx(1)


def test_windows_do_not_overlap_where_the_clocks_skip_the_end_of_one():
    home = site({"it": pump(1380, "03:00", "02:30")}, limits={"timezone": "Europe/Berlin"})
    first, second = assets_of(home)["it"].windows.between(T0 + 25 * 24 * HOUR, T0 + 26 * 24 * HOUR)
    assert first.end_s == second.start_s


@pytest.mark.parametrize("solve", [solve_checked, no_solver])
def test_late_run_does_not_go_on_into_the_next_windows_run(solve):
    loop = loop_of(appliance(50, "12:30", "12:30"), buy=hourly([0.5] * 4 + [0.1], 0.4), planning=Planning(solve, 104))
    loop.run_until(T0 + 6 * HOUR)
    next_h = 4 if solve is solve_checked else 1
    assert runs_h(loop) == approx(np.array([(0, 5 / 6), (next_h, next_h + 5 / 6)]), abs=0.01)


def test_relay_that_is_slow_to_open_does_not_begin_the_next_windows_run():
    asset = assets_of(site({"it": appliance(60, "13:00", "13:00")}))["it"]
    state = None
    for at_s in range(HOUR + 5):
        span = Span(T0 + at_s, 1 / HOUR, 0.0)
        state = asset.observe(Reading(at_s, power_kw=2, running=True), span, state, None)
    assert asset.envelope(state, span, 0.0).need == (0, 0)


def test_start_of_a_run_is_saved_as_soon_as_it_counts():
    loop = loop_of(appliance(60))
    asset, states = loop.engine.assets["it"], []
    loop.on_step = lambda now_s: states.append(loop.engine.states["it"])
    loop.run_until(T0 + 120)
    saved = next(
        after
        for before, after in reversed(list(pairwise([asset.initial(T0), *states])))
        if asset.history(before) != asset.history(after)
    )
    restarted = saved._replace(is_on=False)
    assert asset.envelope(restarted, Span(T0 + 240, 1 / HOUR, 0.0), 0.0).need == (2, 2)


def seconds_above(loop, limit_kw, until_s):
    samples = []
    loop.on_step = lambda now_s: samples.append((now_s, loop.engine.settlement_kw))
    loop.run_until(until_s)
    return sum(end_s - start_s for (start_s, kw), (end_s, _) in pairwise(samples) if kw > limit_kw + 0.05)


def test_car_makes_room_for_a_dishwashers_heating():
    car = {"car": charger("11:00", "16:00", 28)}
    loop = loop_of(appliance(60, closes="13:00"), car, limits={"import_limit_kw": 9})
    assert seconds_above(loop, 9, T0 + 1.1 * HOUR) < 120
    assert runs_h(loop) == approx(np.array([(0, 1)]), abs=0.01)


@pytest.mark.parametrize("is_measured", [True, False])
def test_dishwasher_whose_heating_exceeds_the_limit_rests_between_tries(is_measured, monkeypatch):
    def relay_reading(self):
        return Reading(self.at_s, power_kw=2.0 * self.is_closed, running=self.is_closed)

    if not is_measured:
        monkeypatch.setattr(Appliance, "reading", relay_reading)
    loop = loop_of(appliance(60, closes="13:00"), limits={"import_limit_kw": 2.5})
    assert seconds_above(loop, 2.5, T0 + HOUR) < 300
    runs = runs_h(loop)
    assert len(runs) > 1
    assert (runs[1:, 0] - runs[:-1, 1]).min() >= 5 / 60


def test_pump_that_a_limit_has_stopped_rests_even_with_no_time_to_spare(monkeypatch):
    monkeypatch.setattr("simulators.physics.appliance._PUMP_SHARE", 1.5)
    loop = loop_of(pump(60, closes="13:00"), limits={"import_limit_kw": 2.5})
    loop.run_until(T0 + 900)
    runs = runs_h(loop)
    assert len(runs) > 1
    assert (runs[1:, 0] - runs[:-1, 1]).min() >= 1 / 60


def test_pump_runs_in_a_planned_quarter_hour_of_which_its_window_has_little():
    loop = loop_of(pump(20, "12:55", "15:00"), buy=hourly([0.1, 0.2], 0.5))
    loop.run_until(T0 + 4 * HOUR)
    assert runs_h(loop) == approx(np.array([(55 / 60, 1.25)]), abs=0.01)


def test_pump_does_not_put_off_an_odd_rest_until_the_dear_hours():
    loop = loop_of(pump(50), buy=hourly([0.1, 0.2], 0.5))
    loop.run_until(T0 + 7 * HOUR)
    assert runs_h(loop) == approx(np.array([(0, 1)]), abs=0.01)


def test_pump_that_is_done_takes_no_order_down():
    loop = loop_of(pump(30))
    loop.run_until(T0 + HOUR)
    assert loop.send(order("down", 2, HOUR, HOUR + 900)).status == "rejected"


def test_pump_that_gets_done_while_it_switches_for_half_its_power_goes_on_switching():
    loop = loop_of(pump(20))
    loop.run_until(T0 + 100)
    assert loop.send(order("up", 1, 900, 1800)).status == "accepted"
    loop.run_until(T0 + HOUR)
    assert loop.deliveries[0].passed
    assert runs_h(loop)[-1, 1] <= 0.51


def test_pump_that_gets_done_during_an_order_finishes_the_quarter_hour():
    loop = loop_of(pump(20), buy=hourly([0.5] * 4, 0.1))
    assert loop.send(order("down", 2, 900, 2700)).status == "accepted"
    loop.run_until(T0 + 2200)
    loop.replan()
    loop.run_until(T0 + 7 * HOUR)
    assert loop.deliveries[0].passed
    assert runs_h(loop) == approx(np.array([(0.25, 0.75)]), abs=0.01)
