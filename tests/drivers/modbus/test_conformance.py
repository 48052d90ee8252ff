"""Every shipped profile against its simulator. What is checked is the simulated physics, not the registers."""

from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from controller.domain.clock import Clock
from drivers.registry import load_profile, shipped_names
from drivers.signals import Command
from drivers.transport import Device
from simulators.devices.faults import Reboot
from simulators.devices.modbus.server import serve
from simulators.physics.world import World
from tests.simulators.bench import AC, BATTERY, CAR, METER, PV, START_S, TANK, site_of

EVENING_S = START_S + 18 * 3600
SETTLE_S = 25


@dataclass(frozen=True)
class Case:
    spec: dict
    command: Command | None = None
    commanded_kw: float | None = None
    simulation: dict = field(default_factory=dict)


CASES = {
    "meter": Case(METER),
    "battery": Case(BATTERY, Command(power_kw=2), 2),
    "pv": Case(PV, Command(limit_kw=1.5), -1.5),
    "ev_charger": Case(CAR, Command(current_a=10), 3 * 230 * 10 / 1000),
    "water_heater": Case(TANK, Command(power_kw=2.4), 2.4),
    "relay": Case(
        {"kind": "appliance", "power_kw": 1, "run_minutes": 60, "interruptible": True}, Command(power_kw=1), 1
    ),
    "air_conditioner": Case(AC, Command(setpoint_c=30, mode="heat")),
}


def case_of(name, simulation=None, **options):
    case = CASES[load_profile(name, Path()).kind]
    return replace(case, spec=case.spec | {"profile": name, "options": options}, simulation=simulation or {})


MODBUS_PROFILES = [name for name in shipped_names() if load_profile(name, Path()).file.protocol == "modbus"]
EVERY = {name: case_of(name) for name in MODBUS_PROFILES} | {
    "model 124": case_of("sunspec-storage", {"sunspec_control": 124}),
    "victron on three phases": case_of("victron-ess", phases=3, inverter_unit=228),
    "sma by its limits": case_of("sma-sunny-boy-storage", bms_control=True),
}
STEERED = [name for name, case in EVERY.items() if case.command]


class RigClock(Clock):
    is_real = False

    def __init__(self, rig):
        self._rig, self._offset_s = rig, EVENING_S - rig.now_s

    def now(self):
        return self._rig.now_s + self._offset_s


class Bench:
    def __init__(self, rig, case, world, clock, servers, device):
        self.rig, self.case, self.world, self.clock = rig, case, world, clock
        self.servers, self.device = servers, device

    def is_commanded(self):
        self.world.advance(self.clock.now())
        if self.case.command.setpoint_c:  # its power follows the room
            return self.world.reading("it").setpoint_c == self.case.command.setpoint_c
        return self.world.power_kw("it") == pytest.approx(self.case.commanded_kw, abs=0.1)

    async def take(self):
        await self.rig.command(self.case.command)
        await self.rig.advance(SETTLE_S)
        assert self.is_commanded()


@asynccontextmanager
async def bench_of(rig, case):
    forecast, simulation = {"outdoor_c": 8, "load_kw": 0.69}, {"load_noise_kw": 0, "devices": {"it": case.simulation}}
    site = site_of({"it": case.spec}, forecast=forecast, simulation=simulation)
    world, clock, spec = World(site, EVENING_S), RigClock(rig), site.devices["it"]
    async with serve(site, world, clock, free_ports=True) as servers:
        address = replace(servers["it"], pause_s=0)  # pauses pass in real time
        device = Device("it", load_profile(spec.profile, Path()), address, spec.rated_kw, spec.options)
        try:
            await rig.start(device, period_s=5)
            yield Bench(rig, case, world, clock, servers, device)
        finally:
            await rig.stop()


@pytest.mark.parametrize("name", EVERY)
async def test_a_profile_reads_commands_keeps_alive_expires_and_releases(rig, name):
    with capture_logs() as logs:
        async with bench_of(rig, EVERY[name]) as bench:
            reading, truth = rig.fleet.readings["it"], bench.world.reading("it")
            for quantity in bench.device.profile.file.read.keys() & {"soc", "temperature_c", "frequency_hz", "plugged"}:
                assert getattr(reading, quantity) == pytest.approx(getattr(truth, quantity), rel=0.01)
            if bench.case.command is None:
                assert reading.power_kw == pytest.approx(0.69, abs=0.01)
                assert sum(reading.currents_a) == pytest.approx(3, abs=0.1)
                return
            assert not bench.is_commanded()
            await bench.take()
            for _ in range(10):  # longer than any watchdog that a profile sets
                await rig.advance(7)
                assert bench.is_commanded()
            if name != "intesis":  # Victron's is the DC power
                assert rig.fleet.readings["it"].power_kw == pytest.approx(bench.case.commanded_kw, rel=0.06)

            # Alfen has no release but its watchdog.
            released_s = SETTLE_S + (60 if name == "alfen-eve" else 0)
            await rig.advance(30 + released_s, renew=False)
            assert not bench.is_commanded()

            if name == "stiebel-isg":
                await rig.advance(600, renew=False)
            await bench.take()
            await rig.stop()
            rig.now_s += released_s
            assert not bench.is_commanded()
            assert rig.fleet.errors == {}
    assert {log["event"] for log in logs if log["log_level"] == "warning"} == {"command_expired"}


@pytest.mark.parametrize("name", [name for name in STEERED if name != "intesis"])
async def test_a_rebooted_device_is_taken_again_and_falls_back_when_the_gateway_dies(rig, name):
    async with bench_of(rig, EVERY[name]) as bench:
        await bench.take()
        bench.servers.inject(Reboot(device="it"))
        await rig.advance(45)
        assert bench.is_commanded()
        # Time passes for the device alone, as it would after a crash. The heater's own timeout is 60 s.
        watchdog_s = bench.device.profile.traits.watchdog_s
        bench.world.advance(bench.clock.now() + (60 if name == "mypv-elwa2" else watchdog_s or 60) + 10)
        assert bench.is_commanded() == (watchdog_s is None)
