"""How long a real order takes while another program floods the daemon's topics. It needs Mosquitto.

python -m benchmarks.flood [--seconds N] [--rate N]
"""

import argparse
import asyncio
import itertools
import json
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.figures import Figure, report
from benchmarks.home import WatchedWorld, latency_ms, resting_site
from controller import api
from controller.domain.clock import Clock
from controller.runtime.mqtt.connection import client_for
from simulators.devices.modbus.server import serve
from tests.end_to_end.processes import Processes


def flood(port: int, rate: float) -> None:
    """Until it is ended. At QoS 0, which the broker passes on as fast as it comes."""
    ago = datetime.now(UTC) - timedelta(days=1)
    over = {"direction": "up", "power_kw": 1, "start": str(ago), "end": str(ago + timedelta(hours=1))}
    prices = f"time,value\n{ago},0.2\n{ago + timedelta(hours=1)},0.3\n"
    junk = [("order", "up!"), ("order", "[" * 500), ("award", "{}"), ("cim/in", "<a>"), ("bid/request", "{}")]
    client, began_s = Client(CallbackAPIVersion.VERSION2), time.monotonic()
    client.connect("127.0.0.1", port)
    for turn in itertools.count():
        messages = [*junk, ("series/buy", prices), ("order", json.dumps({"id": f"over-{turn}", **over}))]
        messages.append(("order", " " * (70_000 if turn % 50 == 0 else 1)))
        for topic, payload in messages:
            client.publish(f"gridkeel/home/{topic}", payload)
        client.loop(0)
        time.sleep(max(began_s + turn * len(messages) / rate - time.monotonic(), 0))


async def figures(processes: Processes, seconds: float, rate: float) -> list[Figure]:
    site, clock, names = api.load_site(processes.site), Clock(), map(str, itertools.count())
    world, found = WatchedWorld(site, clock.now()), []
    async with serve(site, world, clock), client_for(site.broker()) as client:

        async def time_orders(when: str) -> None:
            times_ms, until_s = [], time.monotonic() + seconds
            while time.monotonic() < until_s:
                name = next(names)
                for revision in (1, 2):
                    times_ms.append(await latency_ms(client, world, name, revision))
                    await asyncio.sleep(0.2)
            found.append(Figure(f"order to write, {when}, median of {len(times_ms)}", float(np.median(times_ms)), "ms"))
            found.append(Figure(f"order to write, {when}, slowest", max(times_ms), "ms", at_most=250))

        daemon = psutil.Process((await asyncio.to_thread(processes.run)).pid)
        await asyncio.sleep(5)  # the devices settle on the plan
        await time_orders("at rest")
        before = daemon.memory_info().rss
        command = [sys.executable, "-m", "benchmarks.flood", "--rate", str(rate), "--port", str(processes.port(1883))]
        flooding = processes.start("flood", command)
        while "message_dropped" not in (processes.folder / "run.log").read_text():
            assert flooding.poll() is None, "the flood has stopped"
            await asyncio.sleep(0.1)
        daemon.cpu_percent()
        await time_orders(f"{rate:g} messages a second")
        found.append(Figure("the daemon's share of a core meanwhile", daemon.cpu_percent(), "%"))
        found.append(Figure("memory gained", (daemon.memory_info().rss - before) / 1e6, "MB", at_most=20))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8.0)
    parser.add_argument("--rate", type=float, default=2000.0, help="messages a second")
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)  # of the broker, for the flooding process
    arguments = parser.parse_args()
    if arguments.port:
        flood(arguments.port, arguments.rate)
    with TemporaryDirectory() as folder, Processes(Path(folder), resting_site()) as processes:
        processes.mosquitto()
        return report(asyncio.run(figures(processes, arguments.seconds, arguments.rate)))


if __name__ == "__main__":
    sys.exit(main())
