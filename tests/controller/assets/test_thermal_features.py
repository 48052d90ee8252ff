"""Comfort bands, minimum times and the legionella cycle. Noon is a Tuesday, and a tank holds about 1 kWh per °C."""

import random
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller.assets.catalogue import assets_of
from controller.assets.operation import Span
from controller.assets.thermal.duty import Duty
from controller.assets.thermal.state import Cycles, ThermalState
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.planning.fallback import plan_by_rules
from controller.planning.solve import size_award, solve_checked
from drivers.signals import Reading
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, ac, award, hourly, site, tank

HOUR, DAY = 3600, 86400
SLOW = {"period_s": 10}
EVENING = [{"from": "16:00", "to": "18:00", "min_c": 46}]
CYCLE = {"temperature_c": 60, "hold_minutes": 30, "day": "tue"}
ALTERNATING = {"daily": [0.01, 0.9] * 48}


def problem_of(device, slots=48, state=None, **keys):
    engine = Engine(site({"d": device}, **keys))
    return engine.problem(state.at_s if state else T0, slots, {"d": state or engine.assets["d"].initial(T0)})


def asset_of(device, **keys):
    return assets_of(site({"d": device}, **keys))["d"]


def missed(plan):
    return {shortfall.kind: shortfall.amount for shortfall in plan.shortfalls}


def cycling_tank(**keys):
    return tank(**{"min_c": 50, "max_c": 55, "power_kw": 6, "legionella": CYCLE, **keys})


def restart(loop, home, path):
    store = Store(path)
    store.save_measurements([], loop.engine.tracker.last_known)
    restored = store.restore(loop.now_s)
    store.close()
    loop.engine = Engine(home)
    loop.engine.restore(restored.position, store.states_of(restored.states, loop.engine.assets))
    loop.engine.tick(loop.now_s, loop.now_s, {name: loop.world.reading(name) for name in home.devices})
    loop.replan()


def test_plan_heats_in_the_cheap_hours_before_a_band():
    plan = solve_checked(problem_of(tank(bands=EVENING), buy=hourly([0.3, 0.1, 0.1, 0.3], 0.3)))
    assert plan.tracks["d"].power_kw[:16] == approx([0] * 4 + [3] * 8 + [0] * 4, abs=1e-3)
    assert missed(plan) == {}


@pytest.mark.parametrize("make_plan", [solve_checked, plan_by_rules])
def test_band_above_the_usual_one_is_met_and_its_end_is_no_shortfall(make_plan):
    plan = make_plan(problem_of(tank(max_c=42, bands=[{**EVENING[0], "max_c": 50}]), buy=hourly([0.3], 0.2)))
    assert plan.tracks["d"].level[[0, 15, 47]] == approx([40, 46, 46], abs=1e-3)
    assert missed(plan) == {}


def test_band_that_comes_too_soon_is_a_shortfall():
    plan = solve_checked(problem_of(tank(bands=[{"from": "13:00", "to": "18:00", "min_c": 46}])))
    assert missed(plan) == approx({"too_cold": 3}, abs=1e-3)


def test_room_is_cooled_ahead_of_a_band():
    bands = [{"from": "16:00", "to": "18:00", "max_c": 22}]
    plan = solve_checked(problem_of(ac(mode="cool", target_c=26, max_c=27, bands=bands), outdoor_c=30))
    assert plan.tracks["d"].level[15] == approx(22, abs=1e-3)
    assert missed(plan) == {}


def test_order_cannot_take_the_heat_that_a_coming_band_needs():
    heater, state = asset_of(tank(bands=EVENING)), ThermalState(T0, temperature_c=40)
    assert [heater.envelope(state, Span(T0 + h * HOUR, 0.25, 0), 0).need[0] for h in (1, 2)] == approx([0, 3], abs=1e-3)


def test_bands_follow_the_local_clock_when_it_changes():
    bands = [{"from": "22:00", "to": "06:00", "days": ["sat"], "min_c": 46}]
    heater = asset_of(tank(bands=bands), limits={"timezone": "Europe/Berlin"})
    start_s = datetime(2026, 10, 24, tzinfo=UTC).timestamp()
    assert heater.events_s(ThermalState(start_s), start_s, start_s + 3 * DAY) == [
        start_s + 20 * HOUR,
        start_s + 29 * HOUR,
    ]


