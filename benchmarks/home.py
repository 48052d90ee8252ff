"""One home: the time for a plan, the time from an order to the first register write, and memory.

    python -m benchmarks.home [--dashboards N] [--rounds N]

The daemon is a real `gridkeel run` against Mosquitto with its default settings. The simulators and
the BSP run in this process, so that one clock times both the publish and the write's arrival.
Dashboards are clients in a third process, which ask for what the pages ask for, as often.
"""

import argparse
import asyncio
import gc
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
from controller.domain.clock import Clock
from controller.runtime.mqtt.connection import client_for
from controller.site.model import Site
from drivers.signals import Command
from simulators.demo.day import EXAMPLES, START
from simulators.devices.modbus.server import serve
from simulators.physics.battery import Battery
from simulators.physics.tank import Tank
from simulators.physics.world import World
from tests.end_to_end.processes import Processes

ROUNDS = 300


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
    """Notes when a register write moves a setpoint by half a kW or more."""

    def __init__(self, site: Site, start_s: float) -> None:
        super().__init__(site, start_s)
        self.written: asyncio.Future[float] | None = None
        self._watch(self.device("battery", Battery))
        self._watch(self.device("tank", Tank))

    def _watch(self, device: Battery | Tank) -> None:
        pass_on, setpoint_kw = device.command, 0.0

        def note(command: Command | None, *expiry: Any) -> None:
            nonlocal setpoint_kw
            if command and command.power_kw is not None:
                if self.written and not self.written.done() and abs(command.power_kw - setpoint_kw) > 0.5:
                    self.written.set_result(time.perf_counter())
                setpoint_kw = command.power_kw
            pass_on(command, *expiry)

        device.command = note


async def latency_ms(client: aiomqtt.Client, world: WatchedWorld, name: str, revision: int) -> float:
    """Revision 1 orders a kW at once, and revision 2 cancels it."""
    now = datetime.now(UTC)
    span = {"start": now.isoformat(), "end": (now + timedelta(minutes=15)).isoformat(), "ramp_s": 0}
    order = {"id": name, "revision": revision, "direction": "up", "power_kw": 2 - revision, **span}
    world.written, sent_s = asyncio.get_running_loop().create_future(), time.perf_counter()
    await client.publish("gridkeel/home/order", json.dumps(order), qos=1)
    return 1000 * (await asyncio.wait_for(world.written, 5) - sent_s)


async def daemon_figures(processes: Processes, rounds: int = ROUNDS, dashboards: int = 0) -> list[Figure]:
    site, clock = api.load_site(processes.site), Clock()
    world, figures = WatchedWorld(site, clock.now()), []
    async with serve(site, world, clock), client_for(site.broker()) as client:
        daemon = psutil.Process((await asyncio.to_thread(processes.run)).pid)
        (solver,) = daemon.children()
        if dashboards:
            command = [sys.executable, "-m", "benchmarks.dashboards", f"http://{site.web.listen}/", str(dashboards)]
            viewers = processes.start("dashboards", command)
        await asyncio.sleep(10)  # the devices settle on the plan
        latencies_ms: dict[bool, list[float]] = {False: [], True: []}
        for number in range(rounds):  # the first order starts a solve, which the second runs into
            for name, revision in (("a", 1), ("b", 1), ("a", 2), ("b", 2)):
                is_solving = solver.status() == psutil.STATUS_RUNNING
                taken_ms = await latency_ms(client, world, f"{name}{number}", revision)
                latencies_ms[is_solving] += [taken_ms] if revision == 1 else []
                await asyncio.sleep(random.uniform(0.01, 0.03))
            await asyncio.sleep(random.uniform(0.3, 0.5))
        for is_solving, times_ms in latencies_ms.items():
            name = f"order to write, solver {'running' if is_solving else 'idle'} ({len(times_ms)} orders)"
            figures += [
                Figure(f"{name}, median", float(np.median(times_ms)), "ms"),
                Figure(f"{name}, p99", float(np.percentile(times_ms, 99)), "ms", at_most=25),
            ]
        if dashboards:
            assert viewers.poll() is None, (processes.folder / "dashboards.log").read_text()
            viewers.terminate()
        peak_mb = sum(_peak_resident_kb(process.pid) for process in (daemon, solver)) * 1024 / 1e6
        daemon.terminate()
        await asyncio.to_thread(daemon.wait)
    return [*figures, Figure("daemon and solver, sum of peak resident memory", peak_mb, "MB", at_most=200)]


def _peak_resident_kb(pid: int) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))


def resting_site() -> str:
    """The starter site, arranged so that at any time of day the battery rests and the car is yet to come."""
    starter = (Path(api.__file__).parent / "site/starter.toml").read_text()
    starter = starter.replace("embedded://127.0.0.1:18830", "mqtt://127.0.0.1:1883").replace("Europe/Helsinki", "UTC")
    starter = starter.replace("wear_per_kwh = 0.015", "wear_per_kwh = 0.1\nend_soc = 0.5")
    for usual, hours in (("17:30", 6), ("07:30", 20)):
        starter = starter.replace(usual, f"{datetime.now(UTC) + timedelta(hours=hours):%H}:00")
    return starter


def main() -> int:
    parser = argparse.ArgumentParser(description="One home's plan time, order latency and memory.")
    parser.add_argument("--dashboards", type=int, default=0, metavar="N", help="keep this many dashboards open")
    parser.add_argument("--rounds", type=int, default=ROUNDS, metavar="N", help="of two orders each")
    options = parser.parse_args()
    random.seed(1)
    figures = [] if options.dashboards else plan_times()  # which no dashboard touches
    gc.freeze()  # this process's own pauses would be taken for the daemon's
    with TemporaryDirectory() as folder, Processes(Path(folder), resting_site()) as processes:
        processes.mosquitto()
        figures += asyncio.run(daemon_figures(processes, options.rounds, options.dashboards))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
