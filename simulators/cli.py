"""The subcommands that need simulators. The `gridkeel.commands` entry point hands them to the controller."""

import asyncio
import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, on_interrupt, print_json
from controller.reports.terminal import console, say, table
from drivers.common.errors import InputError
from simulators.bsp.cli import drill
from simulators.replay.cli import replay
from simulators.studies.cli import study


class Example(StrEnum):
    """The example sites that the demo can run."""

    home = "home"
    community = "community"


def demo(
    hours: Annotated[float, typer.Option(help="Simulated hours to run.")] = 24,
    speed: Annotated[float, typer.Option(help="Times real time, if the machine allows.")] = 600,
    site: Annotated[Example, typer.Option(help="Which example site.")] = Example.home,
    as_json: JsonFlag = False,
) -> None:
    """Run a broker, simulated devices, a scripted BSP and the daemon with its dashboard, in accelerated time."""
    from rich.live import Live

    from controller.runtime.logs import configure_logs
    from simulators.demo.day import DemoResult, run_day
    from simulators.demo.rig import Rig
    from simulators.demo.view import deliveries_table, live_view

    for flag, value, maximum in (("--hours", hours, 744), ("--speed", speed, 1e6)):
        if not 0 < value <= maximum:
            raise InputError(f"{flag}: {value:g} is out of range; give more than 0 and at most {maximum:g}")
    screen = console(stderr=as_json)
    configure_logs(logging.ERROR if screen.is_terminal else logging.INFO)

    async def run(live: Live) -> DemoResult:
        def watch(running: Rig, progress: float) -> None:
            if screen.is_terminal:
                live.update(live_view(running.site, running.player, progress), refresh=True)

        def announce(url: str) -> None:
            slower = "  (it ends with the demo; --speed 30 leaves time to look round)" if speed > 100 else ""
            screen.print(f"Dashboard: {url}{slower}", markup=False, soft_wrap=True)

        stops = asyncio.Event()
        on_interrupt(stops.set)
        return await run_day(site.value, hours, speed, stops, watch, announce)

    with Live(console=screen, auto_refresh=False, transient=True) as live:
        result = asyncio.run(run(live))
    reports = list(result.player.deliveries.values())
    if as_json:
        responses = [e.response.model_dump(exclude_none=True) for e in result.player.exchanges if e.response]
        deliveries = [report.model_dump(mode="json", exclude_none=True) for report in reports]
        figures = {"hours": round(result.hours, 3), "speed": round(result.speed, 1)}
        print_json({"site": site.value, **figures, "responses": responses, "deliveries": deliveries})
    else:
        say("Deliveries, measured as baseline minus meter (↑ less consumption, ↓ more)", style="bold")
        screen.print(deliveries_table(result.site, reports))
        say(f"Simulated, on generated data: {result.hours:.3g} h at {result.speed:.0f} times real time.")


def simulate(
    site_file: SiteArgument,
    any_host: Annotated[bool, typer.Option("--any-host", help="Also serve addresses beyond loopback.")] = False,
    faults: Annotated[Path | None, typer.Option(metavar="FILE", help="A script of faults to inject.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve the site's devices at their own Modbus addresses, in real time, until Ctrl-C."""
    from controller.domain.clock import Clock
    from controller.runtime.logs import configure_logs
    from controller.site.model import load_site
    from simulators.devices.faults import load_faults
    from simulators.devices.modbus.registers.catalogue import has_own_profile
    from simulators.devices.modbus.server import allow_many_sockets, serve
    from simulators.physics.world import World

    site, clock = load_site(site_file), Clock()
    script = load_faults(faults, site) if faults else ()
    left_out = {
        name: f'"{spec.profile}" is a profile file of your own, which has no simulator'
        for name, spec in site.devices.items()
        if has_own_profile(site, name)
    }
    if left_out and len(left_out) == len(site.devices):
        name, reason = next(iter(left_out.items()))
        raise site.error(f"devices.{name}.profile", f"{reason}, so nothing is left to serve; name a shipped profile")
    configure_logs()
    allow_many_sockets()

    async def run() -> None:
        world, stops = World(site, clock.now()), asyncio.Event()
        on_interrupt(stops.set)
        async with serve(site, world, clock, any_host=any_host, faults=script) as addresses:
            urls = {name: str(addresses[name]) for name in site.devices if name in addresses}
            if as_json:
                print_json({"devices": urls, "not_simulated": left_out})
            else:
                grid = table("device", "profile", "address", title="Simulating until Ctrl-C", text_columns=3)
                for name, url in urls.items():
                    grid.add_row(name, site.devices[name].profile, url)
                console().print(grid)
                for name, reason in left_out.items():
                    say(f"{name} is not served: {reason}.", style="yellow")
            while not stops.is_set():
                await clock.wait(stops, 0.2 if script else 5)
                world.advance(clock.now())

    asyncio.run(run())


commands = [demo, simulate, drill, replay, study]