def test_setpoint_stays_in_the_band_of_the_hour():
    unit = asset_of(ac(bands=[{"from": "22:00", "to": "06:00", "min_c": 15, "max_c": 17}]))
    working = ThermalState(T0, temperature_c=21, duty=Duty("heat", worked_s=T0))
    setpoints = [unit.command(kw, working, Span(T0 + 10 * HOUR, 0, 11)).setpoint_c for kw in (0, 2)]
    assert setpoints == [17, 17]
    assert unit.command(2, ThermalState(T0, temperature_c=20), Span(T0 + 17.9 * HOUR, 0, 11)).setpoint_c == 21.5


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"bands": [{"min_c": 65}]}, "band 1 has min_c 65 and max_c 60"),
        ({"bands": [{}, {"target_c": 30}]}, "band 2 between 40 and 60"),
        ({"min_power_kw": 4}, "above power_kw"),
    ],
)
def test_contradictory_keys_are_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        site({"d": tank(**keys)})


def test_rest_outlasts_comfort():
    state = ThermalState(T0, temperature_c=38, cycles=Cycles(T0 - 900, is_on=False))
    problem = problem_of(tank(min_off_minutes=45), state=state)
    for plan in solve_checked(problem), plan_by_rules(problem):
        assert plan.tracks["d"].power_kw[:3] == approx([0, 0, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("level", "limit_kw", "expected_kw"), [(50, 9, [3, 3, 0]), (59.2, 9, [3, 0, 0]), (50, 2, [0, 0, 0])]
)
def test_only_a_full_tank_or_the_connection_ends_a_run(level, limit_kw, expected_kw):
    state = ThermalState(T0, 3, level, cycles=Cycles(T0 - 900, is_on=True))
    problem = problem_of(tank(modulating=False, min_on_minutes=45), state=state, limits={"import_limit_kw": limit_kw})
    for plan in solve_checked(problem), plan_by_rules(problem):
        assert plan.tracks["d"].power_kw[:3] == approx(expected_kw, abs=1e-4)


@pytest.mark.parametrize("minutes", [0, 30])
def test_alternating_prices_and_a_restart_do_not_short_cycle_an_air_conditioner(minutes, tmp_path):
    unit = ac(min_on_minutes=minutes, min_off_minutes=minutes / 2, min_power_kw=0.4)
    home = site({"d": unit}, buy=ALTERNATING, control=SLOW, mfrr={"gate_minutes": 0})
    loop, running, restarts = ClosedLoop(home, T0, planning=Planning(slots=12)), [], 0
    for minute in range(1, 181):
        loop.run_until(T0 + 60 * minute)
        running.append(loop.world.reading("grid").power_kw > 0.05)
        if running[-11:] == [False] + [True] * 10:
            restart(loop, home, tmp_path / "journal")
            restarts += 1
    switches = np.flatnonzero(np.diff(running)) + 1
    runs = [end - start for start, end in pairwise(switches) if running[start]]
    assert restarts and not loop.failed_plans
    assert min(runs) >= 30 if minutes else min(runs) <= 16


def test_heater_never_passes_its_rating_or_feeds_back():
    device = tank(draw_kw=9, legionella=CYCLE, min_on_minutes=30, initial={"temperature_c": 40})
    plan = solve_checked(problem_of(device, 4, sell=5))
    assert plan.tracks["d"].power_kw == approx([3] * 4, abs=1e-4)
    assert missed(plan)["too_cold"] == approx(6, abs=1e-3)


def test_cycle_is_heated_in_the_cheapest_hours():
    plan = solve_checked(problem_of(cycling_tank(), buy=hourly([0.3, 0.3, 0.3, 0.1, 0.1], 0.3)))
    assert plan.tracks["d"].level[[11, 19, 21]] == approx([50, 61, 61], abs=1e-3)
    assert plan.cost == approx(1.1, abs=1e-3)
    assert missed(plan) == {}


def test_no_cycle_is_planned_on_other_days():
    assert solve_checked(problem_of(cycling_tank(legionella={"day": "Friday"}))).cost == approx(0, abs=1e-6)


def test_cycle_out_of_reach_is_a_shortfall():
    plan = solve_checked(problem_of(cycling_tank(power_kw=0.5)))
    assert missed(plan) == approx({"legionella": 60 - (50 + 0.5 * 11.5)}, abs=1e-3)


def test_missed_cycle_is_made_up_at_once():
    state = ThermalState(T0 + DAY, temperature_c=50, cycles=Cycles(disinfected_s=T0 - 7 * DAY))
    plan = solve_checked(problem_of(cycling_tank(), state=state, buy=hourly([0.9, 0.9], 0.1)))
    assert plan.tracks["d"].level[6] == approx(60.5, abs=1e-3)


@pytest.mark.parametrize(
    ("levels", "is_due"), [([60] * 31, False), ([60] * 30, True), ([60] * 20 + [59] + [60] * 20, True)]
)
def test_unbroken_heat_on_the_day_before_counts(levels, is_due):
    heater, state = asset_of(cycling_tank()), None
    for minute, level in enumerate(levels):
        at_s = T0 - DAY + 60 * minute
        state = heater.observe(Reading(at_s, power_kw=0, temperature_c=level), Span(at_s, 0, 0), state, None)
    assert heater.rule_kw(state._replace(temperature_c=50), Span(T0, 0, 0)) == approx(6 if is_due else 0, abs=1e-6)


def test_cycle_is_no_reserve():
    heater = asset_of(cycling_tank())
    state = heater.initial(T0)._replace(temperature_c=57)
    assert [heater.envelope(state, Span(T0, 0, 0), kw).need for kw in (0, 4)] == [(0, 0), (4, 4)]


@pytest.mark.parametrize(("day", "held_kw"), [("tue", 0), ("fri", 1)])
def test_no_award_is_held_while_a_cycle_is_due(day, held_kw):
    problem = problem_of(cycling_tank(legionella={"day": day}), buy=hourly([0.3, 0.3, 0.3, 0.1, 0.1], 0.3))
    assert size_award(problem, award("up", 1, HOUR, 2 * HOUR)) == approx(held_kw, abs=1e-4)


def test_hours_of_a_cycle_stay_put_when_cheap_ones_keep_coming():
    state, first_hot_s = asset_of(cycling_tank()).initial(T0), set()
    for _ in range(11):
        plan = solve_checked(problem_of(cycling_tank(), 16, state, buy=hourly([0.3, 0.1, 0.2, 0.2, 0.1, 0.21], 0.3)))
        levels = plan.tracks["d"].level
        first_hot_s.add(plan.edges_s[1:][levels > 60.99][0])
        state = state._replace(at_s=plan.edges_s[1], temperature_c=levels[0])
    assert first_hot_s == {T0 + 2.75 * HOUR}


def test_simulated_room_is_warm_when_its_band_begins():
    bands = [{"from": "15:00", "to": "18:00", "min_c": 20, "target_c": 21, "max_c": 23}]
    home = site({"d": ac(min_c=15, target_c=16, max_c=18, power_kw=3, bands=bands)}, control=SLOW)
    loop = ClosedLoop(home, T0, planning=Planning(slots=16))
    loop.run_until(T0 + 3 * HOUR)
    assert 20 <= loop.world.reading("d").temperature_c <= 23


def no_solver(problem):
    raise PlanError("down")


@pytest.mark.parametrize(
    ("solve", "modulating", "hours"), [(solve_checked, True, 2), (solve_checked, False, 2), (no_solver, False, 1)]
)
def test_cycle_is_run_once_and_remembered_after_a_restart(solve, modulating, hours, tmp_path):
    device = cycling_tank(litres=200, loss_w_per_k=2, modulating=modulating)
    home = site({"d": device}, buy=hourly([0.3, 0.1, 0.3, 0.1], 0.3), control=SLOW)
    loop = ClosedLoop(home, T0, planning=Planning(solve, slots=20))
    loop.run_until(T0 + (hours + 0.3) * HOUR)
    assert 60 <= loop.world.reading("d").temperature_c <= 62
    restart(loop, home, tmp_path / "journal")
    state = loop.engine.states["d"]
    assert loop.engine.assets["d"].cycle.day_s(state.cycles, loop.now_s)[0] == T0 + 6.5 * DAY


@pytest.mark.parametrize("seed", range(25))
def test_any_state_has_a_checked_plan(seed):
    pick = random.Random(seed).choice
    keys = {"min_on_minutes": pick([0, 20, 120]), "min_off_minutes": pick([0, 40])}
    if pick([True, False]):
        keys |= {"litres": pick([30, 300]), "modulating": pick([True, False]), "draw_kw": pick([0, 4])}
        device, level = tank(bands=pick([[], EVENING]), legionella=pick([None, CYCLE]), **keys), pick([10, 59.9, 80])
    else:
        bands = [{"from": "12:40", "to": "14:00", "min_c": pick([10, 25]), "max_c": pick([26, 30])}]
        device, level = ac(mode=pick(["heat", "cool"]), bands=bands, **keys), pick([5, 23.9, 35])
    state = ThermalState(T0 + pick([0, 899]), temperature_c=level, cycles=Cycles(T0 - 60, pick([True, False])))
    problem = problem_of(device, 24, state, buy=ALTERNATING, limits={"import_limit_kw": pick([0.1, 9])})
    assert solve_checked(problem).status == "optimal"
