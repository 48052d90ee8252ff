"""A whole site in one process: broker, simulated devices, daemon and BSP, over real loopback sockets."""

import asyncio
import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from controller.runtime.daemon import Daemon
from controller.runtime.mqtt.broker import embedded_broker
from controller.runtime.solver.process import SolverProcess
from controller.site.model import BrokerUrl, MqttTable, Site
from drivers.common.endpoint import Endpoint
from drivers.modbus.address import Address
from simulators.bsp.player import Player, connected_player
from simulators.clock import VirtualClock
from simulators.devices.faults import Fault
from simulators.devices.modbus.registers.catalogue import has_own_profile
from simulators.devices.modbus.server import Servers, serve
from simulators.physics.world import World


@dataclass(frozen=True, slots=True)
class Rig:
    """A running simulation of a site, in which daemons can be started and stopped."""

    site: Site
    """With the addresses that were taken."""
    clock: VirtualClock
    world: World
    player: Player
    servers: Servers
    """For faults, and the count of writes to flash."""

    @asynccontextmanager
    async def daemon(self, solver: SolverProcess | None = None) -> AsyncIterator[Daemon]:
        """A daemon that is ready. If it fails, so does the block that uses it."""
        daemon = Daemon(self.site, self.clock, solver)
        self.player.status = None
        self.player.telemetry.clear()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(daemon.run())
            try:
                await self.clock.sleep(0)  # from here on, time waits for the caller
                if not await self.player.until(lambda: self.player.is_daemon_up, 60):
                    raise RuntimeError("the daemon did not come up")
                yield daemon
            finally:
                daemon.stop()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
        return port


@asynccontextmanager
async def rig(
    site: Site, start_s: float, speed: float, state_dir: Path, faults: Sequence[Fault] = ()
) -> AsyncIterator[Rig]:
    """Everything but the daemon, which `Rig.daemon` starts. The times of `faults` count from `start_s`."""
    for name in site.devices:
        if has_own_profile(site, name):  # left at its address, it would be the real device that is steered
            raise site.error(f"devices.{name}.profile", "a profile file has no simulator; name a shipped profile")
    clock, world = VirtualClock(start_s, speed), World(site, start_s)
    async with AsyncExitStack() as stack:
        servers = await stack.enter_async_context(serve(site, world, clock, free_ports=True, faults=faults))
        broker = Endpoint("127.0.0.1", free_port())
        await stack.enter_async_context(embedded_broker(broker))
        site = readdressed(site, servers, broker, state_dir)
        player = await stack.enter_async_context(connected_player(site, clock))
        ticking = asyncio.create_task(clock.run())
        stack.callback(ticking.cancel)
        yield Rig(site, clock, world, player, servers)


def readdressed(site: Site, addresses: Mapping[str, Address], broker: Endpoint, state_dir: Path) -> Site:
    """The site with these device addresses, broker and state folder, and its dashboard on a free port."""
    return site.model_copy(
        update={
            "site": site.site.model_copy(update={"state_dir": state_dir}),
            "mqtt": MqttTable.model_construct(url=BrokerUrl("mqtt", broker)),
            "web": site.web and site.web.model_copy(update={"listen": Endpoint("127.0.0.1", 0)}),
            "devices": {n: spec.model_copy(update={"modbus": addresses[n]}) for n, spec in site.devices.items()},
        }
    )
