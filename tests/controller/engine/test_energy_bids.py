"""Energy bids: their volume, their price, and that they can be called."""

import random
from datetime import date

import numpy as np
import pytest
from pytest import approx

from controller import api
from controller.domain.commitments import Direction
from controller.engine.capacity_bids import CapacityBidder
from controller.series.model import Steps
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, ac, award, battery, charger, csv_text, hourly, order, site, tank

UP, DOWN = Direction
NORDIC = {"longest_order_minutes": 15, "offer": {"binding": True}}
CIM = {"party": "9999909919920", "resource": "R1", "zone": "FI"}


def cell(soc=0.5, **keys):
    """8 kWh lie between its limits."""
    return battery(soc_min=0.1, soc_max=0.9, initial={"soc": soc}, **keys)


def bidding(devices, mfrr=None, start_s=T0, **keys):
    return ClosedLoop(site(devices, mfrr=NORDIC | (mfrr or {}), control={"period_s": 10}, **keys), start_s)


def trade(loop, quarters, is_called=lambda number, direction: False, ramp_s=0):
    """Bids 47 minutes before each quarter-hour, and calls 7.5 minutes before it. Returns the bids by number."""
    bids, first = {}, int(loop.now_s - T0) // 900
    for number in range(first, first + quarters):
        loop.run_until(T0 + 900 * number + 450)
        for direction in Direction if number + 1 in bids else ():
            if (power_kw := bids[number + 1].side(direction).bid_kw) and is_called(number + 1, direction):
                span = 900 * number + 900, 900 * number + 1800
                loop.send(order(direction.value, power_kw, *span, id=f"{direction.value}{number + 1}", ramp_s=ramp_s))
        loop.run_until(T0 + 900 * number + 780)
        bids[number + 4] = loop.bid()
    return bids


def volumes(bids, direction):
    return [slot.side(direction).bid_kw for slot in bids.values()]


def all_delivered(loop):
    loop.run_until(loop.now_s + 1500)
    orders = [answer for answer in loop.commitments if answer.request.kind == "order"]
    assert {answer.status for answer in orders} == {"accepted"}
    assert len(loop.deliveries) == len(orders)
    own = [q for d in loop.deliveries for q in d.quarters if q.start_s == d.order.request.start_s]
    assert [d.passed for d in loop.deliveries] == [q.passed for q in own] == [True] * len(orders)
    return len(orders)


def test_bid_is_what_the_closed_bids_before_it_would_leave():
    # 3 kWh can be given, of which 0.05 are not counted on, and the battery itself uses 5 W.
    bids = trade(bidding({"b": cell(0.4, wear_per_kwh=0.01)}), 4)
    assert volumes(bids, UP) == [5, 5, 1.7, 0]
    assert volumes(bids, DOWN) == [5, 5, 5, 4.8]


def test_bid_comes_back_once_the_earlier_ones_have_passed_uncalled():
    assert volumes(trade(bidding({"b": cell(0.25, wear_per_kwh=0.01)}), 6), UP) == [5, 0, 0, 0, 5, 0]


def test_direct_call_runs_on_through_the_next_quarter_hour():
    (slot,) = trade(bidding({"b": cell(0.3, wear_per_kwh=0.01)}, {"cim": CIM | {"direct": True}}), 1).values()
    assert slot.up.bid_kw == 3.8  # 1.95 kWh over half an hour, less the battery's own use


def test_day_ahead_offer_lasts_for_a_direct_call_however_few_the_hours():
    def max_kw(direct):
        mfrr = {"activation_hours_per_day": 0.25, "cim": CIM | {"direct": direct}}
        home = site({"b": battery(capacity_kwh=2, end_soc=0.5)}, mfrr=mfrr)
        return np.median([slot["up_kw"] + slot["down_kw"] for slot in api.offer(home, date(2026, 3, 3))["slots"]])

    assert (max_kw(False), max_kw(True)) == approx((8, 4))


def test_nothing_is_counted_on_where_a_battery_slows_down():
    (slot,) = trade(bidding({"b": battery(initial={"soc": 0.15}, wear_per_kwh=0.01)}), 1).values()
    assert slot.up.bid_kw == 3.7  # down to 5.5 %, not to empty


def test_forecast_error_is_kept_back():
    (slot,) = trade(bidding({"b": cell(capacity_kwh=100, end_soc=0.5, wear_per_kwh=0.01)}, load_kw=10), 1).values()
    assert (slot.up.bid_kw, slot.down.bid_kw) == (2.6, 2.6)  # 5 kW less 2.326 standard deviations of 1 kW


