"""The real daemon, journal and solver in simulated time, with no sockets: so a run can be repeated exactly.

A solve takes half a second and a write 20 ms, so messages race. The broker is played here, and sends again what was
not acknowledged.
"""

import asyncio
import json
import os
import random
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import AsyncMock, patch

from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Receipt
from controller.runtime.mqtt.presence import Presence
from drivers.common.endpoint import Endpoint
from drivers.fleet import Fleet
from drivers.modbus.address import Address
from simulators.demo.rig import readdressed
from simulators.physics.world import World
from simulators.soak.gateway import Gateway
from simulators.soak.parts import Cable
from simulators.soak.virtual_loop import LoopClock, VirtualTimeLoop
from tests.kit import T0, site

NOWHERE = Endpoint("127.0.0.1", 1)  # nothing connects to it


class DirectFleet(Fleet):
    """Reads and steers the physics itself. A device keeps its command when the daemon dies, as for its watchdog."""

    def __init__(self, bench, _devices, clock, period_s, **_):
        super().__init__([], clock, period_s)
        self._bench, self._period_s, self._polled_faster, self.readings = bench, period_s, {}, {}

    def command(self, device_id, command):
        self._bench.advance()
        self._bench.world.command(device_id, command)

    def poll_faster(self, device_id, period_s, on_reading=None):
        self._polled_faster[device_id] = period_s and (on_reading or (lambda: None))

    async def run(self):
        bench = self._bench
        while not self._stopping.is_set():
            bench.advance()
            for name in bench.site.devices.keys() - bench.silent:
                self.readings[name] = replace(bench.world.reading(name), at_s=bench.clock.monotonic())
            self.polled.set()
            for call in filter(None, self._polled_faster.values()):
                call()
            period_s = 0.2 if any(self._polled_faster.values()) else self._period_s
            await asyncio.sleep(period_s - bench.clock.monotonic() % period_s + 1e-4)


class Bench(ExitStack):
    """Times are seconds after noon."""

    def __init__(self, devices, *, makes_offers=False, **keys):
        super().__init__()
        self._runner = self.enter_context(asyncio.Runner(loop_factory=VirtualTimeLoop))
        home = site(devices, **{"load_kw": 1, **({} if makes_offers else {"reserves": {}}), **keys})
        home = home.model_copy(update={"site": home.site.model_copy(update={"id": f"test{os.getpid()}"})})
        addresses = {name: Address(NOWHERE, unit) for unit, name in enumerate(home.devices, 1)}
        self.site = readdressed(home, addresses, NOWHERE, Path(self.enter_context(TemporaryDirectory())))
        self.world, self.silent, self.heard = World(self.site, T0), set(), defaultdict(list)
        self.unacknowledged, self._numbers, self._connection = {}, count(), None
        self.on_heard = lambda topic, document: None
        self.enter_context(patch("controller.runtime.daemon.Fleet", partial(DirectFleet, self)))
        self.enter_context(patch.object(Presence, "check", AsyncMock()))
        self.enter_context(patch.object(BrokerConnection, "run", lambda connection: self._serve(connection)))
        self._runner.run(self._boot())
        self.callback(lambda: self.gateway.is_running and self.kill())

    async def _boot(self):
        self.clock = LoopClock(T0)
        self.gateway = Gateway(self.site, self.clock, Cable(NOWHERE), random.Random(0))
        self.gateway.start()

    async def _serve(self, connection):
        async def publish(_client, outgoing):
            self.heard[outgoing.topic].append(document := json.loads(outgoing.payload))
            self.on_heard(outgoing.topic, document)
            if outgoing.on_sent:
                outgoing.on_sent()

        connection._publish, connection.is_subscribed, self._connection = publish, True, connection
        for number in list(self.unacknowledged):
            self._deliver(number)
        await connection._publish_all(None)

    def _deliver(self, number):
        connection = self._connection

        def ack():
            if connection is self._connection:
                self.unacknowledged.pop(number, None)

        receipt = Receipt(ack, partial(connection._ack_after_answers, ack))
        connection._on_message(*self.unacknowledged[number], receipt)

    @property
    def daemon(self):
        return self.gateway._daemon

    @property
    def now_s(self):
        return self.clock.monotonic()

    def advance(self):
        self.world.advance(T0 + self.now_s)

    def wait(self, seconds):
        self._runner.run(asyncio.sleep(seconds))
        self.advance()
        assert not self.gateway.crashes

    def until(self, at_s):
        self.wait(max(at_s - self.now_s, 0))

    def publish(self, topic, document):
        async def deliver():
            if self._connection:
                self._deliver(number)

        self.unacknowledged[number := next(self._numbers)] = topic, json.dumps(document).encode()
        self._runner.run(deliver())

    def ask(self, topic, document, patience_s=10):
        answers, until_s = self.heard[f"{topic}/response"], self.now_s + patience_s
        known = len(answers)
        self.publish(topic, document)
        while len(answers) == known and self.now_s < until_s:
            self.wait(0.05)
        return answers[known]

    def kill(self):
        self._connection = None
        self._runner.run(self.gateway.kill())

    def start(self):
        async def start():
            self.gateway.start()

        self._runner.run(start())

    def baseline_kw(self, at_s):
        """As it was published last."""
        slots = (slot for document in reversed(self.heard["baseline"]) for slot in document["slots"])
        start_s = T0 + at_s // 900 * 900
        return next(s["baseline_kw"] for s in slots if datetime.fromisoformat(s["start"]).timestamp() == start_s)
