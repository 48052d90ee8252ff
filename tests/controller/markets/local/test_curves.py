"""Bid curves against cases worked out by hand, and the checks of Rodrigues et al. (2024)."""

import json
from datetime import date
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from controller.cli.bid import bid
from controller.domain.commitments import Direction
from controller.engine.engine import Engine
from controller.markets.local import curve as curve_module
from controller.markets.local.curve import make_curve
from controller.runtime.offline.curve import parse_window, request_for_day
from drivers.common.errors import InputError
from simulators.studies import rodrigues_case
from tests.kit import battery, charger, hourly, pv, site, tank

UP, DOWN = Direction
DAY = date(2026, 3, 3)


def curve_of(home, window="11:00-13:00", tolerance_kwh=1.0, day=DAY):
    window_s = parse_window(window, day, home.site.timezone)
    return make_curve(request_for_day(Engine(home), day, window_s, tolerance_kwh))


def steps(curve, direction):
    return [(round(point.price, 6), round(point.energy_kwh, 3)) for point in curve.side(direction)]


def test_battery_steps_at_the_price_differences():
    curve = curve_of(site({"b": battery(end_soc=0.5)}, buy=0.2, sell=0.05, load_kw=1))
    # It covers the window's own 2 kWh for nothing, and exports the other 8 at buy − sell.
    assert steps(curve, UP) == [(0.0, 2.0), (0.15, 10.0)]
    assert steps(curve, DOWN) == [(0.0, 10.0)]  # it empties into the load before, and again after


def test_losses_and_wear_are_in_the_price():
    cell = battery(end_soc=0.5, charge_efficiency=0.9, discharge_efficiency=0.9, wear_per_kwh=0.01)
    curve = curve_of(site({"b": cell}, buy=0.2, sell=0.05, load_kw=1))
    refill = (0.2 + 0.01) / 0.81 + 0.01
    assert steps(curve, UP) == [(round(refill - 0.2, 6), 2.0), (round(refill - 0.05, 6), 9.0)]


@pytest.mark.parametrize(("tolerance_kwh", "up_kwh"), [(0, 0), (0.1, 2.2), (0.25, 5.5), (4, 10)])
def test_up_is_what_the_other_22_hours_let_back_in(tolerance_kwh, up_kwh):
    curve = curve_of(site({"b": battery(end_soc=0.5)}, load_kw=1), tolerance_kwh=tolerance_kwh)
    assert max((point.energy_kwh for point in curve.side(UP)), default=0) == approx(up_kwh, abs=1e-3)


def test_sun_is_curtailed_for_what_it_would_have_earned_or_saved():
    home = site({"pv": pv(hourly([3, 3], 0))}, buy=0.2, sell=0.05, load_kw=1)
    curve = curve_of(home, "12:00-14:00", 0)
    assert (steps(curve, UP), steps(curve, DOWN)) == ([], [(0.05, 4.0), (0.2, 6.0)])


def test_sun_that_a_negative_price_curtails_is_offered_up():
    curve = curve_of(site({"pv": pv(hourly([3, 3], 0))}, sell=-0.04, load_kw=1), "12:00-14:00", 0)
    assert steps(curve, UP) == [(0.04, 4.0)]


def test_burning_energy_is_no_flexibility():
    full = battery(charge_efficiency=0.8, discharge_efficiency=0.8, end_soc=1, initial={"soc": 1})
    assert curve_of(site({"a": full, "b": full}), tolerance_kwh=0).points == []


def test_car_moves_in_whole_steps_and_still_gets_its_energy():
    prices = hourly([0.1, 0.3], 0.3)
    curve = curve_of(site({"c": charger("12:00", "14:00", 8)}, buy=prices), "12:00-13:00", 8)
    assert steps(curve, UP) == [(0.2, 8.0)]
    power_kw = curve.device_kw["c"] + curve.side(UP)[0].moved_kw
    assert power_kw.sum() / 4 == approx(8, abs=1e-3)
    assert ((power_kw < 1e-3) | (power_kw > 4.139)).all()
    assert curve.side(DOWN) == []  # it has all that it needs within the window
    assert curve_of(site({"c": charger("12:00", "14:00", 8)}, buy=prices), "12:00-13:00", 0).points == []


def test_tank_takes_heat_up_to_its_limit_and_never_goes_cold():
    curve = curve_of(site({"t": tank(max_c=44, target_c=40, initial={"temperature_c": 40})}))
    assert (steps(curve, UP), steps(curve, DOWN)) == ([], [(0.2, 4.0)])


