"""The demo's day: an example site, and a BSP that follows that site's script."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.domain.clock import HOUR_S
from controller.site.model import Site, load_site
from controller.site.web import WebTable
from simulators.bsp.player import Player
from simulators.bsp.script import load_script
from simulators.demo.rig import Rig, rig

EXAMPLES = Path(str(files("simulators") / "examples"))
START = datetime.fromisoformat("2026-04-14T09:00+03:00")
_REAL_S_PER_POLL = 0.0025  # what one device costs per tick, with both ends of its socket in this process


@dataclass(frozen=True, slots=True)
class DemoResult:
    """What a demo did: its player holds the responses and the delivery reports."""

    site: Site
    player: Player
    hours: float
    speed: float
    """As achieved, in simulated seconds per real one."""


async def run_day(
    example: str,
    hours: float,
    speed: float,
    stops: asyncio.Event,
    watch: Callable[[Rig, float], None],
    announce: Callable[[str], None] | None = None,
) -> DemoResult:
    """Run the demo. `watch` is called a few times a second, with the share of the time that has passed.

    With `announce` there is a dashboard, and it is told the address.
    """
    site = load_site(EXAMPLES / f"{example}.toml")
    script = load_script(EXAMPLES / f"{example}-day.toml")
    # The faster the time, the fewer polls fit into a simulated second.
    period_s = float(min(max(round(speed * _REAL_S_PER_POLL * len(site.devices)), 1), 10))
    control = site.control.model_copy(update={"period_s": period_s})
    site = site.model_copy(update={"control": control, "web": WebTable() if announce else None})
    start_s, length_s = START.timestamp(), hours * HOUR_S

    async def keep_watching(running: Rig) -> None:
        while True:
            watch(running, min((running.clock.now() - start_s) / length_s, 1.0))
            await asyncio.sleep(0.25)

    with TemporaryDirectory(prefix="gridkeel-demo-") as state_dir:
        async with rig(site, start_s, speed, Path(state_dir)) as running, running.daemon() as daemon:
            if announce and daemon.web and daemon.web.url:
                announce(daemon.web.url)
            clock = running.clock
            began_s = time.monotonic()
            async with asyncio.TaskGroup() as tasks:
                playing = tasks.create_task(running.player.play(script, start_s, length_s=length_s))
                watching = tasks.create_task(keep_watching(running))
                await asyncio.sleep(0)  # so that the player is waiting in the clock before time moves
                await clock.wait(stops, length_s - clock.monotonic())
                passed_s, took_s = clock.now() - start_s, time.monotonic() - began_s
                while not playing.done() and not stops.is_set():  # a last report may be on its way
                    await clock.sleep(1)
                playing.cancel()
                watching.cancel()
    return DemoResult(site, running.player, passed_s / HOUR_S, passed_s / took_s)
