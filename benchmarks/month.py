"""A month of the real daemon on a simulated clock: what it holds in memory, and what it writes to disk.

    python -m benchmarks.month [--days N] [--only month|wear]

The month has the example home's meter and battery alone and a control period of 5 minutes, in place of six devices
and 1 s. Commands and readings bypass the Modbus drivers, whose checks every 5 s would take half an hour. Plans and
offers are renewed every two hours and on events, not each quarter-hour. Each day has three awards and three orders.
Broker, devices and BSP share the daemon's process, and count in its memory.

The wear is that of the whole example home at 1 s and over Modbus, over a quarter-hour at rest and a half-hour with a
standard order. A day is 90 of the first and 3 of the second. Bytes are what the journal's thread passes to write
calls, so the write-ahead log counts. Each span ends with a checkpoint, which overstates them. The file system's own
are not counted.
"""

import argparse
import asyncio
import gc
import logging
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import psutil

from benchmarks.figures import Figure, report
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, Clock
from controller.journal.store import Store
from controller.runtime.daemon import Daemon
from controller.runtime.logs import configure_logs
from controller.site.model import Site, load_site
from drivers.fleet import Fleet
from drivers.signals import Command, Reading
from simulators.bsp.script import Script
from simulators.demo.day import EXAMPLES, START
from simulators.demo.rig import Rig, rig

STARTS_S = [2.0 * HOUR_S, 5.0 * HOUR_S, 8.0 * HOUR_S]
ORDERS = len(STARTS_S)
PERIOD_S = 300.0
FULL_DAYS = 4  # the daemon remembers three days of baselines and two of orders
SPEED = 1e9


class DirectFleet(Fleet):
    """Reads and steers the physics itself."""

    def __init__(self, home: Rig) -> None:
        super().__init__([], home.clock, PERIOD_S)
        self._home = home

    def command(self, device_id: str, command: Command | None) -> None:
        self._home.world.advance(self._home.clock.now())
        self._home.world.command(device_id, command)

    async def run(self) -> None:
        world, clock, readings = self._home.world, self._home.clock, dict[str, Reading]()
        self.readings = readings
        while not self._stopping.is_set():
            world.advance(clock.now())
            for name in self._home.site.devices:
                readings[name] = replace(world.reading(name), at_s=clock.monotonic())
            self.polled.set()
            await clock.wait(self._stopping, PERIOD_S - clock.monotonic() % PERIOD_S)


async def every_two_hours(clock: Clock, call: Callable[[], None], _was_set: asyncio.Event) -> None:
    while True:
        await clock.sleep(2 * HOUR_S - clock.monotonic() % (2 * HOUR_S) + 1e-3)
        call()


async def written_mb(daemon: Daemon) -> float:
    found: list[int] = []

    def count(store: Store) -> None:
        store.db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
        found.append(int(Path("/proc/thread-self/io").read_text().split("wchar:")[1].split()[0]))

    assert await daemon.journal.written(count), daemon.journal.fault
    return found[0] / 1e6


async def play(home: Rig, name: str, from_s: float, starts_s: list[float], length_s: float) -> int:
    """An award and a quarter-hour's order at each start. Returns how many were reported, and the BSP forgets them."""
    spans = [{"direction": "up", "power_kw": 1, "start_s": s, "end_s": s + SLOT_S} for s in starts_s]
    script = {
        "awards": [span | {"send_s": 0} for span in spans],
        "orders": [span | {"ramp_s": 600, "send_s": s - 450} for span, s in zip(spans, starts_s, strict=True)],
    }
    player = home.player
    await player.play(Script.model_validate(script), from_s, suffix=f"-{name}")
    await home.clock.sleep(from_s + length_s - home.clock.now())
    reported = len(player.deliveries)
    for heard in (player.telemetry, player.exchanges, player.deliveries, player._responses):
        heard.clear()
    return reported


