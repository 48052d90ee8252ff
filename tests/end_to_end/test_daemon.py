"""The daemon over real sockets, on a virtual clock."""

import asyncio
import json
import sqlite3
import sys
from contextlib import asynccontextmanager

from pytest import approx

from controller.journal.store import Store
from controller.runtime.mqtt.connection import client_for
from controller.runtime.solver.process import SolverProcess
from simulators.bsp.script import Script
from simulators.bsp.verdict import judge
from simulators.demo.rig import rig
from tests.kit import T0, battery, charger, hourly, message, site, tank

HOME = site({"b": battery(end_soc=0.5, wear_per_kwh=0.01), "t": tank()}, load_kw=1, control={"period_s": 2})


@asynccontextmanager
async def running(tmp_path, one=HOME):
    async with asyncio.timeout(90), rig(one, T0, 1e6, tmp_path) as home:
        yield home


async def ask(home, payload, kind="order"):
    async with client_for(home.site.broker()) as client:
        await client.subscribe(f"gridkeel/test/{kind}/response", 1)
        await client.publish(f"gridkeel/test/{kind}", payload if isinstance(payload, bytes) else json.dumps(payload), 1)
        return json.loads((await anext(client.messages)).payload)


async def retained(home, topic):
    async with client_for(home.site.broker()) as client:
        await client.subscribe(f"gridkeel/test/{topic}", 1)
        return json.loads((await anext(client.messages)).payload)


async def until(home, at_s):
    await home.clock.sleep(T0 + at_s - home.clock.now())
    home.world.advance(home.clock.now())


async def report(home):
    assert await home.player.until(lambda: "o" in home.player.deliveries)
    return home.player.deliveries["o"]


def rows(tmp_path, query):
    return sqlite3.connect(tmp_path / "test.sqlite").execute(query).fetchall()


async def test_order_is_on_disk_when_answered_moves_the_meter_and_is_journalled(tmp_path):
    async with running(tmp_path) as home, home.daemon():
        answer = await ask(home, message("up", 3, 20, 200))
        assert answer == {"id": "o", "revision": 1, "status": "accepted", "power_kw": 3}
        assert rows(tmp_path, "SELECT id, power_kw FROM commitments") == [("o", 3)]
        await until(home, 100)
        assert home.world.grid_kw == approx(-2, abs=0.03)
        assert (await retained(home, "baseline"))["slots"][0] == {
            "start": "2026-03-03T12:00:00Z",
            "end": "2026-03-03T12:15:00Z",
            "baseline_kw": 1,
            "frozen": True,
        }
        assert len((await retained(home, "plan"))["slots"]) == 96
        await until(home, 205)
        assert (await report(home)).delivered_kwh == approx(0.15, rel=0.02)
    for table in ("baselines", "plans", "measurements", "deliveries"):
        assert rows(tmp_path, f"SELECT count(*) FROM {table}") > [(0,)]


async def test_stopping_releases_the_devices_and_a_restart_carries_the_order_on(tmp_path):
    async with running(tmp_path) as home:
        async with home.daemon():
            first = await ask(home, message("up", 8, 0, 300))
            await until(home, 100)
        await until(home, 130)
        assert home.world.power_kw("b") == approx(0)
        assert (await retained(home, "status"))["state"] == "offline"
        async with home.daemon():
            assert await ask(home, message("up", 8, 0, 300)) == first
            await until(home, 200)
            assert home.world.grid_kw == approx(1 - first["power_kw"], abs=0.05)
            await until(home, 305)
            delivery = await report(home)
    assert (delivery.gap_s, delivery.bridged_s) == approx((0, 30), abs=3)
    assert delivery.delivered_kwh == approx(first["power_kw"] * 268 / 3600, rel=0.02)


async def test_count_of_a_price_tier_survives_a_restart(tmp_path):
    tiers = {"per": "month", "steps": [{"above_kwh": 300, "add": 0.1}]}
    one = site({}, load_kw=36, prices={"buy": 0.2, "buy_tiers": tiers}, control={"period_s": 2})
    async with running(tmp_path, one) as home:
        async with home.daemon():
            await until(home, 100)
        async with home.daemon() as daemon:
            await until(home, 150)
            assert daemon.engine.tiers.counts["buy"].kwh == approx(1.5, abs=0.15)


