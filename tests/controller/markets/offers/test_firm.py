"""Firm offers, against values worked out by hand."""

from datetime import date

import numpy as np
import pytest
from pytest import approx

from controller import api
from tests.kit import ac, battery, charger, gridkeel, gridkeel_json, hourly, pv, shared, site, tank

DAY = date(2026, 3, 3)
CELL = battery(end_soc=0.5, wear_per_kwh=0.01)


def offered(devices, day=DAY, hours=2, offer=None, mfrr=None, **keys):
    mfrr = {"activation_hours_per_day": hours, "offer": offer or {}, **(mfrr or {})}
    document = api.offer(site(devices, mfrr=mfrr, **keys), day)
    assert document["warnings"] == []
    return [np.array([slot[key] for slot in document["slots"]]) for key in ("up_kw", "down_kw", "baseline_kw")]


def test_store_is_shared_between_the_two_directions():
    up, down, _ = offered({"b": CELL})
    assert np.median(up) == np.median(down) == approx(5 / 2)


def test_lossy_store_offers_all_that_an_idle_baseline_allows():
    # Half full, it can give 5 × 0.8 kWh and take 5 / 0.8 kWh, less the losses of recovering what it gave.
    lossy = battery(charge_efficiency=0.8, discharge_efficiency=0.8, end_soc=0.5)
    up, down, _ = offered({"b": lossy}, offer={"step_kw": 0.001})
    assert (up + down).sum() / 4 >= 24 * (4 + 6.25 - 4 * (1 / 0.64 - 1)) / 2 - 0.1


def test_power_binds_where_calls_are_short():
    up, down, _ = offered({"b": battery(capacity_kwh=100)}, hours=1)
    assert (up + down) == approx(10)


@pytest.mark.parametrize(("confidence", "sigmas"), [(0.5, 0), (0.95, 1.645), (0.99, 2.326)])
def test_forecast_error_is_kept_back_each_way(confidence, sigmas):
    up, down, _ = offered(
        {"b": battery(capacity_kwh=100)}, offer={"confidence": confidence, "step_kw": 0.01}, load_kw=10
    )
    assert (up + down) == approx(10 - 2 * sigmas, abs=0.021)


def test_error_beyond_the_devices_leaves_nothing_to_offer():
    up, down, _ = offered({"b": CELL}, load_kw=100)
    assert not up.any() and not down.any()


def test_connection_limits_the_offer():
    up, down, baseline = offered({"b": battery(capacity_kwh=100)}, limits={"import_limit_kw": 3, "export_limit_kw": 1})
    assert (baseline + down).max() == approx(3, abs=0.1) and (baseline + down).max() <= 3 + 1e-6
    assert (baseline - up).min() == approx(-1, abs=0.1) and (baseline - up).min() >= -1 - 1e-6


def test_recovery_between_two_windows_lets_the_store_be_sold_twice():
    prices, full = {"up": {"capacity_price": 1}}, {"b": battery(initial={"soc": 1}, wear_per_kwh=0.01)}
    apart, together = ([{"from": "08:00", "to": "10:00"}, {"from": f"{h}:00", "to": f"{h + 2}:00"}] for h in (18, 10))
    assert offered(full, hours=4, offer={"windows": apart}, mfrr=prices)[0].sum() / 4 == approx(20)
    up, _, baseline = offered(full, hours=4, offer={"windows": together}, mfrr=prices)
    assert (up - baseline)[32:48].sum() / 4 == approx(10, abs=0.3)


def test_windows_blocks_and_bid_steps_are_kept():
    rules = {"windows": [{"from": "22:00", "to": "06:10", "days": ["mon"]}], "block_minutes": 240, "step_kw": 2}
    up, down, _ = offered({"b": CELL}, offer=rules)  # a Tuesday
    for power_kw in (up, down):
        assert power_kw.tolist() == [2] * 24 + [0] * 72
    assert not offered({"b": CELL}, offer={"min_kw": 11})[0].any()


def test_reserve_is_sold_only_where_it_pays_more_than_self_consumption():
    # Emptied by 15:00, the battery saves 1.0 a kWh. A kW of up for 3 hours keeps 2 kWh in it for good.
    devices = {"b": battery(initial={"soc": 1}, end_soc=0)}
    keys = {"buy": hourly([1.0] * 3, 0.1), "load_kw": 4, "limits": {"import_limit_kw": 4}}
    rules = {
        "windows": [{"from": "15:00", "to": "18:00"}],
        "load_error": 0,
        "activation_ratio": 0,
        "block_minutes": 180,
    }
    ups = [offered(devices, offer=rules, mfrr={"up": {"capacity_price": price}}, **keys)[0] for price in (0.65, 0.68)]
    assert [up.max() for up in ups] == [0, approx(5)]


