from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx

from controller.series.forecasts import Forecasts
from controller.series.model import Steps
from controller.series.outlook import slot_edges
from tests.kit import T0, site

NAN = float("nan")


def test_mean_weighs_by_time_and_leaves_unknown_time_out():
    steps = Steps(np.array([0.0, 10, 20, 30, 40]), np.array([1.0, 3, NAN, 0]))
    means = steps.mean(np.array([-10.0, 0, 5, 20, 30, 35, 60, 70]))
    assert means == approx([NAN, 1, 7 / 3, NAN, 0, 0, NAN], nan_ok=True)


@pytest.mark.parametrize(
    ("midnight", "hours"),
    [
        (datetime(2026, 10, 24, 22, tzinfo=UTC), [0, 1, 2, 2, 3]),
        (datetime(2026, 3, 28, 23, tzinfo=UTC), [0, 1, 3, 4, 5]),
    ],
)
def test_daily_shape_follows_the_local_clock_when_it_changes(midnight, hours):
    berlin = site({}, buy={"daily": list(range(24)), "timezone": "Europe/Berlin"})
    assert Forecasts(berlin).outlook(slot_edges(midnight.timestamp(), 20))["buy"] == approx(np.repeat(hours, 4))


def test_file_is_converted_before_add_and_its_energy_is_conserved(tmp_path):
    (path := tmp_path / "s.csv").write_text("time,price,load\n2026-03-03T12:00Z,50,500\n2026-03-03T12:30Z,-20,0\n")
    buy = {"file": str(path), "column": "price", "unit": "EUR/MWh", "add": 0.07}
    load = {"file": str(path), "column": "load", "unit": "Wh"}
    outlook = Forecasts(site({}, buy=buy, load_kw=load)).outlook(slot_edges(T0, 4))
    assert outlook["buy"] == approx([0.12, 0.12, 0.05, 0.05])
    assert outlook["load"] == approx([1, 1, 0, 0])
    assert not outlook.guessed


def test_gap_takes_the_day_before_and_is_flagged(tmp_path):
    (path := tmp_path / "s.csv").write_text("2026-03-02T12:00Z,1\n2026-03-02T12:15Z,5\n")
    outlook = Forecasts(site({}, buy={"file": str(path)})).outlook(slot_edges(T0, 3))
    assert outlook["buy"] == approx([1, 5, 3])
    assert outlook.guessed["buy"].all()
