"""Saved, then acknowledged; a disk that hangs; and rows that cannot be read."""

import asyncio
import json
import sqlite3
import threading
from contextlib import closing

import pytest
from pytest import approx

from controller.assets.battery.asset import BatteryState
from controller.assets.catalogue import assets_of
from controller.assets.ev.state import Car, ChargeRequest, ChargerState, Ending, OneOff
from controller.assets.pv import PvState
from controller.assets.thermal.state import Cycles, ThermalState
from controller.journal import journal as journal_module
from controller.journal import rows
from controller.journal.history import open_history
from controller.journal.store import Store
from controller.markets.reserves.contract import Contract
from controller.reports.delivery.build import build_report
from controller.site.charger import ChargingSession
from tests.end_to_end import test_daemon as live
from tests.kit import T0, battery, charger, message, site, tank
from tests.promises.bench import Bench

HOME = {"b": battery(end_soc=0.5, wear_per_kwh=0.01)}


def saved(bench, query):
    with closing(sqlite3.connect(bench.daemon.journal.path)) as db:
        return db.execute(query).fetchall()


@pytest.mark.parametrize("kind", ["order", "award"])
@pytest.mark.parametrize("lives_s", [0.001, 0.03, 0.3, 0.52, 0.55, 1.03, 1.06])
def test_message_that_waited_at_the_broker_outlives_a_daemon_that_dies_at_any_moment(kind, lives_s):
    with Bench(HOME) as bench:
        bench.publish(kind, message("up", 2, 60, 120, ramp_s=0))
        bench.wait(lives_s)
        bench.kill()
        bench.start()
        bench.wait(5)
        assert {(answer["status"], answer["power_kw"]) for answer in bench.heard[f"{kind}/response"]} == {
            ("accepted", 2)
        }
        assert (saved(bench, "SELECT kind FROM commitments"), saved(bench, "SELECT * FROM spool")) == ([(kind,)], [])
        assert not bench.unacknowledged


@pytest.mark.parametrize("crashes", [True, False])
def test_cancellation_that_the_disk_refuses_stays_at_the_broker_until_it_is_saved(crashes):
    with Bench(HOME) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 3, 60, 120, ramp_s=0))
        bench.gateway.faults["disk"] = "read-only"
        assert bench.ask("order", {"id": "o", "revision": 2, "power_kw": 0})["status"] == "accepted"
        bench.wait(1)
        assert len(bench.unacknowledged) == 1
        if crashes:
            bench.kill()
        bench.gateway.faults.clear()
        if crashes:
            bench.start()
        bench.until(90)
        assert bench.world.power_kw("b") == approx(0, abs=0.05)
        assert not bench.unacknowledged


def test_order_that_is_sent_again_after_a_disk_fault_is_saved_before_it_is_acknowledged():
    with Bench(HOME) as bench:
        bench.wait(3)
        bench.gateway.faults["disk"] = "read-only"
        again = message("up", 3, 60, 120, ramp_s=0)
        assert bench.ask("order", again)["status"] == "rejected"
        bench.gateway.faults.clear()
        bench.wait(2)
        bench.publish("order", again)
        assert len(bench.unacknowledged) == 1
        bench.wait(1)
        assert (bench.heard["order/response"][-1]["status"], bench.unacknowledged) == ("accepted", {})


def test_awards_that_wait_for_the_solver_are_acknowledged_early_and_survive_a_restart():
    with Bench(HOME) as bench:
        bench.wait(3)
        for number in range(12):
            bench.publish("award", message("up", 0.1, 60, 900, id=f"a{number}"))
        bench.wait(0.2)
        assert (bench.unacknowledged, bench.heard["award/response"]) == ({}, [])
        bench.kill()
        bench.start()
        bench.wait(20)
        assert [answer["id"] for answer in bench.heard["award/response"]] == [f"a{number}" for number in range(12)]


