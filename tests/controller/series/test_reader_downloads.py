"""Real downloads, against check values that were worked out apart from this reader."""

import numpy as np
import pytest

from controller.domain.clock import to_text
from controller.series.reader import read_series
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from tests.kit import shared

MFRR = "exports/entsoe_mfrr_reserves_2025-06-16.xml"
OVERLAP = "exports/entsoe_DE_60M_15M_overlap.xml"
AUSGRID = "households/ausgrid_customer12_2011-2012.csv"
CHECKS = [
    ("exports/fingrid_portal_solar_forecast.csv", {}, None, 10940, 1125477.7),
    ("exports/entsoe_BE_60M.xml", {}, "EUR/MWh", 24, 1691.96),
    ("exports/entsoe_fcr_reserves_2025-03-30.xml", {}, "EUR/MW", 23, 86.9),
    ("exports/energinet_Elspotprices.csv", {"column": "SpotPriceEUR"}, "EUR/MWh", 1681, 129288.58),
    ("exports/datahub_consumption-test.csv", {}, "kWh", 26204, 9057.93),
    ("exports/datahub_consumption.csv", {}, "kWh", 6909, 6566.01),
    ("exports/datahub_consumption-with-null.csv", {}, "kWh", 624 - 9, 654.72),
    ("exports/enedis_load_curve.csv", {}, "W", 16848, 11660934),
    ("exports/home_assistant_history.csv", {}, "kWh", 14516 - 1, 8913.052 - 5051.0298),
    ("markets/FI_2018/entsoe_day_ahead_FI_2018.csv", {}, "EUR/MWh", 8760, 409947.37),
    ("markets/DK2_2021/realtimeDK2_2021.csv", {"column": "RegulatingPowerUp"}, None, 8759, 105988.8),
    ("households/lemlab/pv_1_pu.csv", {}, None, 4316, 492.26),
    (AUSGRID, {"column": "GC", "timezone": "Etc/GMT-10"}, None, 17568, 11876.738),
    ("ev_heat/fmi_temperature_2018.csv", {}, "°C", 8761 - 2, 64579.9),
    ("ev_heat/ochre_uef_medium_draw.csv", {"column": "Water Heating", "timezone": "UTC"}, "L/min", 2880, 416.395),
    ("ev_heat/DHW_1HH_40LpP_DHW.txt", {"start": "2021-01-01T00:00Z", "step_minutes": 60}, None, 8760, 29200),
]


def download(name, **options):
    return read_series(shared(f"data/{name}"), ReadOptions(**options), None)


@pytest.mark.parametrize(("name", "options", "unit", "count", "total"), CHECKS, ids=[check[0] for check in CHECKS])
def test_a_download_gives_its_check_value(name, options, unit, count, total):
    recording = download(name, **options)
    known = recording.steps.values[~np.isnan(recording.steps.values)]
    assert (recording.unit, len(known), known.sum()) == (unit, count, pytest.approx(total, abs=0.005))


def test_a_load_curve_stamped_at_the_end_starts_at_midnight():
    edges_s = download("exports/enedis_load_curve.csv").steps.edges_s
    assert (to_text(edges_s[0]), set(np.diff(edges_s))) == ("2023-08-08T22:00:00+00:00", {1800})


def test_two_auctions_hold_the_written_points_and_the_three_that_a03_omits():
    hours, quarters = download(OVERLAP).steps.values, download(OVERLAP, where={"sequence": "2"}).steps.values
    assert (len(hours), len(quarters)) == (48, 192)
    written = np.concatenate([np.delete(hours, 14), np.delete(quarters, [22, 96 + 5])])
    assert (len(written), written.sum()) == (237, pytest.approx(17093.29))


def test_up_and_down_prices_are_two_series():
    with pytest.raises(InputError, match="direction=up"):
        download(MFRR)
    up, down = (download(MFRR, where={"direction": direction}).steps.values for direction in ("up", "down"))
    assert (len(up), len(down), up.sum() + down.sum()) == (96, 96, pytest.approx(113.28))


def test_a_file_with_mixed_separators_is_refused():
    with pytest.raises(InputError, match="line 2: is malformed"):
        download("exports/elia_imbalance_2022-04-03.csv", column="POS", timezone="Europe/Brussels")


def test_files_in_different_zones_join_on_the_same_hours():
    files = ("entsoe_day_ahead_FI_2018", "fingrid_up_regulation")
    spot, up = (download(f"markets/FI_2018/{name}.csv").steps for name in files)
    spread = up.values - spot.mean(up.edges_s)
    assert (np.sum(spread > 1e-6), np.sum(spread < -1e-6)) == (2421, 0)


def test_a_day_of_frequency_has_every_second_once():
    steps = download("frequency/continental_2024-09-03.csv", column="frequency", timezone="Europe/Berlin").steps
    assert (len(steps.values), steps.values.mean()) == (86400, pytest.approx(49.9994, abs=1e-4))
