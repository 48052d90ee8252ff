"""Baselines that rest on the past, sub-metered delivery, and the recovery after an order."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from controller.engine.engine import Engine
from controller.markets.reserves.past_power import PastPower, QuarterMean
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, award, battery, hourly, order, site, tank

DAY = 86400
CELL = {"b": battery(end_soc=0.5, wear_per_kwh=0.01)}


def past_of(kw_by_days_ago, ordered_days_ago=(), zone="UTC", at_s=T0):
    past = PastPower(ZoneInfo(zone), ())
    quarters = (QuarterMean(int(at_s - days * DAY), 900, kw, {}) for days, kw in kw_by_days_ago.items())
    past.restore(quarters, [(at_s - days * DAY + 7200, at_s - days * DAY + 8100) for days in ordered_days_ago])
    return past


@pytest.mark.parametrize(
    ("method", "expected_kw"),
    [
        ("10-day-mean", (1 + 9 + 16 + 25 + 36 + 64 + 81 + 100 + 121 + 144) / 10),
        ("10-day-median", (36 + 64) / 2),
        ("4-week-mean", (196 + 441 + 784 + 1225) / 4),
        ("4-week-median", (441 + 784) / 2),
    ],
)
def test_days_with_an_activation_are_left_out(method, expected_kw):
    past = past_of({days: days**2 for days in range(1, 60)}, ordered_days_ago=(2, 7))
    assert past.usual_kw(int(T0), method) == approx(expected_kw)


def test_history_follows_the_local_clock_across_a_change():
    noon_s = datetime(2026, 3, 30, 12, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()
    past = past_of({7: 100, 7 - 1 / 24: 3}, zone="Europe/Berlin", at_s=noon_s)
    assert past.usual_kw(int(noon_s), "4-week-mean") == 3


def test_quarter_that_the_meter_hardly_saw_is_no_sample():
    past = PastPower(ZoneInfo("UTC"), ())
    past.restore([QuarterMean(int(T0 - DAY), 100, 5, {})], [])
    assert past.usual_kw(int(T0), "10-day-mean") is None


def with_history(usual_kw, **keys):
    home = site(CELL, load_kw=1, mfrr={"baseline": "10-day-mean"}, **keys)
    engine = Engine(home)
    engine.restore_past((QuarterMean(int(T0) - 900 * n, 900, usual_kw, {}) for n in range(1, 300)), [])
    return ClosedLoop(home, T0, engine)


def test_order_is_tracked_from_the_historical_baseline_and_only_while_it_runs():
    loop = with_history(2.5)
    assert loop.send(order("up", 3, 900, 1800)).status == "accepted"
    loop.run_until(T0 + 600)
    assert loop.world.grid_kw == approx(1, abs=0.03)
    loop.run_until(T0 + 1400)
    assert loop.world.grid_kw == approx(2.5 - 3, abs=0.03)
    loop.run_until(T0 + 1810)
    assert loop.deliveries[0].delivered_kwh == approx(0.75, rel=0.01)


def test_distance_from_the_historical_baseline_counts_against_what_can_be_sold():
    assert with_history(-1).send(order("up", 5, 0, 900)).power_kw == approx(3, abs=0.02)
    assert with_history(-1, limits={"import_limit_kw": 1}).send(award("up", 5, 3600, 5400)).power_kw == approx(3)
    slots = with_history(-1, limits={"import_limit_kw": 1}).offer(T0 + 4 * 3600)
    # 5 kWh last for 2 hours at 2.5 kW, of which 2 kW only reach the baseline and 0.16 kW cover the load's error.
    assert (slots[-1].baseline_kw, min(slot.up.power_kw for slot in slots)) == (-1, approx(0.3, abs=0.11))


def test_plan_stands_in_until_there_is_a_history():
    loop = ClosedLoop(site(CELL, load_kw=1, mfrr={"baseline": "4-week-median"}), T0)
    assert loop.engine.baseline.at(T0) == 1 and T0 in loop.engine.baseline.stand_ins


@pytest.mark.parametrize("sent_s", [60, 4000])
def test_rectangle_is_the_metered_half_hour_before_the_notice_also_for_the_next_order(sent_s):
    load = {"daily": [1] * 24 + [1, 2, 3.5, 3.5] + [1] * 20}  # half-hours: 2 kW from 12:30, 3.5 kW from 13:00
    mfrr, control = {"baseline": "rectangle", "ramp_s": 600}, {"period_s": 10}
    loop = ClosedLoop(site(CELL, load_kw=1, mfrr=mfrr, simulation={"load_kw": load}, control=control, buy=0.001), T0)
    loop.run_until(T0 + sent_s)
    loop.send(order("up", 1, 4500, 5400, ramp_s=600))
    loop.run_until(T0 + 4950)
    loop.send(order("up", 1, 5400, 6300, ramp_s=600, id="next"))
    loop.run_until(T0 + 5900)
    metered_kw = (loop.engine.position.past.kw(T0 + 1800) + loop.engine.position.past.kw(T0 + 2700)) / 2
    assert metered_kw == approx(2, abs=0.05)
    assert [loop.engine.baseline.at(T0 + 900 * n) for n in range(4, 8)] == approx([metered_kw] * 4, abs=1e-3)
    assert loop.world.grid_kw == approx(1, abs=0.06)


def test_sub_metered_devices_deliver_whatever_the_rest_of_the_house_does():
    devices = {**CELL, "t": tank(draw_kw=1, initial={"temperature_c": 50})}
    loop = ClosedLoop(site(devices, load_kw=1, mfrr={"metered": ["b"]}, simulation={"load_kw": hourly([7], 1)}), T0)
    before_kw = loop.engine.baseline.at(T0)
    assert loop.send(order("down", 9, 0, 600)).power_kw == approx(5 - before_kw, abs=0.02)  # the tank is no help
    loop.send(order("down", 2, 0, 600, revision=2))
    loop.run_until(T0 + 300)
    assert loop.world.power_kw("b") == approx(before_kw + 2, abs=0.03)
    loop.run_until(T0 + 610)
    assert loop.deliveries[0].delivered_kwh == approx(1 / 3, rel=0.02)


def test_silent_sub_meter_is_a_gap():
    loop = ClosedLoop(site(CELL, mfrr={"metered": ["b"]}), T0)
    loop.send(order("up", 2, 0, 600))
    loop.run_until(T0 + 300)
    loop.silent.add("b")
    loop.run_until(T0 + 610)
    assert (loop.deliveries[0].gap_s, loop.deliveries[0].passed) == (approx(300, abs=8), False)
    assert "sub-metered" in loop.send(order("up", 1, 700, 900, id="p")).reason


@pytest.mark.parametrize(("direction", "peak_kw"), [("up", 1 + 1), ("down", 1 - 1)])
def test_recovery_stays_within_a_quarter_of_the_order(direction, peak_kw):
    devices = {"b": battery(end_soc=0.5, wear_per_kwh=0.03)}
    buy = hourly([0.2, 0.2, 0.19 if direction == "up" else 0.21], 0.2)
    loop = ClosedLoop(site(devices, load_kw=1, buy=buy, sell=0.18), T0)
    loop.send(order(direction, 4, 0, 3600))
    after_kw = loop.engine.plan.grid_kw[4:]
    assert (after_kw.max() if direction == "up" else after_kw.min()) == approx(peak_kw, abs=1e-3)
    assert loop.engine.plan.tracks["b"].level[-1] == approx(0.5)


def test_hours_that_were_called_are_no_longer_held_but_midnight_brings_new_ones():
    loop = ClosedLoop(site({"b": battery(capacity_kwh=100)}, mfrr={"activation_hours_per_day": 2}), T0)
    loop.send(award("up", 2, 0, 20 * 3600))
    loop.send(order("up", 1, 0, 3600))
    call_hours = loop.engine.problem(T0).obligations.call_hours
    assert [hours[[0, -1]].tolist() for hours in call_hours.values()] == [[1.5, 2], [2, 2]]


def test_award_across_midnight_must_last_for_two_days_hours():
    def granted_kw(start_h):
        loop = ClosedLoop(site({"b": battery()}, limits={"import_limit_kw": 0}), T0)
        return loop.send(award("up", 5, start_h * 3600, (start_h + 4) * 3600)).power_kw

    assert (granted_kw(4), granted_kw(10)) == (approx(5 / 2), approx(5 / 4))


def test_rectangle_leaves_a_half_hour_that_a_later_order_moves():
    devices = {"b": battery(capacity_kwh=40, end_soc=0.5, wear_per_kwh=0.01)}
    loop = ClosedLoop(site(devices, load_kw=1, mfrr={"baseline": "rectangle"}), T0)
    loop.send(order("up", 2, 8100, 9000))
    loop.send(order("down", 3, 5400, 7200, id="p"))
    assert loop.engine.baseline.at(T0 + 8100) <= 1 + 1e-3
