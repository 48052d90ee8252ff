"""The limits on incoming messages."""

import asyncio
import json
from types import SimpleNamespace

import pytest

from controller.domain.clock import Clock
from controller.domain.rate_limit import Allowance, Rate
from controller.runtime.mqtt.inbox import Inbox, Route
from controller.wire.limits import excess


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"[" * 32 + b"]" * 32, None),
        (b"[" * 33 + b"]" * 33, "nested more than 32 deep"),
        (b'{"a":' * 5000, "nested more than 32 deep"),
        (json.dumps({"note": '\\"' + "[" * 99, "rows": [[1]] * 99}).encode(), None),
        (json.dumps(["\\", json.loads("[" * 40 + "]" * 40)]).encode(), "nested more than 32 deep"),
        (b" " * 65536, None),
        (b" " * 65537, "longer than 65536 bytes"),
    ],
    ids=range(7),
)
def test_size_and_depth(payload, reason):
    assert excess(payload) == (reason and f"the message is {reason}")


def test_allowance_comes_back_evenly_and_is_not_saved_up():
    allowance = Allowance(Rate(10, 100))
    assert [sum(allowance.spend(at_s) for _ in range(50)) for at_s in (0, 35, 1e6)] == [10, 3, 10]


async def test_past_the_rate_comes_a_refusal_past_the_refusals_silence_and_another_topic_is_not_held_up(monkeypatch):
    monkeypatch.setattr("controller.runtime.mqtt.inbox.yield_to_orders", lambda: asyncio.sleep(0))
    monkeypatch.setattr("controller.runtime.mqtt.inbox._FLOOD_PAUSE_S", 0)
    seen, has_plan = [], asyncio.Event()
    inbox = Inbox(SimpleNamespace(monotonic=lambda: 0.0, wait=Clock().wait))
    take, refuse = (lambda topic, _: seen.append(topic)), (lambda _topic, _payload, reason: seen.append(reason))
    assert inbox.add(Route(topic, take, refuse, Rate(300)) for topic in ("a/+", "b")) == {"a/+": 1, "b": 1}
    for topic in [*["a/1"] * 5000, "a/" + "x" * 65000, "a/1/response", "c", "b"]:
        inbox.receive(topic, b"{}")
    has_plan.set()
    serving = asyncio.create_task(inbox.run(has_plan, lambda: False))
    for _ in range(2000):
        await asyncio.sleep(0)
    serving.cancel()
    refusal = "this topic takes 300 messages in 300 s; try again later"
    assert seen == ["a/1", "b", *["a/1"] * 299, *[refusal] * 500]