def test_window_past_midnight_and_across_a_change_of_the_clocks():
    home = site({"pv": pv(1)}, sell=0.05, limits={"timezone": "Europe/Berlin"})
    assert steps(curve_of(home, "23:00-01:00"), DOWN) == [(0.05, 2.0)]
    assert steps(curve_of(home, "01:00-04:00", day=date(2026, 3, 29)), DOWN) == [(0.05, 2.0)]
    assert steps(curve_of(home, "01:00-04:00", day=date(2026, 10, 25)), DOWN) == [(0.05, 4.0)]


@pytest.mark.parametrize("text", ["noon", "11:00", "11:10-12:00", "11:00-11:00", "25:00-26:00", "02:00-03:00"])
def test_bad_window_is_refused(text):
    with pytest.raises(InputError, match="--window"):
        parse_window(text, date(2026, 3, 29), ZoneInfo("Europe/Berlin"))


def test_the_papers_community():
    none, some = (curve_of(rodrigues_case.community(1), "11:00-14:00", kwh) for kwh in (0, 1))
    assert none.side(UP) == []
    assert {0.0, 0.0919, 0.1025} <= {price for price, _ in steps(some, UP)}
    assert {0.0, 0.1025, 0.1519, 0.1625} <= {price for price, _ in steps(some, DOWN)}
    assert (some.side(UP)[-1].price, some.side(DOWN)[-1].price) == approx((0.1025, 0.1625))
    for direction in Direction:
        assert all(a.price < b.price and a.energy_kwh < b.energy_kwh for a, b in pairwise(some.side(direction)))
        assert all(some.at(direction, p.price).energy_kwh >= p.energy_kwh - 1e-3 for p in none.side(direction))
    for point in some.points:
        assert np.abs(np.delete(point.moved_kw, range(44, 56))).max() <= 1 + 1e-6
        assert min(point.gains.values()) > -1e-4
        assert sum(point.gains.values()) == approx(point.price * point.energy_kwh - point.cost, abs=1e-5)


def test_neighbour_who_would_lose_shared_sun_keeps_it():
    members = {"a": {}, "b": {"load_kw": 1}}
    home = site({"pv": pv(hourly([3], 0), member="a")}, sell=0.05, members=members, community={"buy": 0.1, "sell": 0.1})
    curve = curve_of(home, "12:00-13:00")
    # The third kWh is worth 0.1 to b, and b has nothing to be paid for.
    assert steps(curve, DOWN) == [(0.05, 2.0)]


def test_large_community_is_the_sum_of_its_groups(monkeypatch):
    monkeypatch.setattr(curve_module, "_WHOLE_UP_TO", 2)
    monkeypatch.setattr(curve_module, "_GROUP_DEVICES", 2)
    members = {name: {"load_kw": 1} for name in "abcd"}
    devices = {f"{name}-b": battery(end_soc=0.5, member=name) for name in members} | {"roof": pv(0.5)}
    curve = curve_of(site(devices, sell=0.05, members=members), tolerance_kwh=4)
    assert steps(curve, UP) == [(0.0, 8.0), (0.15, 40.0)]
    assert curve.baseline_kw.sum() / 4 == approx(24 * 3.5)
    assert np.abs(np.delete(curve.side(UP)[-1].moved_kw, range(44, 52))).max() <= 4 + 1e-6


def test_command_prints_json_and_a_site_without_devices_offers_nothing(tmp_path, capsys):
    text = '[site]\nid = "s"\ntimezone = "UTC"\n[prices]\nbuy = 0.2\nsell = 0.05\n'
    (path := tmp_path / "site.toml").write_text(text)
    bid(path, "2026-03-03", "11:00-13:00")
    assert "nothing to offer" in capsys.readouterr().out
    path.write_text(f'{text}[devices.pv]\nkind = "pv"\npeak_kw = 2\noutput_kw = 2\n')
    bid(path, "2026-03-03", "11:00-13:00", html=tmp_path / "bid.html", as_json=True)
    point = {"direction": "down", "price_per_kwh": 0.05, "energy_kwh": 4.0, "cost": 0.2}
    assert json.loads(capsys.readouterr().out)["curve"] == [point]
    assert "4.00 kWh down" in (tmp_path / "bid.html").read_text()
    with pytest.raises(InputError, match="--tolerance-kwh"):
        bid(path, "2026-03-03", "11:00-13:00", tolerance_kwh=-1)
