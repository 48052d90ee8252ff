"""Plays one scenario: a real daemon, broker and Modbus servers on loopback, in simulated time."""

import asyncio
import random
import traceback
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from controller.runtime.daemon import Daemon
from controller.runtime.mqtt.broker import embedded_broker
from controller.site.model import Site
from drivers.common.endpoint import Endpoint
from drivers.common.errors import InputError
from simulators.demo.rig import free_port, readdressed
from simulators.devices.faults import Drop, Reboot, Silence
from simulators.devices.modbus.server import Servers, serve
from simulators.physics.battery import Battery
from simulators.physics.tank import Tank
from simulators.physics.world import World
from simulators.soak.evidence import Bsp, Evidence, Second
from simulators.soak.gateway import Gateway
from simulators.soak.parts import Cable
from simulators.soak.scenario import LENGTH_S, UNSET_S, InjectedFault, Scenario
from simulators.soak.virtual_loop import LoopClock, VirtualTimeLoop

_AFTERMATH_S = 75.0  # how long the devices are watched once the daemon has ended


def play(scenario: Scenario, misread: Callable[[Site], Site] = lambda site: site) -> Evidence:
    """Run a scenario, and return what was seen. The daemon is given the site as `misread` changes it."""
    with (
        TemporaryDirectory() as folder,
        asyncio.Runner(loop_factory=VirtualTimeLoop) as runner,
        patch("paho.mqtt.client.time_func", runner.get_loop().time),
    ):
        return runner.run(asyncio.wait_for(_Run(scenario).play(Path(folder), misread), 2 * LENGTH_S))


async def _until(at_s: float) -> None:
    await asyncio.sleep(at_s - asyncio.get_running_loop().time())


class _Run:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._evidence = Evidence()
        broker = Endpoint("127.0.0.1", free_port())
        self._bsp = Bsp(scenario, broker, self._evidence)
        self._cable = Cable(broker)
        self._market = AsyncExitStack()

    async def play(self, folder: Path, misread: Callable[[Site], Site]) -> Evidence:
        scenario, site = self._scenario, self._scenario.site()
        world = World(site, scenario.origin_s)
        async with (
            serve(site, world, LoopClock(scenario.origin_s), free_ports=True) as servers,
            self._market,
            await asyncio.start_server(self._cable.join, "127.0.0.1", 0) as socket,
        ):
            await self._open_market()
            site = readdressed(
                misread(site), servers, Endpoint("127.0.0.1", socket.sockets[0].getsockname()[1]), folder
            )
            self._gateway = gateway = Gateway(
                site, LoopClock(scenario.origin_s), self._cable, random.Random(scenario.seed)
            )
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._watch(world))
                for mishap in scenario.mishaps:
                    tasks.create_task(self._inject(mishap, servers))
                asking = [tasks.create_task(self._bsp.ask(call)) for call in scenario.calls]
                gateway.start()
                await _until(LENGTH_S)
                await (gateway.kill() if scenario.ending == "kill" else gateway.stop())
                for task in asking:
                    task.cancel()
        self._evidence.crashes = ["".join(traceback.format_exception(error, limit=-4)) for error in gateway.crashes]
        return self._evidence

    async def _open_market(self) -> None:
        """Start the broker, and connect the BSP to it."""
        await self._market.enter_async_context(embedded_broker(self._bsp.broker))
        listening = asyncio.create_task(self._bsp.listen())
        self._market.push_async_callback(asyncio.wait, [listening])
        self._market.callback(listening.cancel)
        await asyncio.sleep(0.1)

    async def _watch(self, world: World) -> None:
        scenario = self._scenario
        for second in range(int(LENGTH_S + _AFTERMATH_S)):
            at_s = second + 0.5
            await _until(at_s)
            world.advance(scenario.origin_s + at_s)
            tank_c = world.device("tank", Tank).temperature_c if scenario.has_tank else 0.0
            shown_s = self._gateway.clock.now() - scenario.origin_s
            powers_kw = {name: world.power_kw(name) for name in world.site.devices if name != "grid"}
            soc = world.device("battery", Battery).soc
            self._evidence.seconds.append(Second(at_s, shown_s, world.grid_kw, powers_kw, soc, tank_c))

    async def _inject(self, mishap: InjectedFault, servers: Servers) -> None:
        await _until(mishap.start_s)
        gateway, part, how = self._gateway, mishap.part, mishap.how
        if part == "kill":
            await self._kill(mishap)
        elif part == "broker":
            await self._lose_broker(mishap)
        elif part == "daemon":
            self._start_another()
        elif part == "clock":
            gateway.clock.errors_s["step"] = float(how)
            await _until(mishap.end_s)
            del gateway.clock.errors_s["step"]
        elif part in ("disk", "solver"):
            gateway.faults[part] = how
            await _until(mishap.end_s)
            del gateway.faults[part]
        else:
            fault = {"silence": Silence, "drop": Drop, "reboot": Reboot}[how]
            servers.inject(fault(device=part, duration_s=mishap.end_s - mishap.start_s))

    async def _kill(self, mishap: InjectedFault) -> None:
        gateway = self._gateway
        await gateway.kill()
        if "truncated" in mishap.how:
            gateway.truncate_journal()
        await _until(mishap.end_s)
        if "1970" in mishap.how:
            gateway.clock.errors_s["unset"] = 20 - self._scenario.origin_s - mishap.end_s  # so it shows 20 s past 1970
        try:
            gateway.start()
        except Exception as error:  # noqa: BLE001 - it is judged with the rest
            gateway.crashes.append(error)
        await asyncio.sleep(UNSET_S)
        gateway.clock.errors_s.pop("unset", None)

    async def _lose_broker(self, mishap: InjectedFault) -> None:
        if mishap.how == "stalling":
            self._cable.flows.clear()
        else:
            self._cable.cut("broker")
        if "restarted" in mishap.how:
            await self._market.aclose()
        await _until(mishap.end_s)
        if "restarted" in mishap.how:
            # Another process may have taken the old port meanwhile.
            self._bsp.broker = self._cable.broker = Endpoint("127.0.0.1", free_port())
            await self._open_market()  # the BSP is back first: MQTT keeps nothing for a subscriber it does not know
        self._cable.flows.set()
        self._cable.cut_by.discard("broker")

    def _start_another(self) -> None:
        if self._gateway.is_running and not self._gateway.crashes:
            with suppress(InputError):
                Daemon(self._gateway.site, self._gateway.clock).journal.close()
                self._evidence.has_run_twice = True
