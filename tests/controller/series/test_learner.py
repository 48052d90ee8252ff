"""The forecaster on generated homes."""

import pickle
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.series.learner import Learner

ZONE = ZoneInfo("Europe/Copenhagen")
KINDS = ["load", "pv", "draw"]
BAND = [0.1, 0.5, 0.9]


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=ZONE).timestamp()


MONDAY = at("2026-02-02")


def edges(start_s, hours=24):
    return start_s + SLOT_S * np.arange(4 * hours + 1)


def taught(kind, start_s, values_kw, **keys):
    learner = Learner(kind, ZONE, **keys)
    learner.learn(start_s + SLOT_S * np.arange(len(values_kw)), np.array(values_kw, float))
    return learner


def living(kind, end_s, days, power_kw, **keys):
    """Has seen `power_kw` of the local time on the days before `end_s`."""
    starts_s = np.arange(end_s - days * DAY_S, end_s, SLOT_S)
    return taught(kind, starts_s[0], [power_kw(datetime.fromtimestamp(s, ZONE)) for s in starts_s], **keys)


def sun_kw(moment):
    """4 kW at 11:00 UTC, and dark from 17:00 to 05:00 UTC."""
    return round(max(4 * np.cos((moment.timestamp() % DAY_S / HOUR_S - 11) * np.pi / 12), 0.0), 9)


def noise(days):
    return np.random.default_rng(1).gamma(2, 0.4, 96 * days)


@pytest.mark.parametrize("kind", KINDS)
def test_with_nothing_known_everything_is_zero(kind):
    learner = taught(kind, MONDAY - SLOT_S, [np.nan, 5.0])
    assert learner.expected(MONDAY, edges(MONDAY), np.nan).tolist() == [0] * 96
    assert learner.quantiles(MONDAY, edges(MONDAY), BAND).tolist() == [[0] * 96] * 3


def test_the_first_load_reading_holds_with_a_wide_band():
    learner = Learner("load", ZONE)
    learner.expected(MONDAY, edges(MONDAY), 3.0)
    assert learner.expected(MONDAY, edges(MONDAY), 0.8) == approx(0.8)
    low, _, high = learner.quantiles(MONDAY, edges(MONDAY), BAND, 0.8)[:, 48]
    assert low < 0.4 and high > 1.2


def test_hours_not_yet_seen_get_the_load_measured_so_far():
    now_s = MONDAY + HOUR_S
    assert taught("load", MONDAY, [0.2, 0.6, 0.6, 0.2]).expected(now_s, edges(now_s))[24:80] == approx(0.4, abs=0.01)


def test_a_first_sunny_morning_invents_no_sunshine_for_the_night():
    now_s = MONDAY + 12 * HOUR_S
    learner = taught("pv", now_s - HOUR_S, [3.0] * 4)
    assert learner.expected(now_s, edges(now_s), 3.0)[0] > 2
    assert not learner.quantiles(now_s, edges(now_s), [0.5, 0.99], 3.0)[:, 12:92].any()


def test_pv_stays_between_a_dark_night_and_its_peak():
    learner, now_s = living("pv", MONDAY, 3, sun_kw, peak_kw=4.2), MONDAY + 17 * HOUR_S
    high_kw = learner.quantiles(now_s, edges(now_s), [0.99], 4.0)[0]
    assert high_kw.max() == 4.2
    assert not high_kw[4:52].any()


def test_one_shower_is_not_stretched_over_the_day():
    now_s = MONDAY + SLOT_S
    draw_kw = taught("draw", MONDAY, [8.0]).expected(now_s, edges(now_s), 20.0)
    assert 2 <= draw_kw.sum() / 4 < 2.6
    assert not draw_kw[4:88].any()


def test_noisy_draws_keep_their_energy_and_are_never_negative():
    draws_kw = np.tile(8.0 * (np.arange(96) == 28), 7) + np.diff(np.random.default_rng(2).normal(0, 1, 7 * 96 + 1))
    learner, now_s = taught("draw", MONDAY, draws_kw), MONDAY + 7 * DAY_S
    assert learner.expected(now_s, edges(now_s)).sum() / 4 == approx(2, rel=0.1)
    assert learner.quantiles(now_s, edges(now_s), BAND).min() == 0


