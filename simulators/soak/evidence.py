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
from simulators.soak.story import LENGTH_S, Call, Story

_PREFIX = "gridkeel/soak/"
_TOPICS = ("order/response", "award/response", "delivery", "status", "baseline")
_AT_ONCE = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]  # Nagle's algorithm waits in real time
_AGAIN_S = 15.0


@dataclass(frozen=True, slots=True)
class Second:
    at_s: float
    shown_s: float
    """By the gateway's wall clock, which is all that a daemon can go by."""
    grid_kw: float
    device_kw: dict[str, float]
    soc: float
    tank_c: float


@dataclass(slots=True)
class Evidence:
    seconds: list[Second] = field(default_factory=list)
    heard: list[tuple[float, str, dict[str, Any]]] = field(default_factory=list)
    crashes: list[str] = field(default_factory=list)
    has_run_twice: bool = False

    def on(self, topic: str, id: str | None = None) -> list[tuple[float, dict[str, Any]]]:
        return [(at_s, body) for at_s, where, body in self.heard if where == topic and body.get("id") == id]

    def grants(self, call: Call) -> list[tuple[float, dict[str, Any]]]:
        return [(s, body) for s, body in self.on(f"{call.kind}/response", call.id) if body["status"] != "rejected"]


class Bsp:
    """Asks until it is answered, and repeats what was granted: once while it runs, and once after its end."""

    def __init__(self, story: Story, broker: Endpoint, evidence: Evidence) -> None:
        self._story, self.broker, self._evidence = story, broker, evidence
        self._client: aiomqtt.Client | None = None

    async def listen(self) -> None:
        """Until cancelled."""
        now, where = asyncio.get_running_loop().time, (self.broker.host, self.broker.port)
        try:
            async with aiomqtt.Client(*where, keepalive=3600, socket_options=_AT_ONCE) as client:
                await client.subscribe([(_PREFIX + topic, 1) for topic in _TOPICS])
                self._client = client
                async for message in client.messages:
                    topic = message.topic.value.removeprefix(_PREFIX)
                    self._evidence.heard.append((now(), topic, json.loads(message.payload)))
        finally:
            self._client = None

    async def ask(self, call: Call) -> None:
        now = asyncio.get_running_loop().time
        await asyncio.sleep(call.sent_s - now())
        while not self._evidence.on(f"{call.kind}/response", call.id) and now() < LENGTH_S:
            await self._send(call)
            await asyncio.sleep(_AGAIN_S)
        for again_s in ((call.start_s + call.end_s) / 2, LENGTH_S - 20):
            await asyncio.sleep(again_s - now())
            if self._evidence.grants(call):
                await self._send(call)

    async def _send(self, call: Call) -> None:
        start, end = (datetime.fromtimestamp(self._story.origin_s + s, UTC) for s in (call.start_s, call.end_s))
        request = {"direction": call.direction, "power_kw": call.power_kw, "start": start, "end": end}
        request |= {"ramp_s": 0} if call.kind == "order" else {}
        if self._client:
            with suppress(aiomqtt.MqttError):
                payload = json.dumps({"id": call.id, "revision": 1, **request}, default=datetime.isoformat)
                await self._client.publish(_PREFIX + call.kind, payload, 1)
