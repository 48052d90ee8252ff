import csv
import random
from datetime import date

import numpy as np
import pytest
from pytest import approx

from controller.assets.catalogue import ASSET_KINDS
from controller.site.devices import DEVICE_KINDS, PvSpec
from controller.site.thermal import WaterHeaterSpec
from drivers.common.errors import InputError
from simulators.physics.world import PHYSICS
from simulators.replay import report
from simulators.replay.comparison import Comparison, compare
from simulators.replay.knowledge import RecordingFeed, perfect_forecasts
from simulators.replay.outcome import Strategy
from simulators.replay.run import run_strategy
from tests.kit import T0, ac, battery, charger, csv_text, gridkeel, gridkeel_json, pv, site, tank

MIDNIGHT, HOUR = T0 - 12 * 3600, 3600
DAY = date(2026, 3, 3)


def recorded(path, values, from_s=MIDNIGHT):
    path.write_text(csv_text(values, from_s))
    return {"file": str(path)}


def whole_home(folder, changed_from_h):
    """Every recording differs from a second, seeded one from the given hour on. Prices do from the next midnight."""
    folder.mkdir()

    def series(name, low, high, from_h=changed_from_h):
        same, other = random.Random(name), random.Random(f"{name} changed")
        values = [(same if hour < from_h else other).uniform(low, high) for hour in range(-72, 72)]
        return recorded(folder / f"{name}.csv", values, MIDNIGHT - 72 * HOUR)

    leave = "20:00" if changed_from_h < 24 else "15:00"
    (folder / "cars.csv").write_text(
        f"arrive,leave,kWh\n2026-03-03T06:00Z,2026-03-03T{leave}Z,9\n2026-03-04T06:00Z,2026-03-04T08:00Z,9\n"
    )
    devices = {
        "b": battery(),
        "roof": pv(series("pv", 0, 3)),
        "t": tank(litres=200, draw_kw=series("draw", 0, 0.5)),
        "ac": ac(),
        "car": charger("06:00", "18:00", 9.0),
    }
    return site(
        devices,
        buy=series("buy", 0.1, 0.4, 24 if changed_from_h < 24 else 999),
        load_kw=series("load", 0.2, 2),
        outdoor_c=series("outdoor", 0, 10),
        simulation={"devices": {"car": {"sessions": {"file": str(folder / "cars.csv")}}}},
    )


def test_changing_the_future_changes_no_earlier_decision(tmp_path):
    homes = whole_home(tmp_path / "same", 999), whole_home(tmp_path / "changed", 13)

    def powers(strategy):
        runs = (run_strategy(home, strategy, MIDNIGHT, MIDNIGHT + 16 * HOUR) for home in homes)
        return [np.array(list(run.device_kwh.values())) for run in runs]

    same, changed = powers(Strategy.GRIDKEEL)
    assert same[:, :52] == approx(changed[:, :52], abs=1e-9)
    assert same[:, 52:] != approx(changed[:, 52:], abs=0.01)
    same, changed = powers(Strategy.FORESIGHT)  # which shows that this test can see a leak
    assert same[:, :52] != approx(changed[:, :52], abs=0.01)


def test_strategies_cost_what_is_worked_out_by_hand(tmp_path):
    # 1 kW all day. Power costs 0.1 until 06:00 and 0.3 until midnight.
    # PV gives 3 kW from 12:00 to 13:00, and sells for nothing.
    devices = {
        "b": battery(soc_max=0.9, soc_min=0.1, end_soc=0.1, initial={"soc": 0.1}),
        "roof": pv({"daily": [0] * 12 + [3] + [0] * 11}),
    }
    home = site(devices, buy=recorded(tmp_path / "buy.csv", [0.1] * 6 + [0.3] * 18 + [0.2] * 48), load_kw=1)
    results = compare(home, DAY, DAY).results()
    standby = 24 * 0.005 * 0.3  # the simulated battery loses 0.1 % of its rated power
    idle = 6 * 0.1 + 17 * 0.3
    assert results[Strategy.NONE].net_cost == approx(idle, abs=0.01)
    assert results[Strategy.RULES].saving == approx(2 * 0.3 - standby, abs=0.04)
    for strategy in (Strategy.GRIDKEEL, Strategy.FORESIGHT):
        assert results[strategy].saving == approx(2 * 0.3 + 8 * (0.3 - 0.1) - standby, abs=0.04)
    assert max(result.largest_imbalance_kwh for result in results.values()) < 1e-9


