"""Small sites to simulate, and a way to reach one of their devices over Modbus."""

from contextlib import asynccontextmanager

from pymodbus.client import AsyncModbusTcpClient

from controller.domain.clock import Clock
from controller.site.model import Site
from simulators.devices.modbus.server import serve
from simulators.physics.world import World

START_S = 1_767_571_200.0  # Monday 2026-01-05, 00:00 UTC
HOUR_S = 3600

METER = {"kind": "meter", "profile": "eastron-sdm630"}
BATTERY = {
    "kind": "battery",
    "profile": "sunspec-storage",
    "capacity_kwh": 10,
    "charge_kw": 5,
    "discharge_kw": 5,
}
PV = {"kind": "pv", "profile": "sunspec-pv", "peak_kw": 6, "output_kw": 4}
CAR = {
    "kind": "ev_charger",
    "profile": "alfen-eve",
    "visits": [{"arrive": "17:00", "leave": "07:00", "energy_kwh": 14}],
}
TANK = {
    "kind": "water_heater",
    "profile": "mypv-elwa2",
    "power_kw": 2.4,
    "modulating": True,
    "litres": 150,
    "min_c": 40,
    "max_c": 60,
    "initial": {"temperature_c": 50},
}
AC = {
    "kind": "air_conditioner",
    "profile": "intesis",
    "mode": "heat",
    "power_kw": 2,
    "time_constant_h": 12,
    "gain_c_per_kw": 13,
    "min_c": 20,
    "target_c": 21,
    "max_c": 24,
}


def site_of(devices, **tables):
    defaults = {"site": {"id": "test", "timezone": "UTC"}, "forecast": {"outdoor_c": 8}}
    return Site.model_validate({**defaults, "devices": devices, **tables})


class HandClock(Clock):
    """Moves only when a test moves it."""

    def __init__(self):
        self.at_s = START_S

    def now(self):
        return self.at_s


class Bench:
    """A client at the device "it"."""

    def __init__(self, world, clock, client, servers=None):
        self.world, self.clock, self.client, self.servers = world, clock, client, servers

    def wait(self, seconds):
        """Leaves the world behind, as a real clock does."""
        self.clock.at_s += seconds

    async def read(self, address, count=1):
        reply = await self.client.read_holding_registers(address, count=count)
        assert not reply.isError(), reply
        return reply.registers

    async def write(self, address, *words):
        """Returns the exception code, which is 0 for success."""
        return (await self.client.write_registers(address, list(words))).exception_code


@asynccontextmanager
async def bench_of(device, **tables):
    site, clock = site_of({"it": device}, **tables), HandClock()
    world = World(site, START_S)
    async with serve(site, world, clock, free_ports=True) as servers:
        endpoint = servers["it"].endpoint
        async with AsyncModbusTcpClient(endpoint.host, port=endpoint.port) as client:
            yield Bench(world, clock, client, servers)
