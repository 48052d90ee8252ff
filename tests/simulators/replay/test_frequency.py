from datetime import date

import pytest
from pytest import approx

from benchmarks.frequency_day import holding
from controller.site.model import load_site
from drivers.common.errors import InputError
from simulators.replay import report
from simulators.replay.auction import CapacityAuction
from simulators.replay.comparison import Comparison, compare
from simulators.replay.knowledge import perfect_forecasts
from simulators.replay.outcome import Strategy
from simulators.replay.run import run_strategy
from tests.kit import T0, battery, csv_text, shared, site

HOUR, DAY = 3600, date(2026, 3, 3)


def home(*awards, products=None, **simulation):
    tables = {"reserves": {"products": products or {}}, "simulation": {"awards": list(awards), **simulation}}
    return site({"b": battery(profile=None)}, buy=0.2, sell=0.2, **tables)


def replayed(home, start_s, end_s):
    run = run_strategy(home, Strategy.RESERVES, start_s, end_s)
    prices = perfect_forecasts(home).outlook(run.edges_s)
    return run, Comparison(home, DAY, DAY, prices, {Strategy.RESERVES: run}, run.notes)


def test_a_home_follows_two_real_hours_of_frequency_while_it_serves_its_load():
    shared("data/frequency/continental_2024-09-03.csv")
    start_s = 1725386400  # 20:00 local
    run = run_strategy(holding("efr"), Strategy.RESERVES, start_s, start_s + 2 * HOUR)
    assert [(half.awarded_kw, half.gap_s) for half in run.half_hours] == [(2.5, 0)] * 4
    assert min(half.spm for half in run.half_hours) >= 0.995
    assert 0.1 <= run.soc_range[0] < run.soc_range[1] <= 0.95
    assert run.grid_kwh.sum() < run.load_kwh["site"].sum() - 0.2


def test_a_fixed_award_is_cut_followed_and_paid_at_the_price_of_its_time():
    price = {"value": 0.02, "periods": [{"from": "12:15", "to": "12:30", "value": 0.06}]}
    asked = {"product": "fcr-d", "direction": "up", "power_kw": 99, "price": price}
    run, comparison = replayed(home(asked, frequency_hz=49.8), T0, T0 + 1800)
    (half,), result = run.half_hours, comparison.results()[Strategy.RESERVES]
    assert (half.product, half.factor, 5 <= half.awarded_kw < 9) == ("fcr-d-up", 1, True)
    assert (result.frequency_income, result.capacity_income) == approx((half.awarded_kw * 0.04 / 2, 0))
    assert result.net_cost == approx(result.energy_cost - result.stored_value - result.frequency_income, abs=1e-5)
    assert report.frequency_rows(comparison)[1][0] == "Gridkeel with reserves: fcr-d-up"
    assert "1 of 1 fcr-d awards were cut" in run.notes[0]


def test_a_meter_that_is_blind_for_one_minute_in_five_costs_income():
    asked = {"product": "fcr-n", "power_kw": 2, "price": 0.1}
    run, _ = replayed(home(asked, frequency_hz={"daily": [50, 50, 45, 50, 50] * 288}), T0, T0 + 900)
    assert (run.half_hours[0].spm, run.half_hours[0].income) == (approx(0.8, abs=0.01), approx(0.05 * 0.75))


def test_a_site_with_product_prices_has_its_own_offer_awarded():
    price = {"value": 0, "periods": [{"from": "23:00", "to": "00:00", "value": 0.05}]}
    run, _ = replayed(home(products={"fcr-n": {"capacity_price": price}}), T0 + 10 * HOUR, T0 + 11.5 * HOUR)
    # 5 kW hold 3.7 kW with 34 % on top.
    assert [(h.start_s - T0, h.awarded_kw, h.income) for h in run.half_hours] == [approx((11 * HOUR, 3.7, 0.0925))]


def test_every_day_of_the_period_is_awarded_once():
    midnight_s = T0 - 12 * HOUR
    auction = CapacityAuction(home(), midnight_s + 72 * HOUR)
    due = [(h, day) for h in range(72) for day in auction.days_due(midnight_s + h * HOUR)]
    hours = [(h, (day.start_s - midnight_s) / HOUR, (day.end_s - midnight_s) / HOUR) for h, day in due]
    assert hours == [(0, 0, 24), (11, 24, 48), (35, 48, 72)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"product": "ffr", "direction": "down"}, r"awards\[0\].direction: ffr has no direction down"),
        ({"product": "efr", "price": {"mqtt": True}}, r"awards\[0\].price: .* give a file"),
    ],
)
def test_a_bad_award_is_refused_before_the_run(keys, message):
    with pytest.raises(InputError, match=message):
        compare(home({"power_kw": 1, **keys}), DAY, DAY)


def test_an_award_of_an_unknown_product_is_refused_with_the_site_file(tmp_path):
    text = '[site]\nid = "a"\ntimezone = "UTC"\n[[simulation.awards]]\nproduct = "fcrn"\npower_kw = 1\n'
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=r'awards\[0\].product: .* did you mean "fcr-n"'):
        load_site(tmp_path / "site.toml")


def test_a_frequency_from_another_day_is_refused(tmp_path):
    (path := tmp_path / "hz.csv").write_text(csv_text([50.01] * 24, T0 + 240 * HOUR))
    with pytest.raises(InputError, match=r"simulation\.frequency_hz: has no values for 100 %"):
        compare(home({"product": "efr", "power_kw": 1}, frequency_hz={"file": str(path)}), DAY, DAY)