def test_price_is_the_cost_of_the_call_and_of_its_recovery():
    lossy = cell(end_soc=0.5, wear_per_kwh=0.01, charge_efficiency=0.9, discharge_efficiency=0.9)
    (slot,) = trade(bidding({"b": lossy}, {"reference_price": 0.08}, buy=0.2, sell=0.05), 1).values()
    up = 0.01 - 0.05 + (0.2 + 0.01) / 0.81  # worn and exported, then bought back with its losses
    down = 0.2 + 0.01 - 0.81 * (0.05 - 0.01)  # bought and worn, then exported with its losses
    scarcity = 0.1 * 0.2 * (np.array([1, 0.81]) / 1.81) ** 2
    assert slot.up.bid_price == approx(0.08 + up + scarcity[0], abs=5e-4)
    assert slot.down.bid_price == approx(0.08 - down - scarcity[1], abs=5e-4)


def test_energy_that_is_needed_for_a_dear_hour_is_bid_dearer():
    def up_price(evening):
        keys = {"buy": hourly([0.9] * 4 + [evening] * 4, 0.1), "load_kw": hourly([0] * 4 + [3] * 4, 0)}
        return trade(bidding({"b": cell(0.8)}, **keys), 1)[4].up.bid_price

    assert up_price(0.6) - up_price(0.3) == approx(0.3, abs=0.002)


def test_bid_gets_dearer_as_the_store_runs_low():
    slots = [trade(bidding({"b": cell(soc, wear_per_kwh=0.01)}), 1)[4] for soc in (0.75, 0.5, 0.25)]
    assert slots[0].up.bid_price < slots[1].up.bid_price < slots[2].up.bid_price
    assert slots[0].down.bid_price < slots[1].down.bid_price < slots[2].down.bid_price


def test_reference_may_be_a_series_and_prices_keep_to_the_owners_floor_and_the_markets_limit(tmp_path):
    (path := tmp_path / "spot.csv").write_text(csv_text([0.1, 0.3, 9.9] + [0.1] * 40))
    cim = CIM | {"reference_price": {"file": str(path)}, "energy_price": 0.5}
    bids = trade(bidding({"b": cell(capacity_kwh=100)}, {"cim": cim}), 5)
    assert (bids[4].up.bid_price, bids[4].down.bid_price) == approx((0.8, -0.2))
    assert (bids[8].up.bid_price, bids[8].down.bid_price) == approx((10, 9.4))


def test_site_that_expects_dear_calls_keeps_energy_for_them():
    def soc_later(price):
        loop = bidding({"b": cell(0.15, wear_per_kwh=0.01)}, {"up": {"energy_price": price}}, sell=0.15)
        trade(loop, 16)
        return loop.engine.states["b"].soc

    assert (soc_later(0.05) < 0.16, soc_later(0.6) > 0.45) == (True, True)


def test_baseline_is_final_with_its_bid():
    loop = bidding({"b": cell(wear_per_kwh=0.01)}, buy={"mqtt": True, "fallback": 0.2})
    trade(loop, 1)
    loop.engine.forecasts.feeds["buy"].receive(Steps(T0 + np.array([3600, 5400.0]), np.array([-1.0])), loop.now_s)
    loop.replan()
    assert [loop.engine.baseline.at(T0 + s) for s in (3600, 4500)] == approx([0, 5], abs=0.01)


def test_award_is_bid_through_six_hours_of_calls_from_a_store_of_two():
    loop = bidding({"b": cell(0.9, wear_per_kwh=0.01)}, {"ramp_s": 600}, buy=0.3)
    assert loop.send(award("up", 4, 3600, 8 * 3600)).status == "accepted"
    bids = trade(loop, 27, lambda number, direction: direction is UP, ramp_s=600)
    assert min(volumes(bids, UP)) >= 4
    assert all_delivered(loop) == 24


@pytest.mark.parametrize("seed", range(4))
def test_any_calls_on_the_bids_of_every_kind_of_device_are_delivered(seed):
    devices = {
        "b": cell(capacity_kwh=6, charge_efficiency=0.95, discharge_efficiency=0.95),
        "car": charger("11:00", "18:00", 25),
        "t": tank(litres=200, draw_kw=0.4, initial={"temperature_c": 50}),
        "ac": ac(initial={"temperature_c": 21}),
    }
    dice, prices = random.Random(seed), hourly([0.3, 0.1, 0.4, 0.2, 0.1, 0.5], 0.2)
    called = [[UP] * 52, [DOWN] * 52, *([dice.choice([UP, DOWN]) for _ in range(52)] for _ in range(2))][seed]
    loop = bidding(devices, {"ramp_s": 600}, load_kw=1, buy=prices)
    trade(loop, 48, lambda number, direction: called[number] is direction, ramp_s=600)
    assert all_delivered(loop) >= 6
    (departure,) = loop.world.departures("car")
    assert departure.received_kwh > departure.wanted_kwh - 0.01


