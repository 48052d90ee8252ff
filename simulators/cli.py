"""The subcommands that need simulators. The `gridkeel.commands` entry point hands them to the controller."""

import asyncio
import logging
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    console,
    figure,
    on_interrupt,
    print_json,
    say,
    table,
)
from drivers.errors import InputError
from simulators.replay.cli import replay


class Example(StrEnum):
    home = "home"
    community = "community"


def demo(
    hours: Annotated[float, typer.Option(help="Simulated hours to run.")] = 24,
    speed: Annotated[float, typer.Option(help="Times real time, if the machine allows.")] = 600,
    site: Annotated[Example, typer.Option(help="Which example site.")] = Example.home,
    as_json: JsonFlag = False,
) -> None:
    """Run a broker, simulated devices, a scripted BSP and the daemon, in accelerated time."""
    from rich.live import Live

    from controller.logs import configure_logs
    from simulators.demo.day import Outcome, run_day
    from simulators.demo.rig import Rig
    from simulators.demo.view import deliveries_table, live_view

    for flag, value, most in (("--hours", hours, 744), ("--speed", speed, 1e6)):
        if not 0 < value <= most:
            raise InputError(f"{flag}: {value:g} is out of range; give more than 0 and at most {most:g}")
    screen = console(stderr=as_json)
    configure_logs(logging.ERROR if screen.is_terminal else logging.INFO)

    async def run(live: Live) -> Outcome:
        def watch(running: Rig, progress: float) -> None:
            if screen.is_terminal:
                live.update(live_view(running.site, running.player, progress), refresh=True)

        stops = asyncio.Event()
        on_interrupt(stops.set)
        return await run_day(site.value, hours, speed, stops, watch)

    with Live(console=screen, auto_refresh=False, transient=True) as live:
        outcome = asyncio.run(run(live))
    reports = list(outcome.player.deliveries.values())
    if as_json:
        responses = [e.response.model_dump(exclude_none=True) for e in outcome.player.exchanges if e.response]
        deliveries = [report.model_dump(mode="json", exclude_none=True) for report in reports]
        figures = {"hours": round(outcome.hours, 3), "speed": round(outcome.speed, 1)}
        print_json({"site": site.value, **figures, "responses": responses, "deliveries": deliveries})
    else:
        say("Deliveries, measured as baseline minus meter (↑ less consumption, ↓ more)", style="bold")
        screen.print(deliveries_table(outcome.site, reports))
        say(f"Simulated, on generated data: {outcome.hours:.3g} h at {outcome.speed:.0f} times real time.")


def simulate(
    site_file: SiteArgument,
    any_host: Annotated[bool, typer.Option("--any-host", help="Also serve addresses beyond loopback.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Serve the site's devices at their own Modbus addresses, in real time, until Ctrl-C."""
    from controller.clock import Clock
    from controller.logs import configure_logs
    from controller.site.model import load_site
    from simulators.server import serve
    from simulators.world import World

    site, clock = load_site(site_file), Clock()
    configure_logs()

    async def run() -> None:
        world, stops = World(site, clock.now()), asyncio.Event()
        on_interrupt(stops.set)
        async with serve(site, world, clock, any_host=any_host) as addresses:
            urls = {name: f"tcp://{a.endpoint}/{a.unit}" for name, a in addresses.items()}
            if as_json:
                print_json({"devices": urls})
            else:
                grid = table("device", "profile", "address", title="Simulating until Ctrl-C", text_columns=3)
                for name, url in urls.items():
                    grid.add_row(name, site.devices[name].profile, url)
                console().print(grid)
            while not stops.is_set():
                await clock.wait(stops, 5)
                world.advance(clock.now())

    asyncio.run(run())


def drill(
    site_file: SiteArgument,
    script_file: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIPT]", help="Awards and orders. By default one up and one down."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving real devices.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Act as the BSP towards a running daemon, and judge its response time, tracking and energy."""
    from controller.logs import configure_logs
    from controller.site.model import load_site
    from simulators.bsp.drill import run_drill
    from simulators.bsp.script import load_script

    site = load_site(site_file)
    script = load_script(script_file or Path(__file__).with_name("examples") / "drill.toml")
    configure_logs()

    def may_move_hardware() -> bool:
        warning = f"the devices of {site.site.id} are not all simulated, so this drill moves real hardware"
        if not yes and not sys.stdin.isatty():
            raise InputError(f"{site_file}: {warning}; add --yes to go ahead")
        return yes or typer.confirm(f"Careful: {warning}. Go ahead?", err=True)

    length_s = max(request.end_s if kind == "order" else request.sent_s for kind, _, request in script.in_order())
    say(f"Drilling {site.site.id} for about {length_s:.0f} s.", stderr=True)
    result = asyncio.run(run_drill(site, script, may_move_hardware))
    if as_json:
        print(result.to_json().decode())
    else:
        grid = table("id", "check", "note", "value", "limit", "", text_columns=3)
        for c in result.checks:
            value, limit = ("" if number is None else f"{figure(number)} {c.unit}" for number in (c.value, c.limit))
            grid.add_row(c.id, c.check, c.note or "", value, limit, "pass" if c.passed else "FAIL")
        console().print(grid)
        say(
            "The drill passed." if result.passed else "The drill failed.",
            style="green" if result.passed else "red",
        )
    if not result.passed:
        raise typer.Exit(1)


commands = [demo, simulate, drill, replay]