def test_copy_of_an_order_that_is_not_saved_yet_is_not_acknowledged_either():
    with Bench(HOME) as bench:
        for _ in range(2):
            bench.publish("order", message("up", 2, 60, 120))
        bench.wait(0.1)  # there is no plan yet
        assert len(bench.unacknowledged) == 2
        bench.wait(3)
        assert not bench.unacknowledged


async def test_disk_that_hangs_holds_up_neither_answers_nor_cancellations(tmp_path, monkeypatch):
    answers = threading.Event()
    async with live.running(tmp_path) as home, home.daemon() as daemon:
        try:
            assert (await live.ask(home, message("up", 3, 0, 600)))["status"] == "accepted"
            monkeypatch.setattr(journal_module, "DEADLINE_S", 0.3)
            save = Store.save_entry
            monkeypatch.setattr(Store, "save_entry", lambda *given, **keys: answers.wait() and save(*given, **keys))
            assert "does not answer" in (await live.ask(home, message("up", 1, 0, 600, id="new")))["reason"]
            assert (await live.ask(home, message("up", 0, 0, 600, revision=2)))["status"] == "accepted"
            await live.until(home, 20)
            assert home.world.grid_kw == approx(1, abs=0.05)
            assert "the journal cannot be written: the disk does not answer" in daemon.reporter.status.problems
        finally:
            answers.set()
        await asyncio.wrap_future(daemon.journal.try_once(lambda store: None))
    stored = live.rows(tmp_path, "SELECT id, revision, status, power_kw FROM commitments ORDER BY id, revision")
    assert stored == [("new", 1, "rejected", 0), ("o", 1, "accepted", 3), ("o", 2, "accepted", 0)]


DAMAGE = {
    "states": "UPDATE states SET state = json_set(state, '$.renamed', 1)",
    "states of a later version": "UPDATE states SET version = 99",
    "states that are no text": "UPDATE states SET state = CAST(x'fffe' AS TEXT)",
    "commitments": "UPDATE commitments SET direction = 'sideways' WHERE id = 'other'",
    "commitments with words for numbers": "UPDATE commitments SET received_s = 'soon' WHERE id = 'other'",
    "baselines": f"UPDATE baselines SET device_kw = '[1' WHERE start_s = {T0 + 7200}",
    "measurements": f"UPDATE measurements SET device_kw = '{{\"b\": null}}' WHERE round(end_s) = {T0 + 20}",
    "offers": f"INSERT INTO offers (start_s, baseline_kw, up_kw, down_kw, lots) VALUES ({T0 + 900}, 0, 0, 0, '7')",
    "series": "INSERT INTO series VALUES ('buy', 0, '', '[0, 1]', '[1, 2, 3]')",
    "observations": f"INSERT INTO observations VALUES ({T0 - 900}, 'load', 'much')",
    "quarters": f"INSERT INTO quarters VALUES ({T0 - 900}, 900, 1, 'none')",
    "peaks": "INSERT INTO peaks VALUES ('2026-03', 'high')",
    "notes of sales": "INSERT INTO notes (device, text) VALUES ('bid/sales', '{}')",
    "notes of the owner": "INSERT INTO notes (device, text) VALUES ('owner/wishes', '[')",
    "spool": "INSERT INTO spool VALUES ('key', 'award', 7)",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_unreadable_row_costs_that_row_and_a_notice(damage):
    with Bench(HOME) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 2, 10, 70, ramp_s=0))
        bench.ask("order", message("up", 1, 300, 400, id="other"))
        bench.until(30)
        bench.kill()
        with closing(sqlite3.connect(bench.daemon.journal.path)) as db, db:
            assert db.execute(DAMAGE[damage]).rowcount == 1
        bench.start()
        bench.until(80)
        notice = f"the journal's table `{damage.split()[0]}` has unreadable rows, which are left out: 1"
        assert bench.heard["status"][-1] == {"state": "ready", "problems": [], "notices": [notice], "simulated": False}
        assert bench.heard["delivery"][0]["passed"]
        with open_history(bench.daemon.journal.path) as history:
            report = build_report("home", history, history.contracts(), (int(T0), int(T0) + 900), T0 + 80).document
    assert report.orders[0].result == "passed"
    assert (f"{notice}." in report.notes) == (damage.split()[0] in ("commitments", "measurements"))