def test_relay_alone_bids_its_one_step_and_follows_the_ramps_on_average():
    heater = tank(modulating=False, draw_kw=0.8, initial={"temperature_c": 50})
    loop = bidding({"t": heater}, {"ramp_s": 600}, load_kw=0.3)
    bids = trade(loop, 12, lambda number, direction: number in (4, 8, 9), ramp_s=600)
    assert set(volumes(bids, UP)) == {0} and all(2.7 <= kw <= 3 for kw in volumes(bids, DOWN))
    assert all_delivered(loop) == 3


def test_car_and_relay_together_land_between_the_sums_of_their_steps():
    devices = {"t": tank(modulating=False, initial={"temperature_c": 50}), "car": charger("11:00", "23:00", 20)}
    loop = bidding(devices, buy=hourly([0.3] * 4, 0.1))
    assert loop.send(order("down", 5.5, 0, 300)).status == "accepted"  # the car alone; with the relay it is 7.1 or 3
    loop.run_until(T0 + 330)
    assert loop.deliveries[0].delivered_kwh == approx(5.5 / 12, rel=0.03)


def test_heat_pump_whose_power_is_only_estimated_adds_nothing_to_a_bid():
    assert volumes(trade(bidding({"ac": ac()}), 1), DOWN) == [0]
    assert volumes(trade(bidding({"ac": ac(), "b": cell(end_soc=0.5, wear_per_kwh=0.01)}), 1), DOWN) == [5]


def cars(tmp_path, *sessions):
    """A charger that expects 30 kWh from 11:00 to 23:00 every day, and the cars that really come."""
    rows = "".join(f"2026-03-{day}T{arrive}Z,2026-03-{day}T{leave}Z,{kwh}\n" for day, arrive, leave, kwh in sessions)
    (path := tmp_path / "cars.csv").write_text("arrive,leave,kWh\n" + rows)
    simulation = {"devices": {"car": {"sessions": {"file": str(path)}}}}
    home = site(
        {"car": charger("11:00", "23:00", 30)},
        mfrr=NORDIC,
        buy={"daily": [0.3] * 18 + [0.1] * 6},
        simulation=simulation,
    )
    home = home.model_copy(update={"control": home.control.model_copy(update={"period_s": 60})})
    loop = ClosedLoop(home, T0 - 86400)
    loop.run_until(T0)
    return loop


@pytest.mark.parametrize(
    ("yesterday", "today", "down_kw"),
    [
        (("02", "11:00", "23:00", 30), "11:00", [11, 11, 11]),
        (("02", "11:00", "23:00", 30), "16:00", [0, 0, 0]),
        (("02", "11:00", "13:30", 30), "11:00", [0, 0, 0]),
        (("02", "11:00", "20:00", 30), "11:00", [11, 11, 11]),
        (("02", "11:00", "23:00", 6), "11:00", [11, 4.1, 0]),
    ],
    ids=["as announced", "not here yet", "left at this hour", "left in the evening", "was soon full"],
)
def test_car_is_counted_on_only_as_far_as_it_has_proved_sure(tmp_path, yesterday, today, down_kw):
    loop = cars(tmp_path, yesterday, ("03", today, "23:00", 30))
    assert volumes(trade(loop, 3), DOWN) == down_kw


def shown_kw(loop):
    loop.bid()
    return [slot.up.callable_kw for slot in loop.engine.offers.deliverable()]


def test_closed_bids_are_shown_lower_while_a_device_is_lost():
    loop = bidding({"b": cell(wear_per_kwh=0.01), "c": cell(discharge_kw=2, wear_per_kwh=0.01)})
    assert trade(loop, 2)[4].up.bid_kw == 7
    loop.silent.add("b")
    loop.run_until(loop.now_s + 60)
    assert shown_kw(loop)[0] == 2


def test_closed_bids_are_not_forgotten_over_a_silent_meter():
    loop = bidding({"b": cell(0.4, wear_per_kwh=0.01)})
    trade(loop, 2)
    loop.silent.add("grid")
    loop.run_until(T0 + 1900)
    assert shown_kw(loop) == [0, 0, 0]
    loop.silent.clear()
    loop.run_until(T0 + 2000)
    assert shown_kw(loop) == [5, 5, 1.7]


def test_bid_does_not_change_once_the_change_could_miss_its_gate():
    loop = bidding({"b": cell(wear_per_kwh=0.01)})
    trade(loop, 1)
    loop.run_until(T0 + 872)
    loop.engine.pause(T0 + 9000)
    assert loop.bid().up.bid_kw == 5


