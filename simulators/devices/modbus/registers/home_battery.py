"""What batteries with an energy manager of their own share. Left alone, they hold the grid meter at zero."""

import math

from drivers.signals import Command
from simulators.devices.modbus.registers.points import Point
from simulators.devices.modbus.registers.register_map import RegisterMap
from simulators.physics.battery import Battery
from simulators.physics.device import clip
from simulators.physics.world import World


class HomeBattery(RegisterMap):
    """A subclass says in `_wanted_kw` what its settings ask for. That is followed at a write, and every second."""

    kind = "battery"

    def __init__(self, world: World, device_id: str) -> None:
        super().__init__(world, device_id)
        self._battery = world.device(device_id, Battery)
        self._meter = world.meter_before(device_id)
        # Each takes its share of the error, or several on one meter would hunt.
        self._share = 1 / self._meter.count(Battery)
        world.schedule(math.floor(world.at_s) + 1, self._tick)

    def _wanted_kw(self) -> float:
        raise NotImplementedError

    def _balancing_kw(self, grid_kw: float = 0.0, min_soc: float = 0.0, max_soc: float = 1.0) -> float:
        """The battery power that brings the meter to `grid_kw`."""
        spec, soc = self._battery.spec, self._battery.soc
        wanted_kw = self._battery.power_kw + (grid_kw - self._meter.power_kw) * self._share
        return clip(wanted_kw, -spec.discharge_kw if soc > min_soc else 0.0, spec.charge_kw if soc < max_soc else 0.0)

    def _tick(self) -> None:
        self._notice_expiry()
        self._steer()
        self._world.schedule(self._world.at_s + 1, self._tick)

    def _steer(self) -> None:
        self._battery.command(Command(power_kw=self._wanted_kw()), self._expiry_s)

    def _written(self, points: list[Point]) -> None:
        self._steer()
