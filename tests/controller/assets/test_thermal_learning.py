"""Learning a room's and a tank's constants, doubting a leap, and planning again when a temperature parts."""

import json
import math
import random
from contextlib import closing

import pytest
from pytest import approx

from benchmarks.room import CASES, building_errors_c, closed_loop
from controller.assets.thermal.room_learner import RoomConstants, RoomLearner, Step
from controller.assets.thermal.tank_learner import TankLearner, TankStep
from controller.engine.diagnostics import notices
from controller.engine.engine import Engine
from controller.journal.journal import journal_path
from controller.journal.store import Store
from controller.runtime.offline.start import engine_for
from drivers.signals import Reading
from simulators.physics.world import World
from tests.kit import T0, ac, site, tank

HOUR, DAY = 3600, 86400
GIVEN = RoomConstants(10, 10)


def room_after(days, true, learner, record=None, *, heats=True, noise_c=0.03):
    """A first-order room, by Euler steps of a minute. It is heated by 2 kW for four hours in eight."""
    draw, record = random.Random(1), learner.resume(record)
    level_c = read_c = 20.0
    for step in range(days * 96):
        outdoor_c = 8 + 5 * math.sin(step / 15.3) + 4 * math.sin(step / 70)
        power_kw = 2.0 if heats and step % 32 < 16 else 0.0
        for _ in range(15):
            level_c += (outdoor_c + true.lift_c + true.gain_c_per_kw * power_kw - level_c) / true.time_constant_h / 60
        before_c, read_c = read_c, round(level_c + draw.gauss(0, noise_c), 1)
        record = learner.see(record, Step(900 * step, 900 * (step + 1), before_c, read_c, outdoor_c, power_kw))
    return record


def test_a_room_is_learned_but_used_only_after_three_later_days():
    learner, true = RoomLearner(GIVEN, 2), RoomConstants(25, 14, 3)
    early = room_after(3, true, learner)
    assert (early.trial.fit[0], learner.in_use(early)) == (approx(25, rel=0.1), GIVEN)
    assert learner.in_use(room_after(6, true, learner)) == approx(true, rel=0.1)


def test_given_constants_that_are_right_stay_in_use():
    learner = RoomLearner(GIVEN, 2)
    record = room_after(10, GIVEN, learner)
    assert (record.trial.days, record.trial.adopted) == (9, None)


def test_a_fit_is_dropped_when_the_given_constants_predict_better_again():
    learner = RoomLearner(GIVEN, 2)
    record = room_after(6, RoomConstants(12, 11), learner)
    assert record.trial.adopted
    assert learner.in_use(room_after(5, GIVEN, learner, record)) == GIVEN


def test_the_gain_of_a_unit_that_never_ran_stays_as_given():
    learner = RoomLearner(GIVEN, 2)
    learned = learner.in_use(room_after(6, RoomConstants(25, 14), learner, heats=False))
    assert learned[:2] == approx((25, 10), rel=0.1)


def test_constants_that_no_room_has_are_bounded():
    fit = room_after(2, RoomConstants(0.3, 200, 40), RoomLearner(GIVEN, 2)).trial.fit
    assert fit == (1, 75, 15)


def test_new_constants_in_the_site_file_get_a_new_trial():
    record = room_after(6, RoomConstants(25, 14), RoomLearner(GIVEN, 2))
    assert RoomLearner(RoomConstants(24, 14), 2).in_use(record) == (24, 14, 0)


def test_the_measured_buildings_error_is_halved():
    unchanged_c, _, learned_c = building_errors_c()
    assert unchanged_c == approx(0.99, abs=0.01)
    assert learned_c <= unchanged_c / 2


def test_the_closed_loop_learns_a_room_and_a_tank_whose_constants_are_not_given():
    assert [figure.value for figure in closed_loop(CASES[0], 6)] == approx([18, 16, 2.4], rel=0.15)


@pytest.mark.parametrize(("step_c", "expected_draw_kw", "learned"), [(0.1, 0, 3), (1, 0, 3), (0.1, 0.25, 1.5)])
def test_a_tanks_loss_is_learned_between_draws_unless_a_steady_one_is_expected(step_c, expected_draw_kw, learned):
    """200 litres lose 3 W/K. Showers take 8 °C at 07:00 and 20:00, and an hour later the tank is back at 60 °C."""
    learner = TankLearner(1.5, 200, 0.2326, 3)
    record, level_c, read_c = learner.resume(None), 60.0, 60.0
    for minute in range(0, 6 * 1440, 5):
        is_heating = minute % 1440 in (480, 1260)
        level_c = 60 if is_heating else level_c - 8 * (minute % 1440 in (420, 1200))
        level_c -= 0.003 * (level_c - 20) / 0.2326 / 12
        before_c, read_c = read_c, round(level_c / step_c) * step_c
        step = TankStep(60 * minute, 60 * minute + 300, before_c, read_c, 3.0 * is_heating, expected_draw_kw)
        record = learner.see(record, step)
    assert learner.in_use_w_per_k(record) == approx(learned, rel=0.05)