def test_missing_reference_price_never_makes_a_bid_cheap():
    def prices(reference):
        (slot,) = trade(bidding({"b": cell(wear_per_kwh=0.01)}, {"reference_price": reference}, sell=0.1), 1).values()
        return slot.up.bid_price, slot.down.bid_price

    (up, down), (known_up, known_down) = prices({"mqtt": True}), prices(0.1)
    assert up == known_up and down < known_down


def test_closed_bids_are_lowered_when_an_order_beyond_them_takes_their_energy():
    loop = bidding({"b": cell(0.3, wear_per_kwh=0.01)}, limits={"import_limit_kw": 0})
    assert trade(loop, 1)[4].up.bid_kw == 5
    loop.run_until(T0 + 960)
    assert loop.send(order("up", 3, 960, 2760)).status == "accepted"
    assert shown_kw(loop)[0] == 1.9  # 0.5 kWh, less the battery's own use


@pytest.mark.parametrize("reason", ["window", "pause"])
def test_site_that_would_rather_not_sell_still_bids_its_award(reason):
    windows = {"windows": [{"from": "20:00", "to": "21:00"}]} if reason == "window" else {}
    loop = bidding({"b": cell(wear_per_kwh=0.01)}, {"offer": {"binding": True, **windows}})
    loop.send(award("up", 1.5, 4500, 5400))
    loop.engine.pause(T0 + 9000 if reason == "pause" else None)
    bids = trade(loop, 3)
    assert (volumes(bids, UP), volumes(bids, DOWN)) == ([0, 1.5, 0], [0, 0, 0])


def test_unsold_capacity_lapses_an_hour_after_a_day_ahead_gate():
    loop = bidding({"b": cell()}, {"offer": {"binding": True, "day_ahead_only": True, "gate": "12:30"}})
    tomorrow = [slot for slot in loop.offer() if slot.up.power_kw or slot.down.power_kw]
    assert (tomorrow[0].start_s, len(tomorrow)) == (T0 + 12 * 3600, 96)
    assert loop.send(award("up", 1, 13 * 3600, 14 * 3600)).status == "accepted"
    loop.run_until(T0 + 5400)
    assert not CapacityBidder(loop.engine).refresh(loop.now_s).sells
    assert [(s.up.power_kw, s.down.power_kw) for s in loop.offer() if s.up.power_kw or s.down.power_kw] == [(1, 0)] * 4


def test_capacity_is_bid_at_what_holding_it_costs():
    # Emptied by 15:00, the battery saves 1.0 a kWh. 5 kW of up for 3 hours keep all 10 kWh in it for good.
    rules = {"windows": [{"from": "15:00", "to": "18:00"}], "load_error": 0, "activation_ratio": 0}
    home = site(
        {"b": battery(initial={"soc": 1}, end_soc=0)},
        mfrr={"offer": rules | {"block_minutes": 180}, "up": {"capacity_price": 0.9}},
        buy=hourly([1.0] * 3, 0.1),
        load_kw=4,
        limits={"import_limit_kw": 4},
    )
    slot = api.offer(home, date(2026, 3, 3))["slots"][60]
    assert (slot["up_capacity_kw"], slot["up_capacity_price_per_mw_h"]) == approx((5, 1000 * 10 / 15), rel=0.01)


def test_hours_that_do_not_pay_at_the_expected_price_go_to_auction_at_their_own_cost():
    def evening(day_ahead_only):
        mfrr = {
            "offer": {"day_ahead_only": day_ahead_only},
            "up": {"capacity_price": 0.01},
            "activation_hours_per_day": 1,
        }
        prices = {"buy": hourly([0.1] * 6 + [0.6], 0.1), "sell": hourly([0.05] * 6 + [0.5], 0.05)}
        slots = api.offer(site({"b": battery(end_soc=0.5)}, mfrr=mfrr, **prices), date(2026, 3, 3))["slots"]
        return [(slots[n]["up_capacity_kw"], slots[n]["up_capacity_price_per_mw_h"]) for n in (20, 72)]

    assert evening(False)[1][0] == 0
    (night_kw, night_price), (peak_kw, peak_price) = evening(True)
    assert (night_kw, peak_kw) == (5, 5)
    assert night_price < 10 and peak_price == approx(1000 * (0.5 - 0.1), rel=0.15)


def test_day_ahead_offer_is_priced_by_the_model():
    lossy = cell(end_soc=0.5, wear_per_kwh=0.01, charge_efficiency=0.9, discharge_efficiency=0.9)
    home = site({"b": lossy}, buy={"daily": [0.4] * 20 + [0.1] * 4}, sell=0.05, mfrr={"reference_price": 0.08})
    slot = api.offer(home, date(2026, 3, 3))["slots"][40]
    assert slot["up_price_per_mwh"] == approx(80 + 10 - 50 + 110 / 0.81 + 10, abs=10)  # bought back after 20:00
