"""Replays of a recorded market that calls for as long as a bid's price clears."""

import csv
import random
from datetime import date

import numpy as np
import pytest
from pytest import approx

from controller.domain.commitments import Direction
from drivers.common.errors import InputError
from simulators.replay import report
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy
from simulators.replay.recording import MarketRecording
from simulators.replay.run import run_strategy
from tests.kit import T0, battery, charger, csv_text, site

MIDNIGHT, HOUR = T0 - 12 * 3600, 3600
DAY = date(2026, 3, 3)
UP, DOWN = Direction
CELL = battery(soc_min=0.1, soc_max=0.9, wear_per_kwh=0.01)


def recorded(path, values, from_s=MIDNIGHT):
    path.write_text(csv_text(values, from_s))
    return {"file": str(path)}


def trading(market, devices=None, mfrr=None, **keys):
    keys = {"buy": 0.17, "sell": 0.1} | keys
    mfrr = {"ramp_s": 600, **(mfrr or {})}
    return site(devices or {"b": CELL}, mfrr=mfrr, simulation={"mfrr": {"spot": 0.1, **market}}, **keys)


def run(home, hours, strategy=Strategy.RESERVES):
    return run_strategy(home, strategy, MIDNIGHT, MIDNIGHT + hours * HOUR)


def test_market_that_never_stops_calling_is_delivered_far_beyond_the_days_hours():
    own = run(trading({"up": {"called": 100, "price": 2.0, "capacity_price": 0.05}}), 10).mfrr[UP]
    assert (own.awarded_kw[4:] > 3).all() and np.count_nonzero(own.called_kw) == 36
    assert own.passed[4:].all() and not own.is_withdrawn.any()


@pytest.mark.parametrize("prices", [[0.12] * 18 + [0.45] * 3 + [0.12] * 3, ([0.1] * 3 + [0.5] * 3) * 4])
def test_bids_that_are_never_called_leave_the_battery_to_its_own_work(prices):
    quiet = {"called": 0, "price": 0.1}
    home = trading({"up": quiet, "down": quiet}, buy={"daily": prices, "add": 0.02}, sell={"daily": prices})
    out, bidding = compare(home, DAY, DAY, [Strategy.GRIDKEEL, Strategy.RESERVES]).results().values()
    assert bidding.bid_up_kw > 1 and bidding.net_cost == approx(out.net_cost, rel=0.05)


def test_calls_in_a_row_are_delivered_on_the_rectangle_that_they_inherit():
    market = {"up": {"called": 100, "price": 2.0, "capacity_price": 0.05}, "down": {"called": 0, "price": 0.1}}
    home = trading(market, mfrr={"baseline": "rectangle"}, load_kw=1)
    own = run(home, 6).mfrr[UP]
    assert np.count_nonzero(own.called_kw) == np.count_nonzero(own.passed) > 4


def test_capped_market_takes_every_bid_and_stops_at_the_days_hours():
    market = {"calls": "capped", "up": {"called": 100, "price": 0.1, "capacity_price": 0.05}}
    own = run(trading(market), 6).mfrr[UP]
    assert np.flatnonzero(own.called_kw).tolist() == np.flatnonzero(own.passed).tolist() == list(range(4, 12))


