"""Seven daemons, each with its own simulated devices, agree on tomorrow over Mosquitto."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import date

import numpy as np
from pytest import approx

from controller.domain.clock import Clock
from controller.markets.reserves.acceptance import answer_by_rules
from controller.runtime.daemon import Daemon
from controller.runtime.mqtt.connection import client_for
from controller.runtime.solver.process import SolverProcess
from controller.site.model import BrokerUrl
from drivers.common.endpoint import Endpoint
from simulators.demo.rig import readdressed, rig
from simulators.devices.modbus.server import serve
from simulators.physics.world import World
from tests.end_to_end.processes import Processes
from tests.kit import T0, battery, order, site

NAMES = [f"home{number}" for number in range(7)]
MIDNIGHT_S, TOMORROW = T0 + 12 * 3600, date(2026, 3, 4)
NIGHT = {"daily": [0.1] * 3 + [0.3] * 21}


class Evening(Clock):
    """Real seconds, from 23:20."""

    is_real = False

    def __init__(self):
        self._shift_s = MIDNIGHT_S - 2400 - self.monotonic()

    def now(self):
        return self.monotonic() + self._shift_s


class SharedSolver(SolverProcess):
    async def close(self):
        """No daemon may take it from the others."""


def home(name, wait_s=15.0):
    rules = {"group": "street", "peers": NAMES, "lambda": 0.1, "at": "23:20", "plans": 3, "wait_s": wait_s}
    return site(
        {"b": battery(wear_per_kwh=0.01, initial={"soc": 0.1})},
        buy=NIGHT,
        load_kw=0.2 + 0.02 * NAMES.index(name),
        limits={"id": name},
        mfrr={"gate_minutes": 50},
        control={"period_s": 10},
        cooperation=rules,
    )


@asynccontextmanager
async def street(folder, wait_s=15.0, group_url=None):
    clock, solver, daemons = Evening(), SharedSolver(), {}
    async with asyncio.timeout(120), AsyncExitStack() as stack:
        (processes := stack.enter_context(Processes(folder, ""))).mosquitto()
        stack.push_async_callback(SolverProcess.close, solver)
        for name in NAMES:
            servers = await stack.enter_async_context(
                serve(home(name), World(home(name), clock.now()), clock, free_ports=True)
            )
            placed = readdressed(home(name, wait_s), servers, Endpoint("127.0.0.1", processes.port(1883)), folder)
            placed = placed.model_copy(update={"mqtt": placed.mqtt.model_copy(update={"group_url": group_url})})
            daemons[name] = Daemon(placed, clock, solver)
            daemons[name]._offers.after_plan = lambda: None  # seven offers would only slow the test
        await solver.start()
        async with asyncio.TaskGroup() as tasks:
            yield daemons, {name: tasks.create_task(daemon.run()) for name, daemon in daemons.items()}
            for daemon in daemons.values():
                daemon.stop()


async def agreed(daemons, names):
    """What each has published, once it is checked against the others and against its baseline."""
    results = {}
    async with client_for(daemons[names[0]].site.broker()) as client:
        await client.subscribe("gridkeel/+/cooperation", 1)
        await client.publish(f"gridkeel/{names[0]}/cooperation/street/all", b'{"kind": "start"', 1)
        while results.keys() != set(names):
            message = await anext(client.messages)
            results[message.topic.value.split("/")[1]] = json.loads(message.payload)
    assert [(r["status"], r.get("members")) for r in results.values()] == [("agreed", names)] * len(names)
    (total_kw,) = {tuple(result["total_kw"]) for result in results.values()}
    assert total_kw == approx(np.sum([result["plan_kw"] for result in results.values()], axis=0), abs=1e-4)
    assert any(result["local_cost"] > 0 for result in results.values())
    for name, result in results.items():
        baseline_kw = [daemons[name].engine.baseline.at(MIDNIGHT_S + 900 * step) for step in range(96)]
        assert baseline_kw[1:] == approx(result["plan_kw"][1:], abs=1e-4)
        assert result["unmoved"] == ["2026-03-04T00:00:00Z"]  # the gate had frozen it
    return results


async def test_seven_daemons_agree_and_one_follows_its_plan_after_a_restart(tmp_path):
    (tmp_path / "group").mkdir()
    with Processes(tmp_path / "group", "") as group:
        group.mosquitto()
        url = BrokerUrl("mqtt", Endpoint("127.0.0.1", group.port(1883)))
        async with client_for(url) as operator:
            await operator.subscribe("#", 1)
            async with street(tmp_path, group_url=url) as (daemons, _):
                results = await agreed(daemons, NAMES)
            seen = [await anext(operator.messages) for _ in range(len(operator.messages))]
    assert {tuple(message.topic.value.split("/")[2:4]) for message in seen} == {("cooperation", "street")}
    unplanned = order("up", 1, 35.5 * 3600, 35.75 * 3600)
    assert "beyond" in answer_by_rules(daemons["home0"].engine.position, unplanned, MIDNIGHT_S - 2000).reason
    name = max(NAMES, key=lambda name: results[name]["local_cost"])
    plan_kw = results[name]["plan_kw"]
    step = next(step for step in range(1, 96) if plan_kw[step] > 1)  # it charges, when and as much as was agreed
    async with (
        asyncio.timeout(60),
        rig(home(name), MIDNIGHT_S + 900 * step, 1e6, tmp_path) as again,
        again.daemon() as daemon,
    ):
        await again.clock.sleep(60)
        again.world.advance(again.clock.now())
        assert again.world.grid_kw == approx(plan_kw[step], abs=0.05)
        starts_s = MIDNIGHT_S + 900.0 * np.arange(step, 96)
        assert daemon.engine.baseline.frozen_kw(starts_s, T0) == approx(plan_kw[step:], abs=1e-4)


async def test_six_still_agree_when_the_root_is_killed_midway(tmp_path):
    async with street(tmp_path, wait_s=2.5) as (daemons, running):
        root = daemons["home0"].cooperation.gateway.negotiation.seats[0]
        victim = daemons[root].cooperation
        receive = victim.gateway.receive

        def receive_until_killed(*heard):
            if victim.gateway.negotiation.known.iteration < 2:
                receive(*heard)
            elif not running[root].cancelling():
                running[root].cancel()

        victim.gateway.receive = receive_until_killed
        await agreed(daemons, [name for name in NAMES if name != root])
        assert running[root].cancelled()
    reborn = Daemon(daemons[root].site, daemons[root].clock)
    reborn.journal.close()
    assert reborn.cooperation.results[TOMORROW].status == "left_out"
    assert not reborn.engine.baseline.is_frozen(int(MIDNIGHT_S) + 7200, reborn.clock.now())
