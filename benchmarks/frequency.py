"""The time from a change of frequency at the meter to the battery's register write, while a solve runs.

    python -m benchmarks.frequency [--changes 300]

The daemon is a real `gridkeel run` on the starter site, against Mosquitto. The simulators run in this
process, so that one clock times both the change and the write's arrival. A later mFRR award, revised five
times a second, keeps the solver at work. A change has met a running solver if that ran at its start or at its end.
"""

import argparse
import asyncio
import gc
import itertools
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
from controller.control.frequency.products import PERIOD_S
from controller.domain.clock import Clock
from controller.runtime.mqtt.connection import client_for
from controller.site.model import Site
from drivers.signals import Command
from simulators.devices.modbus.server import serve
from simulators.physics.battery import Battery
from simulators.physics.world import World
from tests.end_to_end.processes import Processes

AWARD_KW = 2.0
_SWING_HZ = 0.08  # either side of 50, so that each change asks for 3.2 kW
_MIN_MOVE_KW = 2.4


class WatchedWorld(World):
    """Notes when a register write answers a change."""

    def __init__(self, site: Site, start_s: float) -> None:
        super().__init__(site, start_s)
        self._hz, self._setpoint_kw, self._before_kw = 50 + _SWING_HZ, 0.0, 0.0
        self._written: asyncio.Future[float] | None = None
        self.meter.follow_frequency(lambda at_s: self._hz)
        battery = self.device("battery", Battery)
        pass_on = battery.command

        def note(command: Command | None, *expiry: Any) -> None:
            if command and command.power_kw is not None:
                self._setpoint_kw = command.power_kw
                moved_kw = (command.power_kw - self._before_kw) * (1 if self._hz > 50 else -1)
                if self._written and not self._written.done() and moved_kw > _MIN_MOVE_KW:
                    self._written.set_result(time.perf_counter())
            pass_on(command, *expiry)

        battery.command = note

    async def latency_ms(self) -> float:
        self._written, self._before_kw = asyncio.get_running_loop().create_future(), self._setpoint_kw
        self._hz, changed_s = 100 - self._hz, time.perf_counter()
        return 1000 * (await asyncio.wait_for(self._written, 5) - changed_s)


async def award(client: aiomqtt.Client) -> None:
    now = datetime.now(UTC)
    span = {"start": now.isoformat(), "end": (now + timedelta(hours=2)).isoformat()}
    await client.subscribe("gridkeel/home/award/response", 1)
    await client.publish(
        "gridkeel/home/award", json.dumps({"id": "n", "product": "fcr-n", "power_kw": AWARD_KW, **span})
    )
    answer = json.loads((await asyncio.wait_for(anext(client.messages), 30)).payload)
    assert answer["status"] == "accepted", answer


async def keep_solving(client: aiomqtt.Client) -> None:
    """Each revision is sized, planned and offered around, so one solve follows another."""
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    span = {"start": (hour + timedelta(hours=3)).isoformat(), "end": (hour + timedelta(hours=4)).isoformat()}
    for revision in itertools.count(1):
        request = {"id": "later", "revision": revision, "direction": "up", "power_kw": 0.1 + revision % 2 / 10, **span}
        await client.publish("gridkeel/home/award", json.dumps(request))
        await asyncio.sleep(0.2)


async def daemon_figures(processes: Processes, changes: int) -> list[Figure]:
    site, clock = api.load_site(processes.site), Clock()
    world, every_ms, solving_ms = WatchedWorld(site, clock.now()), [], []
    async with serve(site, world, clock), client_for(site.broker()) as client:
        daemon = psutil.Process((await asyncio.to_thread(processes.run)).pid)
        await award(client)
        await asyncio.sleep(3)  # the battery settles on the first frequency
        (solver,) = daemon.children()
        solving = asyncio.create_task(keep_solving(client))
        for _ in range(changes):
            # A write is in step with the polls. Whole periods of chance put the next change at any phase.
            await asyncio.sleep(random.uniform(2 * PERIOD_S, 4 * PERIOD_S))
            was_solving = solver.status() == psutil.STATUS_RUNNING
            every_ms.append(await world.latency_ms())
            solving_ms += every_ms[-1:] if was_solving or solver.status() == psutil.STATUS_RUNNING else []
        solving.cancel()
        daemon.terminate()
        await asyncio.to_thread(daemon.wait)
    figures = [Figure("changes that met a running solver", 100 * len(solving_ms) / changes, "%", at_least=50)]
    for which, times_ms in (("all", every_ms), ("solver running", solving_ms)):
        name = f"frequency to write, {which} ({len(times_ms)} changes)"
        if times_ms:
            figures += [
                Figure(f"{name}, median", float(np.median(times_ms)), "ms"),
                Figure(f"{name}, p99", float(np.percentile(times_ms, 99)), "ms", at_most=150),
            ]
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--changes", type=int, default=300, help="each takes about 0.36 s")
    if (changes := parser.parse_args().changes) < 1:
        parser.error("--changes: give 1 or more")
    random.seed(1)
    # The starter site, arranged so that at any time of day the battery moves for the frequency alone.
    starter = (Path(api.__file__).parent / "site/starter.toml").read_text()
    starter = starter.replace("embedded://127.0.0.1:18830", "mqtt://127.0.0.1:1883")
    starter = starter.replace("wear_per_kwh = 0.015", "wear_per_kwh = 0.1\nend_soc = 0.5")
    starter = starter.replace("tolerance = 0.10", 'metered = ["battery"]\ntolerance = 0.10')
    gc.freeze()  # this process's own pauses would be taken for the daemon's
    with TemporaryDirectory() as folder, Processes(Path(folder), starter) as processes:
        processes.mosquitto()
        return report(asyncio.run(daemon_figures(processes, changes)))


if __name__ == "__main__":
    sys.exit(main())
