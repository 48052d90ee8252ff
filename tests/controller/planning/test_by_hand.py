"""Plans against cases worked out by hand. Each starts at noon."""

import math

import pytest
from pytest import approx

from controller import api
from tests.kit import NOON, ac, battery, charger, hourly, message, pv, site, tank


def plan(devices, hours, *, orders=(), awards=(), exact=False, **keys):
    document = api.plan(site(devices, **keys), NOON, hours=hours, orders=orders, awards=awards, exact=exact)
    assert document["status"] == "optimal", document["warnings"]
    return document


def column(document, device, key="power_kw"):
    return [slot["devices"][device][key] for slot in document["slots"]]


def per_hour(values):
    return [sum(values[i : i + 4]) / 4 for i in range(0, len(values), 4)]


def grid(document):
    return [slot["grid_kw"] for slot in document["slots"]]


def shortfalls(document):
    return {(s["device"], s["kind"]): s["amount"] for s in document["shortfalls"]}


def test_battery_buys_cheap_to_cover_the_dear_hour_and_pays_losses_and_wear():
    cell = battery(charge_efficiency=0.9, discharge_efficiency=0.8, wear_per_kwh=0.01, end_soc=0, initial={"soc": 0})
    document = plan({"b": cell}, 2, buy=hourly([0.1, 0.5], 0.1), load_kw=1.8)
    # 1.8 kWh out takes 1.8 / 0.8 / 0.9 = 2.5 kWh in.
    assert per_hour(column(document, "b")) == approx([2.5, -1.8])
    assert column(document, "b", "soc")[3] == approx(0.225)
    assert document["cost"] == approx((1.8 + 2.5) * 0.1 + (2.5 + 1.8) * 0.01)


def test_battery_rests_when_wear_eats_the_spread():
    cell = battery(wear_per_kwh=0.06, end_soc=0.5)
    assert column(plan({"b": cell}, 2, buy=hourly([0.2, 0.3], 0.2), load_kw=2), "b") == approx([0] * 8)


def test_without_end_soc_the_battery_serves_the_load_but_is_not_dumped():
    document = plan({"b": battery()}, 2, buy=0.2, sell=0.05, load_kw=1)
    assert grid(document) == approx([0] * 8)


def test_two_batteries_are_used_in_the_order_of_their_wear():
    empty = {"end_soc": 0, "initial": {"soc": 0.2}}
    cells = {"good": battery(wear_per_kwh=0.01, **empty), "worn": battery(wear_per_kwh=0.05, **empty)}
    document = plan(cells, 1, load_kw=3)
    assert [per_hour(column(document, name))[0] for name in cells] == approx([-2, -1])


def test_import_limit_spreads_charging_into_a_dearer_hour():
    car = charger("12:00", "14:00", 12.0)
    document = plan({"car": car}, 2, buy=hourly([0.1, 0.3], 0.3), load_kw=1, limits={"import_limit_kw": 8})
    assert per_hour(column(document, "car")) == approx([7, 5])
    assert document["cost"] == approx(8 * 0.1 + 6 * 0.3)


def test_load_beyond_the_import_limit_is_shaved_and_the_rest_reported():
    document = plan({"b": battery(discharge_kw=2)}, 1, load_kw=12, limits={"import_limit_kw": 9})
    assert grid(document) == approx([10] * 4)
    assert shortfalls(document) == approx({("grid", "import_limit"): 1})


@pytest.mark.parametrize(("exact", "integer_slots"), [(False, 4), (True, 16)])
def test_car_is_off_or_at_six_amperes_even_when_the_surplus_is_less(exact, integer_slots):
    document = plan({"car": charger("12:00", "16:00", 8.0), "roof": pv(2.0)}, 4, exact=exact)
    assert all(kw == approx(0) or kw >= 4.14 - 1e-6 for kw in column(document, "car")[:integer_slots])
    assert sum(column(document, "car")) / 4 >= 8 - 1e-6


