"""Damaged messages of every kind: each is answered or refused, and nothing is raised."""

import asyncio
import json
from collections import Counter

from controller.wire import curves
from controller.wire.cooperation import Topics
from controller.wire.inbound import Malformed
from drivers.common.errors import InputError
from simulators.demo.rig import rig
from tests.fuzz.damage import damaged, damaged_text, examples, survive
from tests.kit import T0, battery, charger, message, site, tank

HOUR = {"start": "2026-03-03T14:00:00Z", "end": "2026-03-03T15:00:00Z"}
GOOD = {
    "order": message("up", 2, 60, 900, ramp_s=30, price_per_mwh=100),
    "award": message("down", 2, 3600, 7200, price_per_mw_h=10),
    "setpoint/afrr": {"time": "2026-03-03T12:00:00Z", "power_kw": 1},
    "series/buy": [{"time": f"2026-03-03T{hour}:00:00Z", "value": 0.2} for hour in (12, 13, 14)],
    "ev/car/visit": {"arrive": HOUR["start"], "leave": HOUR["end"], "target_soc": 0.8, "soc": 0.3},
    "bid/accept": {"id": "c", "direction": "up", "energy_kwh": 1, "price_per_kwh": 0.3},
    "owner/boost": {"device": "t", "minutes": 30},
    "owner/pause": {"paused": True, "until": HOUR["end"]},
}


def payload_of(document, chance):
    if chance.random() < 0.2:
        return damaged_text(json.dumps(document), chance).encode() or b"?"
    return json.dumps(damaged(document, chance)).encode()


async def test_running_daemon_answers_each_and_goes_on_planning(tmp_path):
    devices = {"b": battery(), "t": tank(), "car": charger("18:00", "07:00", 10, capacity_kwh=60)}
    answers, sent = Counter(), Counter()
    async with asyncio.timeout(300), rig(site(devices), T0, 1e6, tmp_path) as home, home.daemon() as daemon:
        daemon.connection.on_publish = lambda topic, _: answers.update([topic.removesuffix("/response")])
        for number, chance in examples(10):
            for topic, good in GOOD.items():
                named = good | {"id": str(number)} if topic in ("order", "award") else good
                daemon.inbox.receive(topic, payload_of(named, chance))
                sent[topic] += not topic.startswith("setpoint")  # one that is followed gets no answer
        await home.clock.sleep(3)
        assert daemon.engine.plan_fault is None
    assert {topic: answers[topic] for topic in +sent} == +sent


def test_bid_request():
    def read(chance):
        payload = payload_of({"id": "c", **HOUR, "tolerance_kwh": 1, "valid_s": 300}, chance)
        if isinstance(asked := curves.parse(curves.BidRequest, payload), Malformed):
            raise InputError(curves.Rejected(id=asked.id, reason=asked.reason).to_json())
        return asked

    assert all(asked.start < asked.end and asked.start % 900 == 0 for asked in survive(300, read))


def test_message_from_a_peer():
    head = {"day": "2026-03-04", "setup": "abc", "attempt": 1}
    step = head | {"caller": "a", "iteration": 1, "power_kw": [1.0, 2.0]}
    kinds = [head | {"kind": "start", "members": ["a", "b"]}, step | {"kind": "total", "outcome": "gained"}]
    topics = Topics("b", "street")

    def read(chance):
        try:
            return topics.read("gridkeel/a/cooperation/street/all", payload_of(chance.choice(kinds), chance))
        except ValueError as error:
            raise InputError(str(error)) from None

    assert {(sender, said.kind) for sender, said in survive(300, read)} == {("a", "start"), ("a", "total")}
