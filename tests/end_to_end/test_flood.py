"""Floods, bursts, and what a broker has kept."""

import asyncio
import json

from controller.domain.rate_limit import Rate
from controller.runtime.mqtt.connection import client_for
from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import rows
from tests.kit import T0, battery, message, site


async def test_real_orders_pass_a_flood_which_leaves_little_in_the_journal(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.runtime.mqtt.inbox.REFUSALS", Rate(170))
    answers = []

    def hear(topic, payload):
        if topic == "order/response":
            answers.append(json.loads(payload))

    def send(document):
        daemon.inbox.receive("order", json.dumps(document).encode())

    async with asyncio.timeout(90), rig(site({"b": battery()}, load_kw=1), T0, 1e6, tmp_path) as home:
        async with client_for(home.site.broker()) as client:
            stale = json.dumps(message("up", 3, -86400, -86000, id="yesterday"))
            await client.publish("gridkeel/test/order", stale, 1, retain=True)
        async with home.daemon() as daemon:
            await home.clock.sleep(1)
            assert rows(tmp_path, "SELECT id, power_kw FROM commitments") == [("yesterday", 0)]
            daemon.connection.on_publish = hear
            for number in range(1100):
                send(message("up", 1, -900, -600, id=f"over-{number}"))
                send({"id": "bad"})
                send(message("up", 2, 0, 600, id="again"))
            send(message("up", 1, 0, 600, id="real"))
            send(message("up", 1, 0, 600, id="withdrawn"))
            send({"id": "withdrawn", "revision": 2, "power_kw": 0})
            await home.clock.sleep(1)
            assert daemon.engine.position.ordered_kw(T0 + 10) == -3
    first = [(answer["id"], answer["status"]) for answer in answers[:4]]
    assert first == [(id, "accepted") for id in ("again", "real", "withdrawn", "withdrawn")]
    assert len(answers) == 4 + 170 - 1  # yesterday's took one
    assert rows(tmp_path, "SELECT count(*) FROM commitments") == [(4 + 50,)]
