"""Peak tariffs, import caps, zero export, and the reasons that a plan gives."""

from datetime import UTC, datetime

import pytest
from pytest import approx

from controller import api
from controller.journal.store import Store
from controller.markets.reserves.position import SavedPosition
from simulators.closed_loop import ClosedLoop
from tests.controller.planning.test_by_hand import column, grid, per_hour, plan
from tests.kit import T0, battery, charger, hourly, message, pv, site, tank

EMPTY = {"end_soc": 0, "initial": {"soc": 0}}


def with_peak(buy=0.2, **peak):
    return {"prices": {"buy": buy, "peak": {"per_kw": 5, **peak}}}


@pytest.mark.parametrize(
    ("so_far_kw", "charging_kw", "peak_cost"), [(0, [6, 6], 30), (8, [8, 4], 0), (12, [11.04, 0.96], 0)]
)
def test_peak_is_raised_only_as_far_as_needed_and_what_is_paid_for_is_used(so_far_kw, charging_kw, peak_cost):
    document = plan({"car": charger("12:00", "14:00", 12.0)}, 2, **with_peak(hourly([0.1], 0.3), initial_kw=so_far_kw))
    assert per_hour(column(document, "car")) == approx(charging_kw, abs=0.08)
    assert document["peak_cost"] == approx(peak_cost, abs=0.1)


def test_new_month_starts_from_nothing():
    home = site({"car": charger("22:00", "02:00", 20.0)}, **with_peak(hourly([], 0.2), initial_kw=9))
    document = api.plan(home, datetime(2026, 3, 31, 22, tzinfo=UTC), hours=4)
    assert per_hour(column(document, "car")) == approx([9, 9, 1, 1], abs=0.01)


def test_peak_is_held_against_an_unforecast_load_and_remembered_over_a_restart(tmp_path):
    oven = {"load_kw": hourly([1, 4], 1)}
    home = site(
        {"car": charger("12:00", "20:00", 30.0)},
        load_kw=1,
        simulation=oven,
        reserves={},
        control={"period_s": 10},
        **with_peak(free_kw=7),
    )
    loop = ClosedLoop(home, T0)
    loop.run_until(T0 + 3600)
    before_kwh = loop.world.grid_kwh
    loop.run_until(T0 + 7210)
    assert loop.world.grid_kwh - before_kwh < 7.15
    assert 5 < loop.engine.peak.peaks_kw["2026-03"] < 7.1

    Store(tmp_path / "j").save_peaks({"2026-03": 9.5, "2026-02": 12.0})
    loop.engine.restore(SavedPosition(), loop.engine.tracker.last_known, Store(tmp_path / "j").restore(T0).peaks_kw)
    loop.run_until(T0 + 8110)
    assert loop.engine.plan.peak_kw == approx(9.5)


def test_import_cap_by_time_of_day_binds_in_the_plan_and_in_control():
    cap = {"import_limit_kw": {"value": 17, "periods": [{"from": "12:00", "to": "13:00", "value": 6}]}}
    devices, buy = {"car": charger("12:00", "14:00", 14.0)}, hourly([0.1], 0.3)
    assert per_hour(grid(plan(devices, 2, buy=buy, limits=cap))) == approx([6, 8])
    loop = ClosedLoop(site(devices, buy=buy, limits=cap, simulation={"load_kw": 1.5}), T0)
    loop.run_until(T0 + 60)
    assert 5.8 < loop.world.grid_kw <= 6


def test_zero_export_below_a_price():
    document = plan({"roof": pv(5.0)}, 2, sell=hourly([0.01], 0.05), load_kw=1, limits={"zero_export_below": 0.02})
    assert per_hour(grid(document)) == approx([0, -4])


def test_sun_that_nobody_forecast_is_not_exported_at_a_negative_price():
    sun = {"devices": {"roof": {"output_kw": 6.0}}}
    loop = ClosedLoop(site({"roof": pv(0.0)}, sell=-0.1, load_kw=1, simulation=sun, reserves={}), T0)
    loop.run_until(T0 + 30)
    assert loop.world.grid_kw == approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("device", "keys", "slot", "reason"),
    [
        (
            battery(capacity_kwh=5, **EMPTY),
            {"buy": hourly([0.041, 0.198], 0.1), "load_kw": 5},
            0,
            "charging: 4.1 c now, 19.8 c at 13:00",
        ),
        (battery(end_soc=0), {"buy": hourly([0.2, 0.5], 0.1), "load_kw": 5}, 0, "waiting: 20.0 c now, 50.0 c at 13:00"),
        (
            battery(initial={"soc": 0.4}),
            {"load_kw": 9, "limits": {"import_limit_kw": 7}},
            0,
            "discharging: keeping within the import limit of 7 kW",
        ),
        (battery(**EMPTY), {}, 0, "resting: at its lowest charge of 0 %"),
        (
            battery(end_soc=0.5, wear_per_kwh=0.01),
            {"orders": [message("up", 2, 0, 900)]},
            0,
            "discharging: delivering 2.0 kW of an order up",
        ),
        (charger("12:00", "14:00", 5.0), {"buy": hourly([0.3, 0.1], 0.2)}, 0, "waiting: 30.0 c now, 10.0 c at 13:00"),
        (charger("12:00", "13:00", 11.04), {}, 0, "charging: to be ready by 13:00"),
        (charger("12:00", "13:00", 11.04), {}, 5, "idle: no car needs charging"),
        (tank(draw_kw=3.0), {}, 0, "heating: keeping to the comfort band at 40.0 °C"),
        (tank(draw_kw=1.5), {"buy": hourly([0.1, 0.4], 0.4)}, 3, "heating ahead: 10.0 c now, 40.0 c at 13:00"),
        (pv(5.0), {"sell": -0.02}, 0, "curtailed: exporting pays -2.0 c"),
        (pv(5.0), {"sell": 0.1, "limits": {"export_limit_kw": 3}}, 0, "curtailed: the export limit of 3 kW"),
    ],
)
def test_each_decision_has_its_reason(device, keys, slot, reason):
    said = column(plan({"x": device}, 2, **keys), "x", "reason")
    assert said[slot] == reason
    assert all(said)
