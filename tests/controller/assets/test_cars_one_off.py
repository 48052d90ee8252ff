"""One-off visits and SOC reports, as they come over MQTT."""

import json
import math

import pytest
from pytest import approx

from controller.domain.clock import to_text
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.runtime.mqtt.visits import take_visit
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, charger, hourly, order, site


def at(hours):
    return to_text(T0 + hours * 3600)


def home(told, *real, **keys):
    visits = [{"arrive": arrive, "leave": leave, "energy_kwh": 40} for arrive, leave in real]
    simulation = {"devices": {"car": {"visits": visits}}}
    house = site({"car": told}, control={"period_s": 10}, simulation=simulation, mfrr={"gate_minutes": 0}, **keys)
    return ClosedLoop(house, T0, planning=Planning(slots=24))


def tell(loop, **fields):
    response = take_visit(loop.engine, "car", json.dumps(fields).encode(), loop.now_s)
    assert response.status == "accepted", response.reason
    loop.replan()
    return response


def planned_kwh(loop, from_h=0, to_h=24):
    plan = loop.engine.plan
    within_s = plan.edges_s.clip(T0 + from_h * 3600, T0 + to_h * 3600)
    return plan.tracks["car"].power_kw @ (within_s[1:] - within_s[:-1]) / 3600


def test_one_off_fills_the_car_sooner_and_the_visit_it_replaced_does_not_return():
    loop = home(charger("11:00", "17:00", 20, top_up=False), ("11:00", "17:00"), buy=hourly([0.5], 0.1))
    tell(loop, departure=at(0.5), energy_kwh=4)
    loop.run_until(T0 + 1800)
    assert loop.world.energy_kwh("car") == approx(4, abs=0.1)
    loop.run_until(T0 + 1900)
    assert loop.engine.states["car"].car.one_off is None
    assert planned_kwh(loop) == approx(0, abs=0.1)


def test_energy_counts_from_the_message_and_neither_a_repeat_nor_a_restart_resets_it(tmp_path):
    loop = home(charger("11:00", "13:00", 30), ("11:00", "17:00"))
    loop.run_until(T0 + 300)
    before_kwh = loop.world.energy_kwh("car")
    tell(loop, leave=at(1), energy_kwh=9)
    loop.run_until(T0 + 900)
    store = Store(tmp_path / "journal.sqlite")
    store.save_measurements([], loop.engine.tracker.last_known)
    restored = store.restore(loop.now_s)
    store.close()
    loop.engine = Engine(loop.engine.site)
    loop.engine.restore(restored.position, store.states_of(restored.states, loop.engine.assets))
    take_visit(loop.engine, "car", json.dumps({"leave": at(1), "energy_kwh": 9}).encode(), loop.now_s)
    loop.run_until(T0 + 910)
    loop.replan()
    since_kwh = loop.world.energy_kwh("car") - before_kwh
    assert since_kwh > 0.5
    assert planned_kwh(loop) == approx(9 - since_kwh, abs=0.01)


@pytest.mark.parametrize(("fields", "from_h"), [({}, 2), ({"arrive": at(1)}, 1)])
def test_one_off_for_a_car_yet_to_come_replaces_only_the_visit_it_overlaps(fields, from_h):
    visits = [
        {"arrive": "14:00", "leave": "16:00", "energy_kwh": 20},
        {"arrive": "17:00", "leave": "18:00", "energy_kwh": 7},
    ]
    loop = home(charger("", "", 0, visits=visits), buy=hourly([0.1, 0.2, 0.3], 0.4))
    tell(loop, leave=at(3), energy_kwh=8, **fields)
    assert [planned_kwh(loop, from_h, from_h + 1), planned_kwh(loop, 5, 6), planned_kwh(loop)] == approx([8, 7, 15])


def test_answers_to_orders_count_on_a_one_off_only_once_its_car_has_come():
    loop = home(charger("02:00", "03:00", 1), ("12:20", "17:00"), buy=hourly([0.5, 0.5], 0.1))
    tell(loop, arrive=at(0.3), leave=at(8), energy_kwh=20)
    assert loop.send(order("down", 11, 1800, 2700, id="too early")).status == "rejected"
    loop.run_until(T0 + 1260)
    assert loop.send(order("down", 11, 1800, 2700, id="in time")).status == "accepted"


