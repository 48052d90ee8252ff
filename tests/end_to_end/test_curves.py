"""A curve is asked for and sold over MQTT, and delivered across a restart."""

import asyncio
import json
from datetime import timedelta

from pytest import approx

from controller.runtime.mqtt.connection import client_for
from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import rows, until
from tests.kit import NOON, T0, battery, site

CELL = battery(capacity_kwh=0.5, initial={"soc": 0}, wear_per_kwh=0.01, end_soc=0)
WINDOW = {key: (NOON + timedelta(minutes=at)).isoformat() for key, at in (("start", 15), ("end", 30))}


async def ask(home, topic, payload):
    async with client_for(home.site.broker()) as client:
        await client.subscribe("gridkeel/test/bid/" + ("response" if topic == "request" else "accept/response"), 1)
        await client.publish(f"gridkeel/test/bid/{topic}", json.dumps(payload), 1)
        return json.loads((await anext(client.messages)).payload)


async def test_battery_charges_beforehand_and_delivers_what_was_sold(tmp_path):
    empty = site({"b": CELL}, load_kw=3, mfrr={"gate_minutes": 0}, control={"period_s": 10})
    async with asyncio.timeout(90), rig(empty, T0 - 60, 1e6, tmp_path) as home:
        async with home.daemon():
            assert "end" in (await ask(home, "request", {"id": "x", "start": WINDOW["start"]}))["reason"]
            assert (await ask(home, "accept", {"id": "x", "direction": "up", "energy_kwh": 1}))["status"] == "rejected"
            offered = await ask(home, "request", {"id": "x", **WINDOW, "tolerance_kwh": 1.6, "valid_s": 20})
            (point,) = (point for point in offered["curve"] if point["direction"] == "up")
            assert (point["price_per_kwh"], point["energy_kwh"]) == approx((0.02, 0.4))
            taken = {"id": "x", "direction": "up", "price_per_kwh": 0.1}
            sold = await ask(home, "accept", taken)
            shapes = [(o["direction"], o["power_kw"], o["price_per_mwh"]) for o in sold["orders"]]
            assert shapes == [("down", 1.6, 0), ("up", 1.6, 100)]
        async with home.daemon():
            assert await ask(home, "accept", taken) == sold
            await until(home, 1830)
            assert await home.player.until(lambda: "x/2" in home.player.deliveries)
            report = home.player.deliveries["x/2"]
            assert report.passed and report.delivered_kwh == approx(0.4, rel=0.05)
            assert report.quarters[0].baseline_kw == approx(3)
    assert rows(tmp_path, "SELECT count(*) FROM commitments") == [(2,)]
