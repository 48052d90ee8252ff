"""Tariffs, new data over old, what stands in for missing data, and downloads."""

from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from controller import api
from controller.series import download
from controller.series.forecasts import Forecasts, Received
from controller.series.model import Steps
from controller.series.outlook import slot_edges
from drivers.common.errors import InputError
from simulators.closed_loop import ClosedLoop
from tests.kit import NOON, T0, battery, csv_text, hourly, pv, site, tank


def hours(*values, from_s=T0):
    return Steps(from_s + 3600.0 * np.arange(len(values) + 1), np.array(values, dtype=float))


def each_hour(forecasts, count, name="buy", from_s=T0):
    return forecasts.outlook(from_s + 3600.0 * np.arange(count + 1))[name]


def test_tariff_follows_the_time_of_day_and_the_weekday():
    periods = [
        {"from": "07:00", "to": "22:00", "days": ["mon", "tue", "wed", "thu", "fri"], "value": 0.3},
        {"from": "23:30", "to": "01:00", "days": ["sun"], "value": 0.0},
    ]
    forecasts = Forecasts(site({}, buy={"value": 0.1, "periods": periods, "timezone": "Europe/Helsinki"}))
    friday_s = datetime(2026, 3, 6, 19, tzinfo=UTC).timestamp()  # 21:00 in Helsinki
    prices = each_hour(forecasts, 60, from_s=friday_s)
    assert prices == approx([0.3] + [0.1] * 49 + [0.05, 0.0] + [0.1] * 6 + [0.3] * 2)


def test_grid_fee_by_time_of_day_is_added_to_a_spot_file(tmp_path):
    (path := tmp_path / "spot.csv").write_text(csv_text([50, 60]))
    fee = {"value": 0.02, "periods": [{"from": "13:00", "to": "14:00", "value": 0.1}]}
    assert each_hour(Forecasts(site({}, buy={"file": str(path), "unit": "EUR/MWh", "add": fee})), 2) == approx(
        [0.07, 0.16]
    )


def test_new_data_replaces_its_own_hours_and_erases_no_others():
    forecasts = Forecasts(site({}, buy={"mqtt": True}))
    forecasts.feeds["buy"].receive(hours(1, 2, 3), T0)
    forecasts.feeds["buy"].receive(hours(7, np.nan, 9, from_s=T0 + 3600), T0)
    assert each_hour(forecasts, 4) == approx([1, 7, 3, 9])


def test_received_values_win_over_a_number_only_where_they_reach():
    forecasts = Forecasts(site({}, buy=0.2))
    forecasts.feeds["buy"].receive(hours(0.0, -0.1), T0)
    assert each_hour(forecasts, 3) == approx([0.0, -0.1, 0.2])


@pytest.mark.parametrize(
    ("spec", "received", "price", "named"),
    [
        ({"fallback": 0.5}, [0.1, 0.3], 0.5, "the fallback of 0.5"),
        ({}, [0.1, 0.3], 0.1, "earlier days"),
        ({}, [], 0.2, "a flat 0.2"),
    ],
)
def test_prices_that_run_out_use_a_stated_fallback_and_say_so(spec, received, price, named):
    forecasts = Forecasts(site({}, buy={"mqtt": True, **spec}))
    if received:
        forecasts.feeds["buy"].receive(hours(*received, from_s=T0 - 86400), T0)
    outlook = forecasts.outlook(slot_edges(T0, 4))
    assert outlook["buy"] == approx([price] * 4)
    assert outlook.warnings() == [f"buy: no values for 1 h from 2026-03-03T12:00:00+00:00; using {named}"]


def test_plan_learns_the_load_from_a_history_and_not_from_its_future(tmp_path):
    day = [0.5] * 6 + [2.0] * 2 + [0.5] * 16
    (path := tmp_path / "past.csv").write_text(csv_text(day * 21 + [9.0] * 48, T0 - 21 * 86400))
    document = api.plan(site({}, load_kw={"history": str(path)}), NOON)
    assert [slot["grid_kw"] for slot in document["slots"][2::4]] == approx(day, abs=0.3)
    assert not document["warnings"]


def test_load_sun_and_hot_water_are_learned_from_the_devices():
    real = {
        "load_kw": hourly([2.0] * 4, 0.5),
        "devices": {"roof": {"output_kw": hourly([3.0] * 4, 0)}, "t": {"draw_kw": hourly([1.0] * 4, 0)}},
    }
    devices = {"roof": pv(None), "t": tank(litres=200, target_c=45, loss_w_per_k=2), "b": battery()}
    blind = site(devices, load_kw=None, sell=0.05, simulation=real, reserves={})
    loop = ClosedLoop(blind.model_copy(update={"control": blind.control.model_copy(update={"period_s": 60.0})}), T0)
    assert loop.engine.plan.grid_kw[0] != approx(0.5, abs=0.01)  # the first plan already knows the present
    loop.run_until(T0 + 3 * 86400 - 6 * 3600)
    for name, busy_kw, quiet_kw in (("load", 2.0, 0.5), ("roof", 3.0, 0.0), ("t", 1.0, 0.0)):
        forecast = each_hour(loop.engine.forecasts, 18, name, loop.now_s)
        assert forecast[7:9] == approx([busy_kw] * 2, rel=0.35), name
        assert forecast[14:] == approx([quiet_kw] * 4, abs=0.25), name


def at_url(web, path):
    return site({}, buy={"url": f"http://127.0.0.1:{web.server_port}{path}"})


def test_plan_fetches_a_url_with_its_days_filled_in(web):
    document = api.plan(at_url(web, "/spot?from={today}&to={tomorrow}"), NOON, hours=2)
    assert [slot["buy_per_kwh"] for slot in document["slots"][::4]] == [0.1, 0.3]
    assert web.paths == ["/spot?from=2026-03-03&to=2026-03-04"]


@pytest.mark.parametrize(
    ("path", "fault"), [("/down", "503"), ("/cut", "cut short"), ("/slow", "timed out"), ("/page", "127.0.0.1")]
)
def test_failed_download_says_why_and_keeps_the_token_to_itself(web, monkeypatch, path, fault):
    monkeypatch.setattr(download, "TIMEOUT_S", 0.5)
    source = Forecasts(at_url(web, f"{path}?token=s3cret")).feeds["buy"].source
    with pytest.raises(InputError, match=fault) as caught:
        download.download(source, T0)
    assert "s3cret" not in str(caught.value)


def test_saved_copy_is_dropped_once_the_site_file_says_otherwise():
    before, same, edited = (Forecasts(site({}, buy=buy)) for buy in (0.2, 0.2, 0.25))
    saved = {"buy": Received(T0, before.feeds["buy"].source.fingerprint, hours(9.0))}
    for forecasts, price in ((same, 9.0), (edited, 0.25)):
        forecasts.restore(saved, [])
        assert each_hour(forecasts, 1) == approx([price])