def test_reserves_earn_capacity_and_delivered_energy_within_the_daily_hours(tmp_path):
    called = recorded(tmp_path / "called.csv", [0] * 34 + [50] * 3 + [0] * 11)
    up = {"offer_kw": 2, "called": called, "price": 0.25, "capacity_price": {"value": 10, "unit": "EUR/MW"}}
    market = {"mfrr": {"up": up, "spot": 0.05}}
    home = site(
        {"b": battery(end_soc=0.5)}, load_kw=1, simulation=market, mfrr={"activation_hours_per_day": 1, "ramp_s": 600}
    )
    (result,) = compare(home, DAY, date(2026, 3, 4), [Strategy.RESERVES]).results().values()
    assert (result.orders, result.orders_passed, result.called_kwh) == (4, 4, 2)
    assert result.capacity_income == approx(24 * 2 * 0.01)
    assert result.energy_income == approx(2 * (0.25 - 0.05), rel=0.02)


def test_days_that_a_recording_lacks_are_refused_with_its_span(tmp_path):
    home = site({}, load_kw=recorded(tmp_path / "load.csv", [1] * 47))
    with pytest.raises(InputError, match=r"forecast\.load_kw: .* runs from 2026-03-03 to 2026-03-04"):
        compare(home, date(2026, 4, 1), date(2026, 4, 2))


def test_command_writes_its_table_page_and_csv_for_a_day_of_100_quarters(tmp_path):
    (path := tmp_path / "site.toml").write_text(
        '[site]\nid = "x"\ntimezone = "Europe/Berlin"\n[prices]\nbuy = 0.2\n[forecast]\nload_kw = 1\n'
    )
    days = ["--from", "2026-10-25", "--to", "2026-10-25", "--strategy", "none", "--strategy", "gridkeel"]
    assert gridkeel_json("replay", path, *days)["strategies"]["gridkeel"]["net_cost"] == approx(25 * 0.2)
    result = gridkeel("replay", path, *days, "--html", tmp_path / "r.html", "--csv", tmp_path / "r.csv")
    assert "No control" in result.stdout
    assert "Plotly.newPlot" in (tmp_path / "r.html").read_text()
    starts = [row["start"] for row in csv.DictReader((tmp_path / "r.csv").open()) if row["strategy"] == "none"]
    assert len(set(starts)) == 100
    refused = gridkeel("replay", path, "--from", "2026-10-25", "--to", "yesterday")
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)


def test_site_that_lists_no_meter_is_metered_all_the_same(tmp_path):
    home = site({"b": battery(initial={"soc": 1})}, load_kw=recorded(tmp_path / "load.csv", [1] * 24))
    home = home.model_copy(update={"devices": {"b": home.devices["b"]}})
    assert run_strategy(home, Strategy.RULES, MIDNIGHT, MIDNIGHT + 8 * HOUR).grid_kwh.sum() == approx(0, abs=0.1)


def test_controller_learns_from_its_history_and_never_from_the_recording_under_another_name(tmp_path):
    real = recorded(tmp_path / "load.csv", [5] * 24)
    history = {"history": recorded(tmp_path / "past.csv", [1] * 240, MIDNIGHT - 240 * HOUR)["file"]}
    for told, expected_kw in ((history, 1), ({"file": f"{tmp_path}/../{tmp_path.name}/load.csv"}, 0)):
        forecasts = RecordingFeed(site({}, load_kw=told, simulation={"load_kw": real}), MIDNIGHT).engine.forecasts
        assert forecasts.outlook(MIDNIGHT + HOUR * np.arange(5.0))["load"] == approx([expected_kw] * 4, abs=0.05)


def test_a_kind_that_is_added_later_is_replayed_and_reported_as_itself(tmp_path, monkeypatch):
    class TurbineSpec(PvSpec):  # it has neither an SOC nor a temperature
        label = "Turbines"

    class BufferSpec(WaterHeaterSpec):  # it reports an SOC, but is planned by its temperature
        label = "Buffers"

        @property
        def reported(self):
            return "soc", "temperature_c"

    home = site({"wind": pv(1), "buffer": tank()}, load_kw=1)
    for name, spec in (("wind", TurbineSpec), ("buffer", BufferSpec)):
        for table in (ASSET_KINDS, PHYSICS):
            monkeypatch.setitem(table, name, table[home.devices[name].kind])
        monkeypatch.setitem(DEVICE_KINDS, name, spec)
        home.devices[name] = spec.model_construct(**dict(home.devices[name], kind=name))
    strategies = Strategy.NONE, Strategy.GRIDKEEL, Strategy.HINDSIGHT
    runs = {key: run_strategy(home, key, T0, T0 + 1800) for key in strategies}
    comparison = Comparison(home, DAY, DAY, perfect_forecasts(home).outlook(runs[Strategy.NONE].edges_s), runs, [])
    report.write_csv(comparison, tmp_path / "r.csv")
    report.write_html(comparison, tmp_path / "r.html")

    head = (tmp_path / "r.csv").read_text().splitlines()[0].split(",")
    assert {column for column in head if "." in column} == {"wind.power_kw", "buffer.power_kw", "buffer.temperature_c"}
    page = (tmp_path / "r.html").read_text()
    assert (page.count('"name":"Turbines"'), page.count('"name":"Buffers"')) == (1, 2)
