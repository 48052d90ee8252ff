"""One home: the time for a plan, the time from an order to the first register write, and memory.

    python -m benchmarks.home

The daemon is a real `gridkeel run` against Mosquitto with its default settings. The simulators and
the BSP run in this process, so that one clock times both the publish and the write's arrival.
"""

import asyncio
import json
import random
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiomqtt
import numpy as np
import psutil

from benchmarks.figures import Figure, report
from controller import api
from controller.clock import Clock
from controller.messaging.connection import client_for
from controller.site.model import Site
from drivers.signals import Command
from simulators.demo.day import EXAMPLES, START
from simulators.physics.battery import Battery
from simulators.server import serve
from simulators.world import World
from tests.end_to_end.processes import Processes

ORDERS = 500


def plan_times() -> list[Figure]:
    site = api.load_site(EXAMPLES / "home.toml")
    api.plan(site, START)  # loads the solver
    plans = [api.plan(site, START + timedelta(minutes=15 * slot)) for slot in range(96)]
    assert all(plan["status"] == "optimal" for plan in plans)
    times_ms = [1000 * plan["seconds"] for plan in plans]
    return [
        Figure("plan, median of a day's 96 starts", float(np.median(times_ms)), "ms", at_most=100),
        Figure("plan, slowest", max(times_ms), "ms", at_most=100),
    ]


class WatchedWorld(World):
    """Notes when a write to the battery's registers gives it a new setpoint."""

    def __init__(self, site: Site, start_s: float) -> None:
        super().__init__(site, start_s)
        self.written: asyncio.Future[float] | None = None
        battery, setpoint_kw = self.device("battery", Battery), 0.0
        pass_on = battery.command

        def note(command: Command | None, *expiry: Any) -> None:
            nonlocal setpoint_kw
            if command and command.power_kw is not None:
                if self.written and not self.written.done() and abs(command.power_kw - setpoint_kw) > 0.5:
                    self.written.set_result(time.perf_counter())
                setpoint_kw = command.power_kw
            pass_on(command, *expiry)

        battery.command = note


async def order_latencies_ms(client: aiomqtt.Client, world: WatchedWorld, name: str, pause_s: float) -> list[float]:
    """Orders and cancels in turn. Each accepted message starts a solve, which a short pause runs into."""
    latencies_ms = []
    for revision in range(1, ORDERS + 1):
        now = datetime.now(UTC)
        order = {
            "id": f"{name}-{(revision + 1) // 2}",
            "revision": 2 - revision % 2,
            "direction": "up",
            "power_kw": revision % 2,
            "start": now.isoformat(),
            "end": (now + timedelta(minutes=15)).isoformat(),
            "ramp_s": 0,
        }
        world.written, sent_s = asyncio.get_running_loop().create_future(), time.perf_counter()
        await client.publish("gridkeel/home/order", json.dumps(order), qos=1)
        latencies_ms.append(1000 * (await asyncio.wait_for(world.written, 5) - sent_s))
        await asyncio.sleep(pause_s * random.uniform(0.5, 1.5))
    return latencies_ms


async def daemon_figures(processes: Processes) -> list[Figure]:
    site, clock = api.load_site(processes.site), Clock()
    world, figures = WatchedWorld(site, clock.now()), []
    async with serve(site, world, clock), client_for(site.broker()) as client:
        daemon = psutil.Process((await asyncio.to_thread(processes.run)).pid)
        await asyncio.sleep(10)  # the devices settle on the plan
        (solver,) = daemon.children()
        for name, pause_s in (("between solves", 0.2), ("during solves", 0.02)):
            began_s, busy_s = time.monotonic(), solver.cpu_times().user
            latencies_ms = await order_latencies_ms(client, world, name[0], pause_s)
            busy = (solver.cpu_times().user - busy_s) / (time.monotonic() - began_s)
            figures += [
                Figure(f"order to write {name}, median", float(np.median(latencies_ms)), "ms"),
                Figure(f"order to write {name}, p99", float(np.percentile(latencies_ms, 99)), "ms", at_most=25),
                Figure("  solver busy meanwhile", 100 * busy, "%"),
            ]
        peak_mb = sum(_peak_resident_kb(process.pid) for process in (daemon, solver)) * 1024 / 1e6
        daemon.terminate()
        await asyncio.to_thread(daemon.wait)
    return [*figures, Figure("daemon and solver, sum of peak resident memory", peak_mb, "MB", at_most=200)]


def _peak_resident_kb(pid: int) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def main() -> int:
    random.seed(1)
    # The starter site has flat prices, so its battery has room for the orders at any time of day.
    starter = (Path(api.__file__).parent / "site/starter.toml").read_text()
    starter = starter.replace("embedded://127.0.0.1:18830", "mqtt://127.0.0.1:1883")
    starter = starter.replace("wear_per_kwh = 0.015", "wear_per_kwh = 0.1\nend_soc = 0.5")
    figures = plan_times()
    with TemporaryDirectory() as folder, Processes(Path(folder), starter) as processes:
        processes.mosquitto()
        figures += asyncio.run(daemon_figures(processes))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