@pytest.mark.parametrize("step_c", [0.1, 0.5, 1])
def test_a_noisy_sensor_does_not_replace_a_tanks_right_loss(step_c):
    learner, dice = TankLearner(1.5, 200, 0.2326, 3), random.Random(0)
    record, level_c, read_c = learner.resume(None), 55.0, 55.0
    for at_s in range(0, 6 * 86400, 10):
        power_kw = 3.0 * (at_s % 86400 < 3600 and level_c < 55)
        level_c += (power_kw - 0.0015 * (level_c - 20)) / 0.2326 / 360
        before_c, read_c = read_c, round(dice.gauss(level_c, 0.05) / step_c) * step_c
        record = learner.see(record, TankStep(at_s, at_s + 10, before_c, read_c, power_kw, 0))
    assert record.trial.days >= 3
    assert learner.in_use_w_per_k(record) == 1.5


class Watched:
    """An engine with one device `d`, which is shown a temperature at a time."""

    def __init__(self, device, **keys):
        self.engine, self.now_s, self.plans = Engine(site({"d": device}, **keys)), T0, 0

    def show(self, temperature_c, after_s=1, running=False):
        self.now_s = now_s = self.now_s + after_s
        reading = Reading(now_s, 0.0, temperature_c=temperature_c, setpoint_c=21, running=running, mode="heat")
        self.plans += self.engine.tick(now_s, now_s, {"d": reading}).wants_plan and now_s > T0 + 1
        return self.engine.states["d"].temperature_c


def test_a_thermostat_that_holds_the_room_flat_teaches_nothing():
    room = Watched(ac())
    for _ in range(3 * 288):
        room.show(21, 300, running=True)
    assert room.engine.states["d"].room_record.trial.fit is None


def test_what_was_learned_is_small_survives_a_restart_and_serves_the_commands(tmp_path):
    """The unit is off. The room follows 11 °C outdoors with 100 h, and not with the 10 h that are given."""
    room = Watched(ac(), limits={"state_dir": tmp_path})
    for step in range(5 * 288):
        room.show(11 + 12 * math.exp(-step / 12 / 100), 300)
    (notice,) = notices(room.engine)
    assert "plans use what was learned, a time constant of" in notice
    assert "in place of a time constant of 10 h and a gain of 10 °C/kW" in notice
    home = room.engine.site
    with closing(Store(journal_path(home))) as store:
        store.save_measurements([], room.engine.states)
        restored = store.restore(room.now_s)
        restarted = Engine(home)
        restarted.restore(restored.position, store.states_of(restored.states, restarted.assets))
    assert restarted.tracker.last_known == room.engine.states
    assert len(json.dumps(restored.states)) < 1500
    offline, _ = engine_for(home, room.now_s)
    for asset in (restarted.assets["d"], offline.problem(T0, 4, offline.start_from_initial(T0)).assets["d"]):
        assert asset.next_level(21, 0, 10, 11) == approx(11 + 10 * math.exp(-0.1), abs=0.1)


def test_a_simulation_has_other_constants_than_the_defaults_and_takes_those_that_it_is_given():
    def cooled_c(device, **simulated):
        world = World(site({"d": device}, simulation={"devices": {"d": simulated}}), T0)
        world.advance(T0 + DAY)
        return 40 - world.reading("d").temperature_c

    unknown = {key: value for key, value in tank(litres=200).items() if key != "loss_w_per_k"}
    by_hand = [20 * -math.expm1(-loss * DAY / (200 * 4186)) for loss in (2.4, 4)]
    assert [cooled_c(unknown), cooled_c(tank(litres=200), loss_w_per_k=4)] == approx(by_hand, abs=0.01)


@pytest.mark.parametrize(("device", "true_c", "wrong_c"), [(tank(), 50, 85), (tank(), 50, 0), (ac(), 21, 35)])
def test_a_leap_is_doubted_until_it_has_lasted(device, true_c, wrong_c):
    store = Watched(device)
    assert [store.show(c) for c in (true_c, wrong_c, wrong_c)] == [true_c] * 3
    assert "has leapt" in notices(store.engine)[0]
    assert (store.show(true_c), store.plans, notices(store.engine)) == (true_c, 0, [])
    assert [store.show(wrong_c) for _ in range(31)][-2:] == [true_c, wrong_c]
    assert store.plans == 1


def test_a_leap_is_not_learned_as_hot_water():
    store = Watched(tank())
    store.show(50)
    for _ in range(40):
        before = store.engine.states["d"]
        store.show(20)
        assert not store.engine.assets["d"].drawn_kj(before, store.engine.states["d"])


@pytest.mark.parametrize(("device", "from_c", "c_per_s"), [(tank(), 60, 0.6), (ac(), 22, 0.04)])
@pytest.mark.parametrize("period_s", [1, 10])
def test_a_bath_or_an_open_window_is_believed(device, from_c, c_per_s, period_s):
    store = Watched(device)
    falling_c = [from_c - c_per_s * second for second in range(0, 70, period_s)]
    assert [store.show(c, period_s) for c in falling_c] == falling_c


def test_a_long_shower_calls_for_a_plan_every_five_minutes_at_most():
    store = Watched(tank())
    for second in range(590):
        store.show(60 - 0.04 * second)
        if second in (70, 80):
            assert store.plans == (second == 80)  # 3 °C are gone after 75 s
    assert store.plans == 2


def test_a_draw_that_was_expected_calls_for_none():
    store = Watched(tank(draw_kw=6))
    for minute in range(120):
        store.show(60 - 0.1 * minute, 60 if minute else 1)
    assert store.plans == 0