def test_bid_is_called_exactly_where_the_zone_was_activated_and_its_price_clears(tmp_path):
    flows, premiums = [0, 1, -1] * 8, [0.3, 0.01, 0.03, 0.3] * 6
    market = {
        direction.value: {
            "called": recorded(tmp_path / f"{direction}-called.csv", [50 * (flow == direction.sign) for flow in flows]),
            "price": recorded(
                tmp_path / f"{direction}-price.csv", [0.1 - direction.sign * premium for premium in premiums]
            ),
        }
        for direction in Direction
    }
    comparison = compare(trading(market), DAY, DAY, [Strategy.RESERVES])
    report.write_csv(comparison, tmp_path / "r.csv")
    outcomes = set()
    for number, row in enumerate(csv.DictReader((tmp_path / "r.csv").open())):
        for direction in Direction:
            bid_kw, price = float(row[f"bid_{direction.value}_kw"]), row[f"bid_{direction.value}_price_per_mwh"]
            is_activated = flows[number // 4] == direction.sign
            clears = bool(price) and direction.sign * (100 - float(price)) <= 1000 * premiums[number // 4]
            assert float(row[f"called_{direction.value}_kw"]) == bid_kw * is_activated * clears
            outcomes.add((direction, is_activated, clears, bid_kw > 0))
    assert outcomes >= {(direction, True, clears, True) for direction in Direction for clears in (True, False)}
    result = comparison.results()[Strategy.RESERVES]
    assert (result.offered_up_kw, result.quarters_passed) == (0, result.quarters_called)


def test_capacity_wins_only_where_the_recorded_price_reaches_its_own(tmp_path):
    today = [0.05, 0.05, 0.0001, 0, 0.02, 0.05]
    prices = recorded(tmp_path / "capacity.csv", [0.05] * 24 + today, MIDNIGHT - 24 * HOUR)
    result = run(trading({"up": {"called": 0, "price": 0.1, "capacity_price": prices}}), 6)
    awarded_kw = result.awarded_kw[UP][::4]
    assert (awarded_kw > 0).tolist() == [False, True, False, False, True, True]
    assert result.capacity_income.sum() == approx(awarded_kw @ [0, 0.05, 0, 0, 0.02, 0.05])


def test_withdrawal_from_an_award_is_counted_and_fined():
    # Nothing can be bought back, so the calls empty the store.
    home = trading({"up": {"called": 100, "price": 2.0, "capacity_price": 0.05}}, limits={"import_limit_kw": 0})
    comparison = compare(home, DAY, DAY, [Strategy.RESERVES])
    own, result = comparison.runs[Strategy.RESERVES].mfrr[UP], comparison.results()[Strategy.RESERVES]
    assert result.quarters_withdrawn == np.count_nonzero(own.bid_kw < own.awarded_kw) > 50
    assert result.penalties == approx(2 * 0.05 * (own.awarded_kw - own.bid_kw).clip(0).sum() / 4)
    assert result.quarters_passed == result.quarters_called > 0


def test_no_bid_knows_the_market_after_its_gate(tmp_path):
    def home(name, from_h):
        def series(key, low, high, changes_h=from_h):
            same, other = random.Random(key), random.Random(f"{key} changed")
            values = [max((same if h < changes_h else other).uniform(low, high), 0) for h in range(-72, 72)]
            return recorded(tmp_path / f"{name}-{key}.csv", values, MIDNIGHT - 72 * HOUR)

        spot, market = series("spot", 0.05, 0.2, max(from_h, 24)), {}
        for direction, prices in (("up", (0.1, 0.9)), ("down", (0, 0.1))):
            market[direction] = {"called": series(direction, -50, 50), "price": series(f"{direction}-price", *prices)}
            market[direction]["capacity_price"] = series(f"{direction}-capacity", 0, 0.05, max(from_h, 24))
        # The owner has named the recordings as what to expect.
        expected = {"up": {"energy_price": market["up"]["price"]}, "reference_price": spot}
        return trading(market | {"spot": spot}, mfrr=expected, buy=spot | {"add": 0.07}, sell=spot)

    def bids(home):
        result = run(home, 12)
        return np.nan_to_num([row for own in result.mfrr.values() for row in (own.bid_kw, own.bid_price)])

    homes = home("same", 999), home("changed", 9)
    same, changed = map(bids, homes)
    assert same[:, :39] == approx(changed[:, :39], abs=1e-9)  # the first changed order comes at 08:52:30
    assert same[:, 39:] != approx(changed[:, 39:], abs=0.01)
    same, changed = (run(home, 12, Strategy.HINDSIGHT).device_kwh["b"] for home in homes)
    assert same[:36] != approx(changed[:36], abs=0.01)  # which shows that the change matters to one who knows


def test_hindsight_earns_what_is_worked_out_by_hand_and_bounds_the_bids(tmp_path):
    called = recorded(tmp_path / "called.csv", [0] * 10 + [80] + [0] * 13)
    home = trading({"up": {"called": called, "price": 1.1}})
    results = compare(home, DAY, DAY, [Strategy.RULES, Strategy.RESERVES, Strategy.HINDSIGHT]).results()
    # It stops a charge of 5 kW and gives 5 kW: 10 kWh at 1.0. The 5 kWh that it gives fetch 0.1, are worn, and are
    # worth 0.17 at the end.
    assert results[Strategy.HINDSIGHT].net_cost == approx(-10 - 5 * (0.1 - 0.01 - 0.17) + 0.01, abs=1e-3)
    assert results[Strategy.HINDSIGHT].share_of_bound == 1
    assert 0.3 < results[Strategy.RESERVES].share_of_bound < 0.5


def test_hindsight_holds_only_the_capacity_that_lasts_for_the_hours():
    home = trading({"up": {"called": 0, "price": 0.1, "capacity_price": 0.05}}, mfrr={"activation_hours_per_day": 4})
    assert np.median(run(home, 24, Strategy.HINDSIGHT).awarded_kw[UP]) == approx(8 / 4)


def notes(tmp_path, called=None, price=None, **market):
    side = {"called": recorded(tmp_path / "called.csv", called or [5] * 24)}
    side["price"] = recorded(tmp_path / "price.csv", price or [0.2] * 24)
    home = trading({"up": side, **market})
    recording, edges_s = MarketRecording(home, home.simulation.mfrr), MIDNIGHT + 900 * np.arange(97.0)
    return " ".join(recording.notes(edges_s)), recording, edges_s


def test_whole_market_file_has_no_notes_also_where_quiet_hours_are_blank(tmp_path):
    assert notes(tmp_path)[0] == ""
    assert notes(tmp_path, [5, 5, "", ""] * 6, [0.2, 0.2, "", ""] * 6)[0] == ""


def test_gap_in_a_price_is_noted_and_calls_nobody(tmp_path):
    text, recording, edges_s = notes(tmp_path, price=[0.2] * 5 + [""] * 2 + [0.2] * 17)
    assert "up.price has no values for 2 h, first at 2026-03-03 05:00" in text
    assert np.flatnonzero(~recording.is_activated(UP, edges_s)).tolist() == list(range(20, 28))


def test_prices_without_volumes_are_noted(tmp_path):
    assert "up.called has no volume" in notes(tmp_path, called=[0] * 24)[0]
    assert "up.called is blank for 20 h" in notes(tmp_path, called=[5] * 4 + [""] * 20)[0]
    assert "up.called is blank for 1 h" in notes(tmp_path, called=[5, 0] * 6 + [""] + [0] * 11)[0]


def test_market_that_lacks_much_of_the_period_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"simulation\.mfrr\.spot: has no values for 50 % .* first at 2026-03-03 12"):
        notes(tmp_path, spot=recorded(tmp_path / "spot.csv", [0.1] * 12))
    with pytest.raises(InputError, match=r"simulation\.mfrr\.spot: arrives live"):
        notes(tmp_path, spot={"mqtt": True})


def test_price_beyond_the_limit_is_cut_and_noted(tmp_path):
    text, recording, edges_s = notes(tmp_path, price=[99.0, -99.0] + [0.2] * 22)
    assert "limit of ±10000 EUR/MWh for 2 h" in text
    assert recording.price(UP, edges_s)[[0, 4, 8]] == approx([10, -10, 0.2])
    text, recording, edges_s = notes(tmp_path, spot=99.0)
    assert "spot lies beyond" in text and recording.spot(edges_s) == approx(10)


def test_uncontrolled_car_is_filled_and_what_a_planned_one_lacks_is_priced(tmp_path):
    (path := tmp_path / "cars.csv").write_text("arrive,leave,kWh\n2026-03-03T06:00Z,2026-03-03T18:00Z,30\n")
    home = site(
        {"car": charger("06:00", "18:00", 10, top_up=False)},
        buy={"daily": [0.2] * 12 + [0.1] * 8 + [0.5] * 4},
        simulation={"devices": {"car": {"sessions": {"file": str(path)}}}},
    )
    comparison = compare(home, DAY, DAY, [Strategy.NONE, Strategy.RULES, Strategy.GRIDKEEL, Strategy.FORESIGHT])
    none, rules, ours, foresight = comparison.results().values()
    for result in (none, rules, foresight):
        assert (result.missed_departure_kwh, result.charged_kwh) == approx((0, 30), abs=0.3)
    assert (ours.charged_kwh, ours.missed_departure_cost) == approx((10, 20 * 0.5), abs=0.3)
    assert ours.saving_over_rules == approx(30 * 0.2 - 10 * 0.1 - 20 * 0.5, abs=0.2)
    assert report.lead(comparison).startswith("Against ordinary self-consumption, Gridkeel would have cost an extra 4.")
