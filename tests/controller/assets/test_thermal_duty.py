"""When an air conditioner is left alone, whose mode it runs in, and `auto`. The room holds 1 kWh per °C."""

import random
from itertools import groupby

import numpy as np
import pytest
from pytest import approx

from controller.domain.commitments import Direction
from controller.engine.availability import reserve_at_hand_kw
from controller.engine.diagnostics import notices, problems
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.planning.fallback import plan_by_rules
from controller.planning.reasons import reasons
from controller.planning.solve import size_award, solve_checked
from drivers.signals import Reading
from simulators.closed_loop import ClosedLoop, Planning
from simulators.physics.room import Room
from tests.kit import T0, ac, award, order, site

HOUR, DAY = 3600, 86400
COLD_NIGHT_HOT_DAY = {"daily": [2] * 10 + [38] * 10 + [2] * 4}


def problem_of(unit, room_c, slots=96, **keys):
    engine = Engine(site({"ac": unit | {"initial": {"temperature_c": room_c}}}, **keys))
    return engine.problem(T0, slots, engine.start_from_initial(T0))


def loop_of(unit, room_c, **keys):
    home = site({"ac": unit | {"initial": {"temperature_c": room_c}}}, **keys)
    home = home.model_copy(update={"control": home.control.model_copy(update={"period_s": 120})})
    return ClosedLoop(home, T0, planning=Planning(slots=48, every_slots=2))


class Home:
    """An engine that is shown readings, and plans by the rules whenever it asks to."""

    def __init__(self, mode, outdoor_c):
        self.site = site({"ac": ac(mode=mode)}, outdoor_c=outdoor_c)
        self.engine, self.now_s = Engine(self.site), T0

    def show(self, room_c, mode, setpoint_c=22, *, after_s=600, **fields):
        """No mode is off. Returns the command."""
        self.now_s = now_s = self.now_s + after_s
        unit = Reading(now_s, temperature_c=room_c, setpoint_c=setpoint_c, running=bool(mode), mode=mode, **fields)
        readings = {"grid": Reading(now_s, power_kw=0.5), "ac": unit}
        self.engine.tick(now_s, now_s, readings)
        self.engine.adopt(plan_by_rules(self.engine.problem(now_s, 4)), now_s)
        setpoint = self.engine.tick(now_s, now_s, readings).setpoints.get("ac")
        return setpoint and setpoint.command

    def restart(self, path):
        store = Store(path / "journal")
        store.save_measurements([], self.engine.tracker.last_known)
        restored = store.restore(self.now_s)
        self.engine = Engine(self.site)
        self.engine.restore(restored.position, store.states_of(restored.states, self.engine.assets))
        store.close()


@pytest.mark.parametrize(("mode", "room_c", "outdoor_c"), [("heat", 23, 32), ("cool", 20, 5), ("auto", 21.5, 21.5)])
def test_a_unit_that_is_not_needed_takes_nothing_even_when_paid_and_holds_no_award(mode, room_c, outdoor_c):
    problem = problem_of(ac(mode=mode), room_c, outdoor_c=outdoor_c, buy=-0.1)
    plan = solve_checked(problem)
    assert plan.tracks["ac"].power_kw.max() == 0
    assert reasons(problem, plan, Engine(site({})).site.site.timezone, "EUR")["ac"][0].startswith("left alone: no ")
    assert size_award(problem, award("down", 1, HOUR, 2 * HOUR)) == 0


def test_a_unit_that_is_left_alone_is_never_commanded_and_no_order_counts_on_it():
    loop = loop_of(ac(), 22, outdoor_c=25)
    assert loop.send(order("down", 1, 900, 2700)).status == "rejected"
    assert reserve_at_hand_kw(loop.engine, T0)[Direction.DOWN] == 0
    commands = set()
    loop.on_step = lambda now_s: commands.add(loop.engine.setpoints["ac"].command)
    loop.run_until(T0 + 2 * HOUR)
    assert commands == {None}
    assert loop_of(ac(), 21, outdoor_c=15).send(order("down", 1, 900, 2700)).status != "rejected"


def test_a_wrong_forecast_does_not_switch_a_unit_on_in_a_warm_room():
    home = Home("heat", outdoor_c=8)
    assert home.show(27, None) is None
    assert home.show(20, None).mode == "heat"


def test_a_unit_is_handed_back_after_12_idle_hours_whatever_the_forecast():
    home = Home("heat", outdoor_c=8)
    assert home.show(20, None).mode == "heat"
    assert home.show(27, "heat", 19).setpoint_c <= 24
    assert home.show(27, "heat", 19, after_s=12 * HOUR) is None


def test_a_warm_afternoon_does_not_keep_the_plan_from_heating_at_night():
    plan = solve_checked(problem_of(ac(), 23, outdoor_c={"daily": [5] * 10 + [24] * 10 + [5] * 4}))
    assert plan.tracks["ac"].level.min() > 20
    assert plan.tracks["ac"].power_kw[48:80].min() > 0.5


@pytest.mark.parametrize(
    ("ours", "theirs", "room_c", "outdoor_c"),
    [("heat", "cool", 15, 0), ("cool", "heat", 28, 35), ("heat", "other", 15, 0)],
)
def test_an_occupants_mode_is_never_reversed_and_a_notice_says_how_to_hand_the_unit_back(
    ours, theirs, room_c, outdoor_c, tmp_path
):
    home = Home(ours, outdoor_c)
    assert home.show(room_c, theirs) is None
    assert home.engine.plan.tracks["ac"].power_kw.max() == 0
    home.restart(tmp_path)
    assert home.show(room_c, theirs, after_s=30 * DAY) is None
    assert f"the room is at {room_c}.0 °C" in notices(home.engine)[0]
    assert "switch it off, or to" in notices(home.engine)[0]
    assert "far outside its comfort band" in problems(home.engine, {})[0]
    assert home.show(room_c, None).mode == ours
    assert notices(home.engine) + problems(home.engine, {}) == []