async def test_order_sent_while_the_daemon_is_down_is_answered_when_it_returns(tmp_path):
    async with running(tmp_path) as home:
        async with home.daemon():
            pass
        asking = asyncio.create_task(ask(home, message("up", 1, 60, 120)))
        await asyncio.sleep(0.3)
        async with home.daemon():
            assert (await asking)["status"] == "accepted"


async def test_bad_messages_are_rejected_and_change_nothing(tmp_path):
    async with running(tmp_path) as home, home.daemon():
        for kind, payload in [("order", b"up!"), ("order", message("up", -3, 0, 60)), ("award", {"id": "a"})]:
            answer = await ask(home, payload, kind)
            assert answer["status"] == "rejected"
            assert answer["reason"]
        await until(home, 20)
        assert home.world.grid_kw == approx(1, abs=0.02)
        assert rows(tmp_path, "SELECT * FROM commitments") == []


async def test_order_that_cannot_be_saved_is_rejected_and_not_carried_out(tmp_path, monkeypatch):
    def full_disk(self, c):
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(Store, "save_commitment", full_disk)
    async with running(tmp_path) as home, home.daemon():
        assert "disk is full" in (await ask(home, message("up", 3, 0, 200)))["reason"]
        await until(home, 20)
        assert home.world.grid_kw == approx(1, abs=0.02)


async def test_hanging_solver_leaves_rules_in_charge_and_orders_are_still_delivered(tmp_path):
    solver = SolverProcess([sys.executable, "-c", "import time; time.sleep(600)"], grace_s=-19.7)
    async with running(tmp_path) as home, home.daemon(solver):
        assert home.player.status.state == "degraded"
        assert "following self-consumption rules" in home.player.status.problems[0]
        assert (await ask(home, message("up", 2, 10, 200)))["status"] == "accepted"
        await until(home, 205)
        assert (await report(home)).passed
        assert "offer: the last plan failed; only what is awarded is offered" in home.player.status.problems


async def test_plan_is_solved_again_each_quarter_hour_and_telemetry_keeps_coming(tmp_path):
    async with running(tmp_path) as home, home.daemon():
        await until(home, 1810)
    assert [made_s - T0 for (made_s,) in rows(tmp_path, "SELECT made_s FROM plans")] == approx([0, 900, 1800], abs=1)
    assert len(home.player.telemetry) >= 181


async def test_drill_fails_an_order_that_the_site_cannot_fill_or_follow(tmp_path):
    orders = [
        {"id": "good", "direction": "up", "power_kw": 2, "start_s": 10, "end_s": 130},
        {"id": "large", "direction": "up", "power_kw": 9, "start_s": 140, "end_s": 260},
        {"id": "brief", "direction": "down", "power_kw": 2, "start_s": 270, "end_s": 271},
    ]
    script = Script.model_validate({"orders": orders})
    async with running(tmp_path) as home, home.daemon():
        await home.player.play(script, T0)
    checks = judge(home.player.exchanges, home.player.telemetry, home.player.deliveries, script.limits)
    failed = {(check.id, check.check) for check in checks if not check.passed}
    assert {check.check for check in checks if check.id == "good"} == {
        "answer",
        "response",
        "tracking",
        "energy",
    }
    assert failed == {("large", "answer"), ("brief", "response"), ("brief", "energy")}


async def test_one_off_departure_over_mqtt_is_answered_and_charges_the_car(tmp_path):
    garage = site({"car": charger("11:00", "23:00", 5.0)}, buy=hourly([0.5] * 3, 0.1), control={"period_s": 5})
    async with rig(garage, T0, 1e6, tmp_path) as home, home.daemon():
        await until(home, 30)
        assert home.world.power_kw("car") == 0
        assert (await ask(home, {"leave": "soon"}, "ev/car/visit"))["status"] == "rejected"
        wish = {"leave": "2026-03-03T12:20:00Z", "energy_kwh": 3.6}
        assert (await ask(home, wish, "ev/car/visit"))["status"] == "accepted"
        await until(home, 120)
        assert home.world.power_kw("car") > 10