def test_the_mean_of_a_skewed_load_has_its_energy_and_the_quantiles_its_spread():
    learner, now_s = taught("load", MONDAY, noise(42)), MONDAY + 42 * DAY_S
    assert learner.expected(now_s, edges(now_s, 168)).mean() == approx(0.8, abs=0.05)
    # From a table of chi-square with four degrees of freedom, times 0.2.
    assert learner.quantiles(now_s, edges(now_s, 168), BAND).mean(axis=1) == approx([0.213, 0.671, 1.556], abs=0.07)


def test_load_that_an_unmetered_generator_turns_negative_is_forecast_so():
    learner = living("load", MONDAY, 7, lambda moment: 1 - sun_kw(moment))
    assert learner.expected(MONDAY, edges(MONDAY))[48] == approx(-3, abs=0.05)


def test_weekends_that_differ_get_their_own_pattern():
    learner = living("load", MONDAY, 28, lambda moment: 2.0 if moment.weekday() >= 5 else 0.5)
    week_kw = [0.5] * 5 + [2.0] * 2
    assert learner.expected(MONDAY, edges(MONDAY, 168))[48::96] == approx(week_kw, abs=0.01)
    assert learner.quantiles(MONDAY, edges(MONDAY, 168), [0.5])[0, 48::96] == approx(week_kw, abs=0.01)


def test_weekends_that_differ_by_chance_do_not():
    now_s = MONDAY + 28 * DAY_S
    days_kw = taught("draw", MONDAY, noise(28)).expected(now_s, edges(now_s, 168)).reshape(7, 96)
    assert np.abs(days_kw[5] - days_kw[4]).mean() < 0.04


@pytest.mark.parametrize("kind", ["load", "draw"])
@pytest.mark.parametrize(("day", "quarter"), [("2026-03-29", 68), ("2026-10-25", 76)])
def test_habits_follow_the_clock_when_it_changes(kind, day, quarter):
    for now_s in (at(day), at(day) + 2 * DAY_S):
        learner = living(kind, now_s, 14, lambda moment: 3.0 * (moment.hour == 18))
        day_kw = learner.expected(now_s, edges(now_s))
        assert day_kw @ np.arange(96) / day_kw.sum() == approx(quarter + 1.5)


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_the_sun_ignores_the_clock_change(day):
    edges_s = edges(at(day), 48)
    coming_kw = [sun_kw(datetime.fromtimestamp(s, ZONE)) for s in edges_s[:-1]]
    assert living("pv", at(day), 14, sun_kw).expected(at(day), edges_s) == approx(coming_kw)


def test_a_recent_error_lifts_the_next_hours_and_fades():
    learner = taught("load", MONDAY - 28 * DAY_S, [0.5] * (28 * 96 + 8))
    learner.learn(edges(MONDAY, 2)[:-1], np.full(8, 1.5))
    load_kw = learner.expected(MONDAY + 2 * HOUR_S, edges(MONDAY + 2 * HOUR_S, 192))
    assert load_kw[0] > 1 > load_kw[8] > 0.65 > load_kw[48]
    assert load_kw[-1] == approx(0.5, abs=0.01)


def test_a_dull_morning_lowers_the_afternoon():
    now_s = MONDAY + 11 * HOUR_S
    learner = living("pv", now_s, 14, lambda moment: sun_kw(moment) * (0.2 if moment.timestamp() > MONDAY else 1))
    pv_kw = learner.expected(now_s, edges(now_s, 192))
    assert pv_kw[4] < 2.5 and pv_kw[7 * 96 + 4] > 3.8