def test_auto_keeps_the_mode_that_an_occupant_chose_across_a_restart(tmp_path):
    home = Home("auto", outdoor_c=0)
    assert home.show(18, None).mode == "heat"
    assert home.show(18, "cool", 26, is_overridden=True) is None
    home.restart(tmp_path)
    assert home.show(18, "cool", 26, after_s=DAY) is None
    assert home.show(18, None).mode == "heat"


def test_auto_takes_over_a_mode_that_was_only_left_behind_but_not_one_that_is_at_work():
    assert Home("auto", outdoor_c=32).show(27, "heat", 21).mode == "cool"
    assert Home("auto", outdoor_c=32).show(27, "heat", 30) is None


def test_a_simulated_occupants_cooling_outlasts_the_override():
    loop = loop_of(ac(), 21, outdoor_c=11)
    room = loop.world.device("ac", Room)
    loop.world.schedule(T0 + 600, lambda: room.use_remote(18, "cool"))
    loop.run_until(T0 + 5 * HOUR)
    assert (room.mode, room.setpoint_c, room.air_c < 19, loop.engine.tracker.overridden) == ("cool", 18, True, [])
    room.use_remote(18, None)
    loop.run_until(T0 + 12 * HOUR)
    assert (room.mode, room.running, room.air_c > 19) == ("heat", True, True)


@pytest.mark.parametrize(("outdoor_c", "held_c"), [(11, 21), (32, 22)])
def test_auto_holds_the_room_against_cold_and_heat(outdoor_c, held_c):
    """The band's middle is 21.5 °C, so it heats to the target and cools to 22 °C. Each is 10 °C, or 1 kW, away."""
    track = solve_checked(problem_of(ac(mode="auto"), held_c, outdoor_c=outdoor_c)).tracks["ac"]
    assert (track.power_kw, track.level) == (approx(1, abs=0.01), approx(held_c, abs=0.01))


def test_one_plan_cools_by_day_and_heats_by_night():
    plan = solve_checked(problem_of(ac(mode="auto"), 22, outdoor_c=COLD_NIGHT_HOT_DAY))
    track = plan.tracks["ac"]
    assert plan.shortfalls == ()
    assert (track.power_kw[8], track.level[8]) == approx((1.6, 22), abs=0.02)
    assert (track.power_kw[72], track.level[72]) == approx((1.9, 21), abs=0.1)


def test_the_rules_and_answers_see_a_coming_changeover():
    """In the heat the plan cools by 1.6 kW. Were it still taken to be heating, all that would seem spare."""
    track = plan_by_rules(problem_of(ac(mode="auto"), 22, outdoor_c=COLD_NIGHT_HOT_DAY)).tracks["ac"]
    assert (track.power_kw[72], track.level[72]) == approx((1.9, 21), abs=0.1)
    loop = loop_of(ac(mode="auto"), 21, outdoor_c={"daily": [11] * 13 + [38] * 11})
    assert loop.engine.plan.tracks["ac"].power_kw[20:28].min() > 1.5
    assert loop.send(order("up", 1.5, 5 * HOUR, 9 * HOUR)).power_kw < 0.5


def test_auto_changes_over_twice_on_such_a_day_and_rests_in_between():
    loop = loop_of(ac(mode="auto"), 22, outdoor_c=COLD_NIGHT_HOT_DAY)
    room, seen = loop.world.device("ac", Room), []
    loop.on_step = lambda now_s: seen.append((now_s, room.mode, room.power_kw, room.air_c))
    loop.run_until(T0 + DAY + 2 * HOUR)
    runs = [list(run) for _, run in groupby((s for s in seen if s[2] > 0.1), key=lambda s: s[1])]
    assert [run[0][1] for run in runs] == ["cool", "heat", "cool"]
    assert min(runs[n + 1][0][0] - runs[n][-1][0] for n in (0, 1)) > 0.9 * HOUR
    assert 18.5 < min(s[3] for s in seen) < max(s[3] for s in seen) < 24.5


def test_auto_does_not_cool_away_heat_that_it_was_paid_to_store():
    loop = loop_of(ac(mode="auto"), 21, outdoor_c=11, buy={"daily": [0.3] * 12 + [-0.5] * 6 + [0.3] * 6})
    room, seen = loop.world.device("ac", Room), []
    loop.on_step = lambda now_s: seen.append((room.mode, room.air_c))
    loop.run_until(T0 + 8 * HOUR)
    assert ({mode for mode, _ in seen}, max(air_c for _, air_c in seen) > 23.5) == ({"heat"}, True)


@pytest.mark.parametrize("seed", range(25))
def test_auto_always_has_a_plan_that_passes_the_check(seed):
    draw = random.Random(seed)
    bands = draw.choice([[], [{"from": "22:00", "to": "06:00", "min_c": 15, "max_c": 18}]])
    minutes = draw.choice([0, 30])
    unit = ac(mode="auto", bands=bands, time_constant_h=draw.choice([1, 10, 80]), min_on_minutes=minutes)
    outdoor_c = {"daily": np.repeat([draw.uniform(-10, 42) for _ in range(4)], 6).tolist()}
    buy = {"daily": [draw.uniform(-0.2, 0.5) for _ in range(24)]}
    limits = {"import_limit_kw": draw.choice([0.3, 20])}
    plan = solve_checked(problem_of(unit, draw.uniform(10, 34), 64, outdoor_c=outdoor_c, buy=buy, limits=limits))
    assert plan.status in ("optimal", "feasible")
