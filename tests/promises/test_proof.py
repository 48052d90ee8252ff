"""Unknown is never proof, and what the site says of itself is true."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.assets.catalogue import assets_of
from controller.domain.commitments import Direction
from controller.domain.plan import PlanError, Trajectory
from controller.engine.availability import remaining_commitments, reserve_at_hand_kw
from controller.engine.engine import Engine
from controller.journal.history import open_history
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.ledger import ledger
from controller.planning.check import check_plan
from controller.reports.delivery import tables
from controller.reports.delivery.build import build_report
from drivers.signals import Command, Reading
from simulators.closed_loop import ClosedLoop
from simulators.physics.charger import Charger
from simulators.physics.pv import Pv
from simulators.physics.world import World
from tests.kit import T0, ac, award, battery, charger, message, order, pv, site, tank, with_a_buyer
from tests.promises.bench import Bench

IDLE = {"end_soc": 0.5, "wear_per_kwh": 0.01}


def home(devices=None, **keys):
    return ClosedLoop(site(devices or {"b": battery(**IDLE)}, **{"load_kw": 1, **keys}), T0)


@pytest.mark.parametrize("forecast_kw", [4, 0], ids=["in a sun that is forecast", "in one that is not"])
def test_pv_plant_of_unknown_power_delivers_nothing(forecast_kw):
    loop = home({"roof": pv(4)}, sell=0.1, mfrr={"metered": ["roof"]})
    assert loop.send(order("down", 2, 60, 360)).status == "accepted"
    loop.run_until(T0 + 50)
    loop.world.device("roof", Pv).reading = lambda: Reading(loop.now_s)
    loop.engine.forecasts.feeds["roof"] = home({"roof": pv(forecast_kw)}).engine.forecasts.feeds["roof"]
    loop.replan()
    loop.run_until(T0 + 370)
    (report,) = loop.deliveries
    assert (report.delivered_kwh, report.gap_s, report.passed, report.rms_error_kw) == (0, 300, False, approx(2))
    assert "could not be proved" in loop.send(order("down", 2, 400, 500, id="next")).reason


def test_pv_plant_that_sleeps_at_night_is_no_fault_and_gets_no_part_of_a_delivery():
    loop = home({"b": battery(**IDLE), "roof": pv(0)})
    loop.world.device("roof", Pv).reading = lambda: Reading(loop.now_s)
    loop.send(order("up", 2, 10, 100))
    loop.run_until(T0 + 105)
    assert (loop.engine.silent, loop.deliveries[0].passed, list(loop.deliveries[0].device_kwh)) == ([], True, ["b"])


def test_site_that_could_prove_no_call_takes_no_award_that_is_due_and_vouches_for_none():
    loop = home({"b": battery(**IDLE), "roof": pv(0)}, mfrr={"metered": ["b", "roof"]})
    assert loop.send(award("up", 1, 60, 900, id="earlier")).status == "accepted"
    loop.world.device("roof", Pv).reading = lambda: Reading(loop.now_s)
    loop.run_until(T0 + 10)
    assert "could not be proved" in loop.send(award("up", 1, 60, 900)).reason
    assert [power_kw for _, power_kw in remaining_commitments(loop.engine, loop.now_s)()] == [0]


def with_a_gap(gap_s=(100, 130), shown=lambda reading: reading, during=lambda loop: None):
    """3 kW from 60 to 180 s."""
    loop, (from_s, to_s) = home(), gap_s
    meter = loop.world.meter_of("grid")
    meter.reading = lambda read=meter.reading: shown(read())
    loop.send(order("up", 3, 60, 180))
    loop.run_until(T0 + from_s)
    loop.silent.add("grid")
    during(loop)
    loop.run_until(T0 + to_s)
    loop.silent.clear()
    loop.run_until(T0 + 200)
    return loop.deliveries[0]


def test_gap_is_bridged_by_the_meters_counters_and_marked():
    report = with_a_gap()
    assert (report.gap_s, report.bridged_s, report.quarters[0].bridged_s, report.passed) == (0, 31, 31, True)
    assert report.delivered_kwh == approx(0.1, rel=0.02)
    assert report.device_kwh["b"] == approx(0.1 * 89 / 120, rel=0.03)


def test_bridge_shows_what_was_not_delivered():
    def lose_the_battery(loop):
        loop.silent.add("b")
        loop.world.command("b", None)

    report = with_a_gap(during=lose_the_battery)
    assert (report.bridged_s, report.passed) == (31, False)
    assert report.delivered_kwh == approx(0.1 * 89 / 120, rel=0.05)


@pytest.mark.parametrize(
    "shown",
    [
        lambda r: replace(r, import_kwh=round(r.import_kwh, 1), export_kwh=round(r.export_kwh, 1)),
        lambda r: replace(r, import_kwh=r.export_kwh, export_kwh=r.import_kwh),
        lambda r: replace(r, import_kwh=7.0, export_kwh=7.0),
        lambda r: replace(r, export_kwh=r.export_kwh + 5 * (r.at_s < T0 + 110)),
        lambda r: replace(r, export_kwh=None),
    ],
    ids=["too coarse", "swapped", "stuck", "reset", "one is missing"],
)
def test_counters_that_cannot_be_trusted_bridge_nothing(shown):
    report = with_a_gap(shown=shown)
    assert (report.gap_s, report.bridged_s, report.passed) == (31, 0, False)


def test_gap_that_begins_long_before_the_order_is_not_bridged():
    report = with_a_gap((20, 100))
    assert (report.gap_s, report.bridged_s) == (41, 0)


def test_restart_takes_over_a_running_order_and_its_report_marks_the_bridge():
    with Bench({"b": battery(**IDLE)}) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 3, 10, 130, ramp_s=0))
        bench.until(60)
        bench.kill()
        bench.wait(20)
        bench.gateway.faults["solver"] = "hanging"
        bench.start()
        for _ in range(100):
            bench.wait(0.1)
            assert bench.world.grid_kw == approx(-2, abs=0.05)
        bench.until(140)
        (report,) = bench.heard["delivery"]
        assert (report["gap_s"], report["bridged_s"], report["passed"]) == (0, approx(22, abs=2), True)
        with open_history(bench.daemon.journal.path) as history:
            document = build_report("home", history, history.contracts(), (int(T0), int(T0) + 900), T0 + 900).document
    assert document.orders[0].delivered_kwh == approx(report["delivered_kwh"], abs=1e-5)
    assert "energy counters stand in" in tables.lead(document)
    assert tables.mfrr_tables(document)[-1].rows[1][6].endswith("*")


def test_clock_that_is_set_forward_is_no_gap_that_counters_could_bridge():
    with Bench({"b": battery(**IDLE)}) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 1, 10, 200, ramp_s=0))  # the meter then stands at zero, as after any leap
        bench.until(60)
        bench.clock.errors_s["step"] = 45
        bench.until(210)
        (report,) = bench.heard["delivery"]
    assert (report["gap_s"], report["bridged_s"], report["passed"]) == (approx(46, abs=1), 0, False)


def quarter_passes(loop):
    books = ledger(T0 + np.array([0, 900.0]), loop.commitments, loop.deliveries, {}, Contract.of(loop.engine.site))
    up = books[Direction.UP]
    return up.delivered_kwh[0] / up.ordered_kwh[0], up.passed[0]


@pytest.mark.parametrize(("lost_s", "result"), [(20, (1 - 20 / 360, True)), (50, (1 - 50 / 360, False))])
def test_quarter_hour_is_judged_by_its_sum_though_one_of_its_orders_failed(lost_s, result):
    loop = home()
    loop.send(order("up", 2, 0, 300, id="long"))
    loop.send(order("up", 2, 400, 460, id="short"))
    loop.run_until(T0 + 460 - lost_s)
    loop.silent.add("b")
    loop.world.command("b", None)
    loop.run_until(T0 + 470)
    assert [d.passed for d in loop.deliveries] == [True, False]
    assert quarter_passes(loop) == (approx(result[0], abs=0.02), result[1])


def test_lower_revision_does_not_narrow_the_tolerance_of_the_time_before_it():
    weaker = site({"b": battery(discharge_kw=3.75, **IDLE)}, load_kw=1)
    loop = ClosedLoop(weaker, T0, Engine(site({"b": battery(**IDLE)}, load_kw=1)))
    loop.send(order("up", 4, 0, 600))
    loop.run_until(T0 + 300)
    loop.send(order("up", 0.3, 0, 310, revision=2))
    loop.run_until(T0 + 320)
    (quarter,) = loop.deliveries[0].quarters
    assert (0.9 < quarter.delivered_kwh / quarter.ordered_kwh < 0.96, quarter.passed) == (True, True)


@pytest.mark.parametrize(("others", "up_kw"), [({}, 0), ({"b": battery(**IDLE | {"wear_per_kwh": 0.5})}, 5)])
def test_power_that_a_sleeping_car_does_not_take_is_no_reserve(others, up_kw):
    loop = home({"car": charger("11:00", "16:00", 44), **others})
    loop.world.command("car", Command(current_a=0))
    loop.world.device("car", Charger).command = lambda *_: None
    with_a_buyer(loop).run_until(T0 + 400)
    assert (loop.engine.baseline.at(loop.now_s), loop.world.power_kw("car")) == approx((12, 0), abs=0.1)
    assert reserve_at_hand_kw(loop.engine, loop.now_s)[Direction.UP] == approx(up_kw, abs=0.1)


def test_offer_expects_the_forecast_load_and_not_zero_beyond_the_baseline():
    loop = home({"roof": pv(0.25)})
    loop.engine.pause(T0 + 3600)
    assert loop.offer(T0 + 30 * 3600)[-1].baseline_kw == 0.75


def test_plan_check_refuses_a_plan_that_overloads_one_phase():
    loop = home({"car": charger("11:00", "23:00", 20, phases=1, max_a=32)}, limits={"fuse_a": 20}, load_kw=0)
    problem = loop.engine.problem(T0, 4)

    def plan(car_kw):
        return problem.plan("optimal", {"car": Trajectory(np.full(4, car_kw), None)}, {})

    check_plan(problem, plan(4.6))
    with pytest.raises(PlanError, match="fuse"):
        check_plan(problem, plan(4.7))


@pytest.mark.parametrize(
    ("spec", "power_kw", "drive", "field"),
    [
        (battery(charge_efficiency=0.9), 3, 0, "soc"),
        (battery(discharge_efficiency=0.9), -3, 0, "soc"),
        (tank(litres=200, loss_w_per_k=3, draw_kw=0.5, initial={"temperature_c": 45}), 2, 0.5, "temperature_c"),
    ],
)
def test_coefficients_that_the_plan_check_shares_with_the_mip_agree_with_the_simulators(spec, power_kw, drive, field):
    world = World(home_site := site({"it": spec}), T0)
    asset, before = assets_of(home_site)["it"], getattr(world.reading("it"), field)
    world.command("it", Command(power_kw=power_kw))
    world.advance(T0 + 3600)
    change = asset.next_level(before, power_kw, 1.0, drive) - before
    assert getattr(world.reading("it"), field) - before == approx(change, rel=0.05)


def test_rooms_coefficients_agree_with_its_definition():
    room = assets_of(site({"it": ac()}))["it"]  # 10 h, and 10 °C for each kW
    assert room.next_level(11.0, 1.0, 10.0, 11.0) == approx(11 + 10 * (1 - 1 / math.e))