def test_car_that_cannot_be_filled_charges_flat_out_and_reports_the_rest():
    document = plan({"car": charger("11:00", "13:00", 27.0), "t": tank(draw_kw=1.0)}, 2)
    assert column(document, "car") == approx([11.04] * 4 + [0] * 4)
    assert shortfalls(document) == approx({("car", "departure"): 27 - 11.04})
    assert min(column(document, "t", "temperature_c")) >= 40 - 1e-6


def test_car_is_charged_only_for_the_minutes_that_it_is_there():
    document = plan({"car": charger("12:10", "12:20", 5.0)}, 1)
    assert column(document, "car") == approx([11.04 / 3, 11.04 / 3, 0, 0])


def test_visit_that_outlasts_the_horizon_takes_only_what_cannot_wait():
    document = plan({"car": charger("12:00", "15:00", 20.0)}, 2)
    assert sum(column(document, "car")) / 4 == approx(20 - 11.04, abs=0.01)
    assert not document["shortfalls"]


def test_tank_stores_cheap_heat_up_to_its_maximum():
    document = plan({"t": tank(draw_kw=1.0, max_c=41.5)}, 4, buy=hourly([0.1], 0.4))
    # 1.5 kWh are stored in the cheap hour, so 1.5 of the 3 kWh that follow are bought dear.
    assert column(document, "t", "temperature_c")[3] == approx(41.5)
    assert document["cost"] == approx(2.5 * 0.1 + 1.5 * 0.4, rel=1e-4)


def test_on_off_tank_runs_whole_slots():
    document = plan({"t": tank(draw_kw=1.0, modulating=False)}, 3, exact=True)
    assert sorted(column(document, "t")) == approx([0] * 8 + [3] * 4)


def test_cold_tank_is_planned_from_where_it_is():
    document = plan({"t": tank(initial={"temperature_c": 34})}, 3)
    assert column(document, "t")[:8] == approx([3] * 8, abs=1e-3)
    assert shortfalls(document) == approx({("t", "too_cold"): 5.25}, abs=1e-3)


@pytest.mark.parametrize(("mode", "outdoor_c"), [("heat", 11.0), ("cool", 31.0)])
def test_room_is_held_at_its_target_by_the_steady_power(mode, outdoor_c):
    document = plan({"ac": ac(mode=mode)}, 24, outdoor_c=outdoor_c)
    assert column(document, "ac") == approx([1.0] * 96, abs=1e-4)


def test_undersized_heat_pump_cools_along_the_exact_exponential():
    document = plan({"ac": ac()}, 10, outdoor_c=-9.0)
    # At 2 kW it settles at -9 + 20 = 11 °C, with a time constant of 10 h.
    assert column(document, "ac", "temperature_c")[-1] == approx(11 + 10 / math.e, abs=1e-4)


def test_pv_is_curtailed_to_the_export_limit_and_no_further():
    document = plan({"roof": pv(8.0)}, 1, sell=0.05, load_kw=1, limits={"export_limit_kw": 4})
    assert column(document, "roof") == approx([-5] * 4)


@pytest.mark.parametrize(("curtailable", "cost"), [(True, 0.0), (False, 5.5 * 0.1 * 3)])
def test_negative_export_price_curtails_or_shows_the_cost(curtailable, cost):
    full = battery(charge_efficiency=0.9, discharge_efficiency=0.9, initial={"soc": 1}, wear_per_kwh=0.02)
    document = plan({"roof": pv(6.0, curtailable=curtailable), "b": full}, 3, sell=-0.1, load_kw=0.5)
    assert document["cost"] == approx(cost, abs=1e-6)


@pytest.mark.parametrize("exact", [False, True])
def test_negative_prices_never_burn_energy_inside_the_battery(exact):
    full = battery(charge_efficiency=0.9, discharge_efficiency=0.9, initial={"soc": 1})
    document = plan({"b": full}, 3, buy=-0.2, sell=-0.3, exact=exact)
    soc = 1.0
    for power_kw, planned in zip(column(document, "b"), column(document, "b", "soc"), strict=True):
        soc += (power_kw * 0.9 if power_kw > 0 else power_kw / 0.9) / 4 / 10
        assert planned == approx(soc, abs=1e-4)


