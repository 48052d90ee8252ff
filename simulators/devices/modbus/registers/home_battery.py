"""What batteries with an energy manager of their own share. Left alone, they hold the grid meter at zero."""

import math
from abc import abstractmethod

from drivers.signals import Command
from simulators.devices.modbus.registers.points import Point
from simulators.devices.modbus.registers.register_map import RegisterMap
from simulators.physics.battery import Battery
from simulators.physics.device import clip
from simulators.physics.world import World


class HomeBattery(RegisterMap):
    """A battery that steers itself: at each write and every second, it follows the subclass's `_wanted_kw`."""

    kind = "battery"

    def __init__(self, world: World, device_id: str) -> None:
        self._battery = world.device(device_id, Battery)
        self._meter = world.upstream_meter(device_id)
        # Each takes its share of the error, or several on one meter would hunt.
        self._share = 1 / self._meter.count(Battery)
        world.schedule(math.floor(world.at_s) + 1, self._tick)
        super().__init__(world, device_id)

    @abstractmethod
    def _wanted_kw(self) -> float:
        """The power that the battery's present mode asks for."""

    def _balancing_kw(self, grid_kw: float = 0.0, min_soc: float = 0.0) -> float:
        """The battery power that brings the meter to `grid_kw`."""
        spec, soc = self._battery.spec, self._battery.soc
        wanted_kw = self._battery.power_kw + (grid_kw - self._meter.power_kw) * self._share
        lowest_kw = -spec.discharge_kw if soc > min_soc else 0.0
        return clip(wanted_kw, lowest_kw, spec.charge_kw if soc < 1 else 0.0)

    def _tick(self) -> None:
        self._notice_expiry()
        self._steer()
        self._world.schedule(self._world.at_s + 1, self._tick)

    def _steer(self) -> None:
        self._battery.command(Command(power_kw=self._wanted_kw()), self._expiry_s)

    def _written(self, points: list[Point]) -> None:
        self._steer()
