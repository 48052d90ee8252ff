import csv
import json
from datetime import date
from itertools import permutations

import numpy as np
import pytest

from controller.domain.commitments import Direction
from controller.series.catalogue import series_of
from drivers.common.errors import InputError
from simulators.replay.comparison import Comparison
from simulators.replay.knowledge import perfect_forecasts
from simulators.replay.run import run_strategy
from simulators.studies import firoozi
from simulators.studies.base import Inputs
from simulators.studies.cli import study
from simulators.studies.firoozi_case import DAY, VISIT_HOURS, community, with_market
from simulators.studies.firoozi_windows import WINDOWS, day_offer, utilisation
from tests.kit import T0, battery, gridkeel, gridkeel_json, site

SMALL_SITE = """
[site]
id = "shed"
timezone = "UTC"
[prices]
buy = 0.2
sell = 0.2
[reserves.mfrr]
ramp_s = 0
activation_hours_per_day = 1
offer = { windows = [{ from = "12:00", to = "13:00" }], scenarios = 10 }
[devices.battery]
kind = "battery"
capacity_kwh = 10
charge_kw = 5
discharge_kw = 5
charge_efficiency = 1
discharge_efficiency = 1
wear_per_kwh = 0.05
end_soc = 0.5
[simulation.mfrr.down]
offer_kw = 9
called = 1
price = 0
capacity_price = 0.01
"""


@pytest.fixture
def case(tmp_path):
    return community(tmp_path, DAY, DAY, 1)


def test_the_dbu_column_is_the_papers(case):
    printed = [100, 83, 67, 50, 83, 67, 50, 33, 67, 50, 33, 17, 50, 33, 17]
    assert [round(100 * utilisation(case, window)) for window in WINDOWS] == printed


def test_dbu_counts_only_what_lies_in_each_batterys_band():
    two = site({"a": battery(soc_min=0.5), "b": battery(capacity_kwh=20, backup_soc=0.9)})
    assert utilisation(two, WINDOWS[0]) == pytest.approx(3 / (5 + 2))


def test_wear_is_the_papers(case):
    assert case.devices["battery"].wear_per_kwh == pytest.approx(0.01389, abs=5e-6)


def test_with_no_window_the_23_car_hours_give_the_papers_least_down_offer(case):
    assert sum(leave - arrive for arrive, leave in VISIT_HOURS) == 23
    offer = day_offer(case, WINDOWS[0]._replace(soc_min=0.5, soc_max=0.5), DAY)
    assert offer.kwh(Direction.DOWN) == pytest.approx(80.5)
    cars = [0] * 8 + [3, 3, 2, 1, 2, 1, 1, 1, 2, 4, 3] + [0] * 5
    assert offer.power_kw[Direction.DOWN][::4] == pytest.approx(3.5 * np.array(cars))


def test_a_narrower_window_never_offers_more(case):
    quick = case.with_offer(scenarios=40, step_kw=0.001)
    offered = {window: sum(map(day_offer(quick, window, DAY).kwh, Direction)) for window in WINDOWS}
    for wide, narrow in permutations(WINDOWS, 2):
        if wide.soc_min <= narrow.soc_min and narrow.soc_max <= wide.soc_max:
            assert offered[narrow] <= offered[wide], (narrow, wide)


@pytest.mark.parametrize(("day", "slots"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_the_days_on_which_the_clocks_change_are_offered_whole(tmp_path, day, slots):
    offer = day_offer(community(tmp_path, day, day, 1).with_offer(scenarios=5), WINDOWS[0], day)
    assert len(offer.power_kw[Direction.DOWN]) == slots
    assert offer.kwh(Direction.DOWN) > 80.5


def test_a_seed_always_generates_the_same_days_and_never_calls_both_ways(tmp_path):
    def generated(seed):
        made = with_market(community(tmp_path, DAY, DAY, seed), tmp_path, DAY, DAY, seed)
        market = made.simulation.mfrr
        up, down = (np.loadtxt(s.called.file, delimiter=",", skiprows=1, usecols=1) for s in (market.up, market.down))
        assert not (up * down).any()
        return [*series_of(made)["load"].truth(made).record().values, *up]

    assert generated(1) == generated(1) != generated(2)


def test_a_site_without_a_battery_is_refused():
    with pytest.raises(InputError, match="devices: has no battery"):
        firoozi.run(Inputs(site=site({})))


def compare_around_noon(own, first_day, last_day, strategies, on_progress):
    """The real loop, but from 11:00 to 14:00 and in this process: six whole days would take half a minute."""
    runs = {strategy: run_strategy(own, strategy, T0 - 3600, T0 + 7200) for strategy in strategies}
    return Comparison(own, first_day, last_day, perfect_forecasts(own).outlook(runs[strategies[0]].edges_s), runs, [])


def test_the_command_studies_a_users_site_on_its_own_market(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("simulators.studies.firoozi_costs.compare", compare_around_noon)
    (tmp_path / "site.toml").write_text(SMALL_SITE)
    files = {"html": tmp_path / "study.html", "csv": tmp_path / "study.csv"}
    study("firoozi-2020", tmp_path / "site.toml", "2026-03-03", as_json=True, **files)
    found = json.loads(capsys.readouterr().out)

    # From half full, the one hour is given to the larger swing, and to down where they are equal.
    swings = {w["case"]: (w["up_kwh"], w["down_kwh"]) for w in found["windows"]}
    assert (swings[1], swings[5], swings[12]) == ((0, 3), (3, 0), (0, 1))
    narrow, idle = found["cases"]["G3"], found["cases"]["no_reserve"]
    assert narrow["called_kwh"] == pytest.approx(1)
    assert narrow["delivered_kwh"] == pytest.approx(1, abs=0.05)
    assert narrow["capacity_income"] == pytest.approx(0.01)
    assert idle["called_kwh"] == idle["capacity_income"] == 0
    assert found["cases"]["firm_most"]["capacity_income"] > narrow["capacity_income"]
    assert not any("generated" in note for note in found["notes"])
    rows = list(csv.DictReader((tmp_path / "study.csv").read_text().splitlines()))
    assert len(rows) == 6 * 12
    assert [row["offered_down_kw"] for row in rows if row["case"] == "G3"][3:9] == ["0.0", *["1.0"] * 4, "0.0"]
    assert "Table IV" in (tmp_path / "study.html").read_text()


def test_with_no_name_or_an_unknown_one_the_studies_are_listed():
    assert {"firoozi-2020", "khajeh-2022"} <= {entry["name"] for entry in gridkeel_json("study")["studies"]}
    refused = gridkeel("study", "firoozi")
    assert refused.returncode == 2
    assert "firoozi-2020, khajeh-2022" in refused.stderr