def test_calls_that_would_not_pay_for_their_wear_are_not_offered():
    def down_kw(price):
        return offered({"b": CELL}, mfrr={"down": {"energy_price": price}})[1].mean()

    assert down_kw(0.019) == 0 < down_kw(0.03)


def test_sun_is_offered_down_but_never_held_back_to_be_offered_up():
    up, down, baseline = offered({"roof": pv(hourly([6], 0))}, sell=0.05)
    assert not up.any()
    assert (down[48:52], baseline[48:52], down.sum()) == (approx(6), approx(-6), approx(24))


def test_car_alone_is_never_asked_for_less_than_its_least_current():
    up, down, baseline = offered({"car": charger("00:00", "12:00", 60)}, hours=0.5)
    assert up.any() and down.any() and not (up + down)[48:].any()
    assert (baseline - up)[up > 0].min() >= 4.14 - 1e-6
    assert (baseline + down)[down > 0].min() >= 4.14 - 1e-6 and (baseline + down).max() <= 11.04 + 1e-6
    assert baseline[:48].sum() / 4 >= 60 - 1e-4


def test_car_that_rests_offers_whole_steps_down():
    _, down, baseline = offered({"car": charger("21:00", "14:00", 14)})
    assert not down[84:].any()  # the evening's car has yet to come
    assert down[:56].max() >= 4.2 and (baseline + down)[down > 0].min() >= 4.14 - 1e-6


def test_heat_pump_with_nothing_to_trim_it_offers_nothing():
    up, down, _ = offered({"ac": ac()})
    assert not (up + down).any()


def test_least_bid_goes_to_one_direction_rather_than_to_neither():
    up, down, _ = offered({"b": CELL}, offer={"min_kw": 3})
    assert np.median(up + down) >= 3


def test_car_with_no_time_to_spare_offers_no_up():
    assert not offered({"car": charger("00:00", "04:00", 44.16)})[0].any()


def test_devices_that_are_left_out_or_not_metered_offer_nothing():
    devices, alone = {"b": CELL, "t": tank(draw_kw=1, initial={"temperature_c": 50})}, offered({"b": CELL})[1].mean()
    assert offered(devices)[1].mean() > alone + 1
    assert offered(devices, offer={"without": ["t"], "load_error": 0})[1].mean() == approx(alone, abs=0.1)
    assert offered(devices, mfrr={"metered": ["b"]}, load_kw=100)[1].mean() == approx(alone, abs=0.1)


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_days_on_which_the_clocks_change_are_offered_whole(day, slots):
    up, *_ = offered({"b": CELL}, day, limits={"timezone": "Europe/Berlin"})
    assert len(up) == slots and up.min() > 0


def test_site_with_nothing_to_steer_offers_nothing():
    up, down, baseline = offered({}, load_kw=2)
    assert not (up + down).any() and baseline == approx(2)


def test_large_community_is_offered_in_parts_within_its_connection():
    members = {f"m{n}": {"load_kw": 1} for n in range(61)}
    devices = {f"b{n}": battery(member=f"m{n}", capacity_kwh=100) for n in range(61)}
    rules = {"windows": [{"from": "12:00", "to": "13:00"}], "load_error": 0}
    up, down, baseline = offered(devices, offer=rules, members=members, limits={"import_limit_kw": 200})
    assert (baseline + down).max() <= 200 + 1e-3
    assert (up + down)[48:52] == approx(200 - 61 + 305, rel=0.05)


def test_command_prints_the_day_and_writes_bids(tmp_path):
    home = shared("sites/home.toml")
    document = gridkeel_json("offer", home, "--day", "2026-03-03", "--cim", tmp_path / "bids.xml")
    assert len(document["slots"]) == 96 and document["slots"][0]["start"] == "2026-03-02T22:00:00Z"
    assert document["method"] == "firm" and min(slot["up_kw"] for slot in document["slots"]) > 2
    assert sum(path.read_text().count("</Bid_TimeSeries>") for path in tmp_path.glob("bids*.xml")) == 2 * 96
    assert "--day" in gridkeel("offer", home, "--day", "soon").stderr