STATE_OF_VERSION_1 = """{"at_s": 1, "power_kw": 2, "level": 3, "setpoint_c": 4,
    "stay": {"arrive_s": 5, "leave_s": 6, "energy_kwh": 7, "target_soc": 0.8, "is_one_off": true},
    "car": {"counter_kwh": 9, "ignored_s": 10, "soc": 0.11, "soc_at_kwh": 12, "has_stayed_on": true,
        "one_off": {"wish": {"arrive_s": 13, "leave_s": 14, "energy_kwh": 15, "target_soc": 0.16}, "soc": 0.17,
            "stay": {"arrive_s": 18, "leave_s": 19, "energy_kwh": 20}, "opens_s": 21},
        "endings": [{"at_s": 22, "kind": "full", "charged_kwh": 23}]},
    "cycles": {"switched_s": 24, "is_on": true, "watched_s": 25, "hot_s": 26, "disinfected_s": 27, "boost_until_s": 28},
    "most_charge_kw": 29, "most_discharge_kw": 30}"""
CONTRACT_OF_VERSION_1 = """{"timezone": "UTC", "currency": "EUR", "baseline": "schedule", "tolerance": 0.1,
    "metered": ["b"], "failed_order_penalty": 2, "unavailable_penalty": 3, "owners": {"b": "ann"}}"""


def test_every_field_of_version_1_is_read_so_a_rename_needs_an_upgrade():
    assets = assets_of(
        site(
            {"car": charger("13:00", "15:00", 10), "b": battery(), "tank": tank(), "roof": {"kind": "pv", "peak_kw": 5}}
        )
    )
    one_off = OneOff(ChargeRequest(13, 14, 15, 0.16), 0.17, ChargingSession(18, 19, 20), 21)
    car = Car(9, 10, 0.11, 12, one_off, True, (Ending(22, "full", 23),))
    _, fields = rows.state_fields_of(("any", STATE_OF_VERSION_1, 1))
    assert {name: rows.state_of(fields, asset) for name, asset in assets.items()} == {
        "car": ChargerState(1, 2, 3, ChargingSession(5, 6, 7, 0.8, is_one_off=True), car),
        "b": BatteryState(1, 2, 3, 29, 30),
        "tank": ThermalState(1, 2, 3, 4, Cycles(24, True, 25, 26, 27, 28)),
        "roof": PvState(1, 2, 3),
    }
    contract = Contract("UTC", "EUR", "schedule", 0.1, ("b",), 2, 3, {"b": "ann"})
    assert rows.contract_of((0, CONTRACT_OF_VERSION_1)) == (0, contract)


def test_document_of_an_earlier_version_is_upgraded_and_saved_with_the_new_one(tmp_path):
    store, assets = Store(tmp_path / "j.sqlite"), assets_of(site({"b": battery()}))
    for name in ("b", "since removed"):
        store.db.execute("INSERT INTO states VALUES (?, ?, 1)", [name, json.dumps({"at_s": 1, "level": 0.4})])
    assert store.states_of(store.restore(T0).states, assets) == {"b": BatteryState(1, soc=0.4)}
    store.save_measurements([], {"b": BatteryState(2, soc=0.5, max_charge_kw=3)})
    assert store.states_of(store.restore(T0).states, assets) == {"b": BatteryState(2, soc=0.5, max_charge_kw=3)}
    assert store.reader.notices() == []


def test_report_of_a_journal_whose_settings_are_unreadable_says_so(tmp_path):
    (store := Store(tmp_path / "j.sqlite")).save_contract(T0, Contract.of(site({})))
    store._write("UPDATE contracts SET document = ?", [("{}",)])
    store.close()
    with open_history(tmp_path / "j.sqlite") as history:
        assert (history.contracts(), len(history.notices())) == ({}, 1)
