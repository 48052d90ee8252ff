"""Orders and awards, from the answer to the report."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from simulators.closed_loop import ClosedLoop
from tests.kit import T0, award, battery, charger, hourly, order, pv, site, surprise, tank, with_a_buyer

IDLE = {"end_soc": 0.5, "wear_per_kwh": 0.01}


def home(devices=None, **keys):
    """A 1 kW load, and a 10 kWh battery that rests at half."""
    return ClosedLoop(site(devices or {"b": battery(**IDLE)}, **{"load_kw": 1, **keys}), T0)


def grid_at(loop, at_s):
    loop.run_until(T0 + at_s)
    return loop.world.grid_kw


def test_trapezoid_has_its_half_power_points_at_start_and_end():
    request = order("up", 1, 0, 900, ramp_s=600)
    assert [request.share_at(T0 + s) for s in (-300, 0, 150, 300, 600, 900, 1200)] == [
        0,
        0.5,
        0.75,
        1,
        1,
        0.5,
        0,
    ]
    assert request.full_hours(T0 + np.array([-900.0, 0, 900, 1800])) * 48 == approx([1, 10, 1])


def test_ramps_longer_than_the_order_still_give_its_energy():
    request = order("up", 1, 0, 60, ramp_s=600)
    assert request.share_at(T0 + 30) == approx(0.1)
    assert request.full_hours(T0 + np.array([-900.0, 900])) == approx([1 / 60])


def test_standard_activation_is_followed_and_reported_by_quarter():
    loop = home()
    assert loop.send(order("up", 3, 900, 1800, ramp_s=600)).status == "accepted"
    assert [grid_at(loop, s) for s in (500, 900, 1300, 1950)] == approx([1, -0.5, -2, 0.25], abs=0.03)
    loop.run_until(T0 + 2101)
    (report,) = loop.deliveries
    assert (report.ordered_kwh, report.passed, report.gap_s) == (approx(0.75), True, 0)
    assert [q.delivered_kwh for q in report.quarters] == approx([0.0625, 0.625, 0.0625], abs=0.003)
    assert report.device_kwh["b"] == approx(0.75, abs=0.005)


def test_resolve_during_an_order_cannot_move_its_baseline():
    # No gate, so only the order freezes anything. Cheaper power then makes every re-solve want to charge.
    loop = home(mfrr={"gate_minutes": 0, "rebound": 10}, buy=0.3)
    loop.send(order("up", 2, 300, 3000))
    loop.run_until(T0 + 600)
    loop.engine.forecasts.feeds["buy"] = home(buy=hourly([0.1, 0.1], 0.9)).engine.forecasts.feeds["buy"]
    loop.replan()
    loop.run_until(T0 + 3010)
    baseline_kw = [loop.engine.baseline.at(T0 + 900 * slot) for slot in range(8)]
    assert baseline_kw[:4] == approx([1] * 4)
    assert max(baseline_kw[4:]) > 4
    assert loop.world.grid_kwh == approx((3010 * 1 - 2700 * 2) / 3600, abs=0.02)
    assert loop.deliveries[0].delivered_kwh == approx(1.5, rel=0.01)


@pytest.mark.parametrize(("is_offered", "baseline_kw"), [(True, [1, 1, 6, 6]), (False, [6, 6, 6, 6])])
def test_baseline_inside_the_gate_follows_new_prices_only_while_nothing_is_offered(is_offered, baseline_kw):
    loop = home(mfrr={"gate_minutes": 30}, buy=0.3)
    if is_offered:
        loop.offer()
    loop.engine.forecasts.feeds["buy"] = home(buy=hourly([0.1], 0.9)).engine.forecasts.feeds["buy"]
    loop.replan()
    assert [loop.engine.baseline.at(T0 + 900 * slot) for slot in range(4)] == approx(baseline_kw)


def test_delivery_comes_from_the_meter_when_the_devices_fail_it():
    loop = home()
    loop.send(order("up", 3, 0, 600))
    loop.run_until(T0 + 300)
    loop.silent.add("b")
    loop.run_until(T0 + 605)
    (report,) = loop.deliveries
    assert (report.ordered_kwh, report.delivered_kwh) == approx((0.5, 0.25), abs=0.01)
    assert not report.passed


def test_gap_in_metering_is_not_delivery_where_the_meter_has_no_counters():
    loop = home()
    meter = loop.world.meter_of("grid")
    meter.reading = lambda read=meter.reading: replace(read(), import_kwh=None, export_kwh=None)
    loop.send(order("up", 3, 0, 600))
    loop.run_until(T0 + 200)
    loop.silent.add("grid")
    loop.run_until(T0 + 400)
    loop.silent.clear()
    loop.run_until(T0 + 605)
    (report,) = loop.deliveries
    assert (report.gap_s, report.delivered_kwh) == (approx(201), approx(3 * 399 / 3600, abs=0.002))
    assert not report.passed


def test_overlapping_orders_add_and_each_is_credited_with_its_own():
    loop = home()
    loop.send(order("up", 2, 0, 600, id="first"))
    loop.send(order("up", 1, 300, 900, id="second"))
    loop.send(order("down", 4, 450, 750, id="against"))
    assert [grid_at(loop, s) for s in (200, 400, 500, 700, 800)] == approx([-1, -2, 2, 4, 0], abs=0.03)
    loop.run_until(T0 + 905)
    delivered = {report.order.request.id: report.delivered_kwh for report in loop.deliveries}
    assert delivered == approx({"first": 1 / 3, "second": 1 / 6, "against": 1 / 3}, rel=0.02)


def test_revision_replaces_an_order_from_the_moment_it_arrives():
    loop = home()
    loop.send(order("up", 3, 0, 900))
    loop.run_until(T0 + 300)
    assert loop.send(order("up", 1, 0, 600, revision=2)).status == "accepted"
    assert grid_at(loop, 400) == approx(0, abs=0.03)
    loop.run_until(T0 + 605)
    (report,) = loop.deliveries
    assert (report.revision, report.ordered_kwh, report.passed) == (2, approx((3 + 1) * 300 / 3600), True)


def test_cancellation_stops_at_once_and_reports_what_was_done():
    loop = home()
    loop.send(order("up", 3, 0, 900))
    loop.run_until(T0 + 120)
    assert loop.send(order("up", 0, 0, 900, revision=2)).status == "accepted"
    assert grid_at(loop, 124) == approx(1, abs=0.05)
    assert loop.deliveries[0].ordered_kwh == approx(0.1)


def test_order_cancelled_before_it_began_moves_and_reports_nothing():
    loop = home()
    loop.send(order("up", 3, 300, 600))
    loop.send(order("up", 0, 300, 600, revision=2))
    assert grid_at(loop, 400) == approx(1, abs=0.02)
    loop.run_until(T0 + 700)
    assert not loop.deliveries


def test_repeat_gets_the_same_answer_and_changes_nothing_even_after_the_end():
    loop = home()
    first = loop.send(request := order("up", 8, 0, 120))
    loop.run_until(T0 + 30)
    assert loop.send(request) is first
    assert grid_at(loop, 60) == approx(1 - 5, abs=0.05)
    loop.run_until(T0 + 200)
    assert loop.send(request) is first
    loop.run_until(T0 + 210)
    assert len(loop.deliveries) == 1


@pytest.mark.parametrize(
    ("asked", "reason"),
    [
        (order("up", 1, 0, 600, revision=1), "superseded by revision 2"),
        (order("up", 4, 0, 600, revision=2), "accepted with other terms"),
        (order("up", 1, -900, -60, id="old", ramp_s=600), "it ended at"),
        (order("up", 0, 0, 600, id="unknown"), "no such order"),
        (order("up", 1, 90000, 91000, id="far"), "beyond the published baseline"),
        (award("up", 1, 0, 9 * 86400), "more than 7 days"),
    ],
)
def test_rejection_has_its_reason_and_leaves_the_running_order_alone(asked, reason):
    loop = home()
    loop.send(order("up", 2, 0, 600, revision=2))
    answer = loop.send(asked)
    assert (answer.status, answer.power_kw) == ("rejected", 0)
    assert reason in answer.reason
    assert grid_at(loop, 20) == approx(-1, abs=0.03)


def test_rejected_order_may_be_sent_again_mended():
    loop = home()
    loop.send(order("up", 1, -900, -60))
    assert loop.send(order("up", 1, 0, 60)).status == "accepted"


@pytest.mark.parametrize(
    ("devices", "keys", "asked", "possible_kw"),
    [
        (None, {}, order("up", 8, 0, 600), 5),  # its power
        ({"b": battery(soc_min=0.3, **IDLE)}, {}, order("up", 4, 0, 3600), 2),  # 2 kWh over an hour
        ({"b": battery(soc_min=0.4, **IDLE)}, {}, order("up", 4, 600, 2400, ramp_s=600), 2),
        (None, {"limits": {"import_limit_kw": 4}}, order("down", 5, 0, 600), 3),
        ({"t": tank(max_c=41)}, {}, order("down", 3, 0, 1800), 2),  # room for 1 kWh
        ({"roof": pv(4.0)}, {"sell": 0.1}, order("down", 9, 0, 600), 4),
    ],
)
def test_partial_names_the_power_that_is_then_delivered(devices, keys, asked, possible_kw):
    loop = home(devices, **keys)
    answer = loop.send(asked)
    assert (answer.status, answer.power_kw) == ("partial", approx(possible_kw, abs=0.04))
    loop.run_until(asked.last_s + 5)
    assert loop.deliveries[0].delivered_kwh == approx(possible_kw * (asked.end_s - asked.start_s) / 3600, rel=0.05)


def test_new_order_gets_only_the_energy_that_a_later_one_leaves():
    loop = home({"b": battery(soc_min=0.2, **IDLE)})
    loop.send(order("up", 4, 900, 2700, id="booked"))
    assert loop.send(order("up", 5, 0, 900)).power_kw == approx(4, abs=0.1)  # 3 kWh, less 2


def test_departure_is_not_sold():
    loop = home({"car": charger("11:00", "13:00", 11.0)})
    assert loop.send(order("up", 5, 60, 1800)).status == "rejected"


def test_step_that_would_deliver_far_too_much_is_not_promised():
    loop = home({"t": tank(modulating=False, initial={"temperature_c": 50})})
    assert loop.send(order("down", 2, 0, 600, id="between")).status == "rejected"
    assert loop.send(order("down", 3, 0, 600)).status == "accepted"


def test_order_that_arrives_late_is_judged_from_its_arrival():
    loop = home()
    loop.send(order("up", 3, -120, 120))
    loop.run_until(T0 + 125)
    (report,) = loop.deliveries
    assert (report.ordered_kwh, report.late_kwh, report.passed) == (approx(0.1), approx(0.1), True)


def test_award_makes_an_empty_battery_fill_in_time_so_that_the_call_is_delivered():
    loop = home({"b": battery(initial={"soc": 0}, wear_per_kwh=0.01)}, control={"period_s": 10})
    assert loop.send(award("up", 3, 7200, 14400)).status == "accepted"
    loop.run_until(T0 + 7000)
    assert loop.send(order("up", 3, 7200, 14400)).status == "accepted"
    loop.run_until(T0 + 14420)
    assert loop.deliveries[0].delivered_kwh == approx(6, rel=0.01)


def test_no_kilowatt_is_awarded_twice():
    loop = home({"b": battery(capacity_kwh=100, **IDLE)})
    answers = [loop.send(award("up", 3, 0, 1800, id=name)) for name in "abc"]
    assert [(a.status, a.power_kw) for a in answers] == [("accepted", 3), ("partial", 2), ("rejected", 0)]
    loop.send(award("up", 0, 0, 1800, id="a", revision=2))
    assert loop.send(award("up", 3, 0, 1800, id="d")).status == "accepted"


def test_award_for_the_day_after_tomorrow_is_sized_too():
    answer = home().send(award("down", 30, 40 * 3600, 46 * 3600))
    assert answer.status == "partial"
    assert 5 <= answer.power_kw <= 10


def test_cancelled_order_is_not_carried_out_by_the_plan_that_was_made_for_it():
    loop = home()
    loop.send(order("up", 3, 0, 1800))
    loop.replan = lambda: None  # as when the solver has failed
    loop.send(order("up", 0, 0, 1800, revision=2))
    assert [grid_at(loop, s) for s in (10, 1000)] == approx([1, 1], abs=0.02)


def test_order_leaves_the_energy_that_an_award_right_after_it_needs():
    loop = home({"b": battery(end_soc=0.15, wear_per_kwh=0.01, initial={"soc": 0.15})})
    assert loop.send(award("up", 5, 900, 1800)).status == "accepted"
    assert loop.send(order("up", 5, 0, 900)).power_kw < 1.3  # 1.5 kWh, less the award's 1.25
    loop.run_until(T0 + 800)
    assert loop.send(order("up", 5, 900, 1800, id="call")).status == "accepted"


def test_order_counts_the_measured_load():
    loop = surprise(home(), 3)
    answer = loop.send(order("up", 5, 10, 610))
    assert (answer.status, answer.power_kw) == ("partial", approx(3, abs=0.04))  # 2 kW go to holding the baseline
    loop.run_until(T0 + 615)
    assert loop.deliveries[0].delivered_kwh == approx(3 / 6, rel=0.05)


def test_award_that_starts_now_counts_the_measured_load():
    answer = surprise(home(), 3).send(award("up", 5, 10, 1800))
    assert answer.status == "partial"
    assert answer.power_kw <= 3


def test_car_that_arrives_mid_slot_is_not_taken_for_reserve():
    loop = home({"car": charger("12:20", "13:00", 7.3)})
    assert loop.send(order("up", 4, 900, 1800)).status == "rejected"


def test_opposite_order_is_not_room():
    loop = home()
    loop.send(order("up", 3, 0, 600, id="first"))
    loop.send(order("down", 3, 0, 600, id="against"))
    assert loop.send(order("up", 5, 0, 600)).power_kw == approx(2, abs=0.05)


def test_sun_that_set_behind_a_cap_is_not_promised():
    loop = home({"roof": pv(hourly([6.0], 0.0))}, buy=-0.1, sell=-0.2, control={"period_s": 10})
    loop.run_until(T0 + 4500)
    assert loop.send(order("up", 4, 4500, 5100)).power_kw < 0.5


def test_baseline_planned_before_the_devices_answered_is_planned_anew_but_only_once():
    loop = ClosedLoop(site({"car": charger("11:00", "13:00", 11.04)}, load_kw=1), T0, silent=["grid", "car"])
    assert with_a_buyer(loop).engine.baseline.at(T0) == 1
    loop.silent.clear()
    loop.run_until(T0 + 10)
    assert loop.engine.baseline.at(T0) == approx(12.04)
    loop.silent.add("car")
    loop.run_until(T0 + 30)
    assert loop.engine.baseline.at(T0) == approx(12.04)


def test_car_is_told_of_a_ramp_early_enough_for_a_short_order():
    loop = home({"car": charger("11:00", "20:00", 20.0)})
    assert loop.send(order("down", 6, 20, 40, ramp_s=4)).status == "accepted"
    loop.run_until(T0 + 46)
    assert loop.deliveries[0].delivered_kwh == approx(6 * 20 / 3600, rel=0.05)
