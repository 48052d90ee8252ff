"""What is seen of a run from outside the daemon: the physics each second, and what reaches the BSP."""

import asyncio
import json
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import aiomqtt

from drivers.common.endpoint import Endpoint
from simulators.soak.scenario import LENGTH_S, Call, Scenario

_PREFIX = "gridkeel/soak/"
_TOPICS = ("order/response", "award/response", "delivery", "status", "baseline")
_NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]  # Nagle's algorithm waits in real time
_RETRY_S = 15.0


@dataclass(frozen=True, slots=True)
class Second:
    """The physics at one sample. Its times are seconds from the run's start."""

    at_s: float
    shown_s: float
    """By the gateway's wall clock, which is all that a daemon can go by."""
    grid_kw: float
    device_kw: dict[str, float]
    soc: float
    tank_c: float


@dataclass(slots=True)
class Evidence:
    """All that the invariants are checked against."""

    seconds: list[Second] = field(default_factory=list)
    messages: list[tuple[float, str, dict[str, Any]]] = field(default_factory=list)
    """What reached the BSP: the time, the topic and the body."""
    crashes: list[str] = field(default_factory=list)
    has_run_twice: bool = False

    def on(self, topic: str, id: str | None = None) -> list[tuple[float, dict[str, Any]]]:
        """The times and bodies of a topic's messages that have this id."""
        return [(at_s, body) for at_s, where, body in self.messages if where == topic and body.get("id") == id]

    def responses(self, call: Call) -> list[tuple[float, dict[str, Any]]]:
        return self.on(f"{call.kind}/response", call.id)

    def grants(self, call: Call) -> list[tuple[float, dict[str, Any]]]:
        return [(at_s, body) for at_s, body in self.responses(call) if body["status"] != "rejected"]


class Bsp:
    """Sends each request until it is answered, and repeats a granted one: once while it runs, and once afterwards."""

    def __init__(self, scenario: Scenario, broker: Endpoint, evidence: Evidence) -> None:
        self._scenario, self.broker, self._evidence = scenario, broker, evidence
        self._client: aiomqtt.Client | None = None

    async def listen(self) -> None:
        """Collect the daemon's messages, until cancelled."""
        now = asyncio.get_running_loop().time
        address = self.broker.host, self.broker.port
        try:
            async with aiomqtt.Client(*address, keepalive=3600, socket_options=_NO_DELAY) as client:
                await client.subscribe([(_PREFIX + topic, 1) for topic in _TOPICS])
                self._client = client
                async for message in client.messages:
                    topic = message.topic.value.removeprefix(_PREFIX)
                    self._evidence.messages.append((now(), topic, json.loads(message.payload)))
        finally:
            self._client = None

    async def ask(self, call: Call) -> None:
        now = asyncio.get_running_loop().time
        await asyncio.sleep(call.sent_s - now())
        while not self._evidence.responses(call) and now() < LENGTH_S:
            await self._send(call)
            await asyncio.sleep(_RETRY_S)
        for again_s in ((call.start_s + call.end_s) / 2, LENGTH_S - 20):
            await asyncio.sleep(again_s - now())
            if self._evidence.grants(call):
                await self._send(call)

    async def _send(self, call: Call) -> None:
        start, end = (datetime.fromtimestamp(self._scenario.origin_s + s, UTC) for s in (call.start_s, call.end_s))
        request = {"direction": call.direction, "power_kw": call.power_kw, "start": start, "end": end}
        if call.kind == "order":
            request["ramp_s"] = 0
        if self._client:
            with suppress(aiomqtt.MqttError):
                payload = json.dumps({"id": call.id, "revision": 1, **request}, default=datetime.isoformat)
                await self._client.publish(_PREFIX + call.kind, payload, 1)