def test_one_off_without_any_arrival_is_not_counted_on_until_the_car_is_there():
    loop = home(charger("02:00", "03:00", 1))
    loop.now_s += 1  # the message comes between two readings
    tell(loop, leave=at(5), energy_kwh=20)
    assert planned_kwh(loop) == 0
    assert loop.send(order("down", 11, 60, 600)).status == "rejected"


def test_car_that_runs_an_errand_gets_only_the_rest():
    loop = home(charger("02:00", "03:00", 1, top_up=False), ("12:01", "12:10"), ("12:20", "17:00"))
    tell(loop, leave=at(1), energy_kwh=8)
    loop.run_until(T0 + 3600)
    assert loop.world.departures("car")[0].received_kwh > 0.5
    assert loop.world.energy_kwh("car") == approx(8, abs=0.1)


@pytest.mark.parametrize("payload", [b"", b'{"cancel": true}'])
def test_cancelling_brings_the_recurring_visit_back(payload):
    loop = home(charger("11:00", "17:00", 20), ("11:00", "17:00"))
    tell(loop, leave=at(1), energy_kwh=5)
    assert planned_kwh(loop) == approx(5)
    assert take_visit(loop.engine, "car", payload, T0).to_json() == b'{"status":"accepted"}'
    loop.replan()
    assert planned_kwh(loop) == approx(20)


def test_soc_report_resizes_the_target_and_an_old_message_does_not_undo_it():
    loop = home(charger("11:00", "17:00", 5, capacity_kwh=60), ("11:00", "17:00"))
    for fields, energy_kwh in [
        ({"leave": at(4), "target_soc": 0.8}, 30),  # from the assumed 30 %
        ({"leave": at(4), "target_soc": 0.8, "soc": 0.4}, 24),
        ({"soc": 0.6}, 12),
        ({"leave": at(4), "target_soc": 0.8, "soc": 0.4}, 12),
    ]:
        tell(loop, **fields)
        assert planned_kwh(loop) == approx(energy_kwh)


def test_soc_reported_on_the_road_sizes_the_next_visit_and_shows_during_it():
    visits = [{"arrive": "13:00", "leave": "15:00", "target_soc": 0.8}]
    loop = home(charger("", "", 0, visits=visits, capacity_kwh=60))
    assert tell(loop, soc=0.6).soc == 0.6
    problem = loop.engine.problem(T0, 24)
    track = loop.engine.plan.tracks["car"]
    socs = problem.assets["car"].planned_levels(problem.states["car"], track, problem.outlook)["soc"]
    assert planned_kwh(loop) == approx(12)
    assert socs[[3, 11, 12]].tolist() == approx([math.nan, 0.8, math.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("device", "message", "reason"),
    [
        ("cart", {"leave": at(1), "energy_kwh": 5}, "no such charger"),
        ("car", b"\xff", "not JSON"),
        ("car", [], "JSON object"),
        ("car", {}, "leave"),
        ("car", {"leave": at(-1), "energy_kwh": 5}, "has passed"),
        ("car", {"leave": at(24 * 40), "energy_kwh": 5}, "31 days"),
        ("car", {"leave": "2026-03-03T15:00", "energy_kwh": 5}, "with an offset"),
        ("car", {"leave": at(1)}, "target_soc"),
        ("car", {"leave": at(1), "energy_kwh": -1}, "energy_kwh"),
        ("car", {"leave": at(1), "energy_kwh": math.nan}, "energy_kwh"),
        ("car", {"leave": at(1), "energy_kwh": 5, "arrive": at(2)}, "before the departure"),
        ("car", {"leave": at(1), "energy_kwh": 5, "arival": at(0)}, "arival"),
        ("car", {"leave": at(1), "target_soc": 0.8}, "capacity_kwh"),
        ("car", {"soc": 80}, "soc"),
    ],
)
def test_bad_message_is_rejected_with_the_reason_and_changes_nothing(device, message, reason):
    engine = Engine(site({"car": charger("11:00", "17:00", 20)}))
    payload = message if isinstance(message, bytes) else json.dumps(message).encode()
    response = take_visit(engine, device, payload, T0)
    assert (response.status, engine.tracker.last_known) == ("rejected", {})
    assert reason in response.reason