async def month(site: Site, days: int, folder: Path) -> list[Figure]:
    devices = {name: site.devices[name] for name in ("grid", "battery")}
    site = site.model_copy(
        update={"devices": devices, "control": site.control.model_copy(update={"period_s": PERIOD_S})}
    )
    rows, orders = [], 0
    print("day  resident MB  objects  tasks  written MB  journal MB  orders")
    async with rig(site, START.timestamp(), SPEED, folder) as home, AsyncExitStack() as stack:
        stack.enter_context(patch("controller.runtime.daemon.Fleet", return_value=DirectFleet(home)))
        stack.enter_context(
            patch("controller.runtime.daemon.devices_of", return_value=[])
        )  # and so no watchdogs to outlast
        stack.enter_context(patch("controller.runtime.daemon.every_quarter_hour", every_two_hours))
        daemon = await stack.enter_async_context(home.daemon())
        before_mb = await written_mb(daemon)
        for day in range(days):
            reported = await play(home, str(day), START.timestamp() + day * DAY_S, STARTS_S, DAY_S)
            await home.clock.sleep(100)  # between ticks, when nothing is under way
            after_mb = await written_mb(daemon)
            gc.collect()
            row = psutil.Process().memory_info().rss / 1e6, len(gc.get_objects()), len(asyncio.all_tasks())
            sizes = f"{after_mb - before_mb:10.2f}  {daemon.journal.path.stat().st_size / 1e6:10.2f}"
            print(f"{day + 1:3}  {row[0]:11.1f}  {row[1]:7}  {row[2]:5}  {sizes}  {reported:6}", flush=True)
            rows.append(row)
            orders += reported
            before_mb = after_mb
    served = Figure("orders reported", orders, "", at_least=0.9 * ORDERS * days)
    if days <= FULL_DAYS:
        return [served]
    (first_mb, first_objects, first_tasks), (last_mb, last_objects, last_tasks) = rows[FULL_DAYS - 1], rows[-1]
    span = f"from day {FULL_DAYS} to day {days}"
    return [
        served,
        Figure(f"growth of resident memory {span}", 100 * (last_mb / first_mb - 1), "%", at_most=5),
        Figure(f"growth of Python objects {span}", 100 * (last_objects / first_objects - 1), "%", at_most=1),
        Figure(f"growth of tasks {span}", last_tasks - first_tasks, "", at_most=0),
    ]


async def wear(site: Site, folder: Path) -> list[Figure]:
    from_s = START.timestamp() + 60  # the start's own writes are over by then
    async with rig(site, START.timestamp() - 60, SPEED, folder) as home, home.daemon() as daemon:
        await home.clock.sleep(from_s - home.clock.now())
        started_mb = await written_mb(daemon)
        await home.clock.sleep(SLOT_S)
        rested_mb = await written_mb(daemon)
        assert await play(home, "wear", from_s + SLOT_S, [500], 2 * SLOT_S), "the order was rejected"
        rest_mb, order_mb = rested_mb - started_mb, await written_mb(daemon) - rested_mb
    day_mb = (DAY_S / SLOT_S - 2 * ORDERS) * rest_mb + ORDERS * order_mb
    return [
        Figure("written in a quarter-hour at rest", rest_mb, "MB"),
        Figure("written in a half-hour with an order", order_mb, "MB"),
        Figure(f"written in a day with {ORDERS} orders", day_mb, "MB", at_most=20),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description="The daemon's memory over a month, and its writes to disk.")
    parser.add_argument("--days", type=int, default=30, metavar="N")
    parser.add_argument("--only", choices=("month", "wear"))
    options = parser.parse_args()
    if options.days < 1:
        parser.error("--days should be 1 or more")
    configure_logs(logging.ERROR)
    site, figures = load_site(EXAMPLES / "home.toml"), []
    with TemporaryDirectory() as folder:
        if options.only != "wear":
            figures += asyncio.run(month(site, options.days, Path(folder) / "month"))
        if options.only != "month":
            figures += asyncio.run(wear(site, Path(folder) / "wear"))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