def test_the_latest_measurement_leads_what_is_left_of_the_quarter():
    learner, edges_s = living("load", MONDAY, 7, lambda _: 0.5), edges(MONDAY)
    edges_s[0] += 840
    load_kw = learner.expected(edges_s[0], edges_s, 2.5)
    assert load_kw[0] == approx(2.5, abs=0.1)
    assert load_kw[8:] == approx(0.5)


def test_a_repeat_replaces_and_an_unknown_does_not():
    learner, starts_s = living("load", MONDAY, 7, lambda _: 1.0), edges(MONDAY - 7 * DAY_S, 168)[:-1]
    assert learner.expected(MONDAY, edges(MONDAY)) == approx(1)
    learner.learn(starts_s, np.full(672, 2.0))
    learner.learn(starts_s, np.full(672, np.nan))
    assert learner.expected(MONDAY, edges(MONDAY)) == approx(2)


def test_gaps_are_not_taken_for_zero():
    values_kw = np.where(noise(14) > 0.7, np.nan, 1.0)
    assert taught("load", MONDAY - 14 * DAY_S, values_kw).expected(MONDAY, edges(MONDAY)) == approx(1)


@pytest.mark.parametrize("years", [1, 3])
def test_an_old_history_gives_the_same_season(years):
    learner = living("load", at("2025-07-01"), 365, lambda moment: 2.0 if moment.month <= 3 else 0.5)
    now_s = at(f"{2025 + years}-02-10")
    learner.learn(np.array([now_s]), np.array([1.0]))
    assert learner.expected(now_s, edges(now_s)) == approx(2)


def test_an_old_history_of_another_season_is_better_than_none():
    assert living("load", MONDAY - 180 * DAY_S, 5, lambda _: 0.7).expected(MONDAY, edges(MONDAY)) == approx(0.7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("known", [0, 1, 130, 96 * 3 + 4, 96 * 50 + 41])
def test_changing_the_future_changes_no_forecast(kind, known):
    values_kw, edges_s = noise(3 * 365), edges(MONDAY + known * SLOT_S, 48)
    edges_s[0] += 899
    other_kw = np.append(values_kw[:known], 9 * values_kw[known:])
    first, *others = (taught(kind, MONDAY, v) for v in (values_kw[:known], values_kw, other_kw))
    for other in others:
        other.expected(MONDAY + 900 * DAY_S, edges(MONDAY + 900 * DAY_S))
        assert np.array_equal(other.expected(edges_s[0], edges_s, 1.0), first.expected(edges_s[0], edges_s, 1.0))
        assert np.array_equal(other.quantiles(edges_s[0], edges_s, BAND), first.quantiles(edges_s[0], edges_s, BAND))


@pytest.mark.parametrize("kind", KINDS)
def test_learning_by_the_quarter_and_pickling_give_what_a_file_gives(kind):
    values_kw, learner = noise(5), Learner(kind, ZONE)
    whole = taught(kind, MONDAY, values_kw)
    for slot, value_kw in enumerate(values_kw, 1):
        edges_s = edges(MONDAY + slot * SLOT_S)
        learner.learn(edges_s[:1] - SLOT_S, np.array([value_kw]))
        forecast_kw = learner.expected(edges_s[0], edges_s)
        if slot % 37 == 0:
            assert np.array_equal(forecast_kw, whole.expected(edges_s[0], edges_s))
            learner = pickle.loads(pickle.dumps(learner))


def test_memory_stops_growing():
    learner = Learner("load", ZONE)
    for month in range(60):
        learner.learn(edges(MONDAY + month * 30 * DAY_S, 720)[:-1], noise(30))
    assert len(pickle.dumps(learner)) < 400_000


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("known", [1, 50, 300, 3000])
def test_quantiles_never_cross(kind, known):
    now_s, levels = MONDAY + known * SLOT_S, np.linspace(0, 1, 41)
    quantiles_kw = taught(kind, MONDAY, noise(32)[:known] - 0.1).quantiles(now_s, edges(now_s, 192), levels, 2.0)
    assert quantiles_kw.shape == (41, 768)
    assert (np.diff(quantiles_kw, axis=0) >= 0).all()