def test_selling_above_the_buying_price_earns_nothing_without_a_flow():
    assert plan({"t": tank()}, 2, buy=0.1, sell=0.3, load_kw=1)["cost"] == approx(0.2)


@pytest.mark.parametrize(("soc", "after_an_hour"), [(0.05, 0.3), (0.29, 0.3), (1.0, 0.8)])
def test_battery_outside_its_band_returns_and_goes_no_further_out(soc, after_an_hour):
    socs = column(plan({"b": battery(soc_min=0.3, soc_max=0.8, initial={"soc": soc})}, 2), "b", "soc")
    assert socs[3] == approx(after_an_hour)
    assert min(soc, 0.3) <= min(socs) <= max(socs) <= max(soc, 0.8)


def test_order_is_planned_against_the_baseline_and_recovered_after_it():
    cell = battery(end_soc=0.5, wear_per_kwh=0.01)
    document = plan({"b": cell}, 3, load_kw=1, orders=[message("up", 3, 900, 2700)])
    assert [slot["baseline_kw"] for slot in document["slots"][:3]] == approx([1, 1, 1])
    assert grid(document)[:3] == approx([1, -2, -2])
    assert column(document, "b", "soc")[-1] == approx(0.5)


def test_ramps_put_a_twelfth_of_an_order_on_either_side():
    cell = battery(end_soc=0.5, wear_per_kwh=0.01)
    document = plan({"b": cell}, 3, orders=[message("down", 3, 900, 1800, ramp_s=600)])
    assert grid(document)[:3] == approx([0.25, 2.5, 0.25])


def test_order_beyond_the_devices_is_a_shortfall():
    document = plan({"b": battery(end_soc=0.5)}, 4, orders=[message("up", 8, 0, 1800)])
    assert shortfalls(document) == approx({("grid", "order"): (8 - 5) / 2})


@pytest.mark.parametrize(("call_hours", "soc_kept"), [(2, 0.4), (1, 0.2)])
def test_award_keeps_energy_for_the_hours_that_can_be_called(call_hours, soc_kept):
    cell = battery(end_soc=0, initial={"soc": 1})
    awards, mfrr = (
        [message("up", 2, 3 * 3600, 6 * 3600)],
        {"activation_hours_per_day": call_hours, "offer": {"load_error": 0}},
    )
    document = plan({"b": cell}, 6, buy=hourly([0.5] * 3, 0.4), load_kw=4, awards=awards, mfrr=mfrr)
    # It empties down to the award's energy, and the tenth that is held on top.
    assert column(document, "b", "soc")[-1] == approx(soc_kept * 1.1)


@pytest.mark.parametrize(("load_error", "margin_kw"), [(0, 0.2), (0.1, 1.644854)])
def test_award_keeps_power_free_with_a_tenth_or_the_forecast_error_on_top(load_error, margin_kw):
    cell = battery(end_soc=0, initial={"soc": 1}, capacity_kwh=100)
    document = plan(
        {"b": cell}, 2, load_kw=10, awards=[message("up", 2, 0, 3600)], mfrr={"offer": {"load_error": load_error}}
    )
    assert per_hour(column(document, "b")) == approx([-(5 - 2 - margin_kw), -5])


def test_missing_prices_are_reported_and_buy_nothing_for_the_battery(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time,price\n2026-03-03T14:00Z,0.1\n2026-03-03T15:00Z,0.9\n2026-03-03T16:00Z,0.9\n")
    cell = battery(end_soc=0, initial={"soc": 0})
    document = plan({"b": cell}, 5, buy={"file": str(path)}, load_kw=5)
    assert max(column(document, "b")[:8]) == approx(0)
    assert "no values for 2 h from 2026-03-03T12:00" in document["warnings"][0]


def test_car_is_not_left_a_remainder_that_is_less_than_its_least_step():
    # Flat out in the one cheap quarter would leave 0.2 kWh, which costs a whole quarter at 6 A.
    buy = {"daily": [0.3] * 48 + [0.1] + [0.4] * 6 + [0.3] * 41}
    assert column(plan({"car": charger("12:00", "16:00", 2.96)}, 4, buy=buy), "car")[0] == approx(4 * 2.96 - 4.14)
