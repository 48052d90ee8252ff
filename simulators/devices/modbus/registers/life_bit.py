"""The Webasto Next and the Vestel EVC04. They share addresses and a life bit, but not every meaning."""

import math
from abc import abstractmethod
from functools import partial
from typing import ClassVar

from drivers.signals import Command
from simulators.devices.modbus.registers.points import INPUT, U16, U32, Point
from simulators.devices.modbus.registers.register_map import (
    Function,
    RegisterMap,
    require_address,
)
from simulators.physics.charger import SAFE_A, Charger

_FAILSAFE_A, _TIMEOUT_S, _LIMIT_A, _LIFE_BIT = (Point(at, U16) for at in (2000, 2002, 5004, 6000))
_THREE_PHASES = Point(405, U16)
_CAR_CONNECTED = 3
_LIFE_BIT_S = 1.0  # after this the charger clears it


class _LifeBitCharger(RegisterMap):
    """A charger that falls back to its failsafe current unless the client keeps setting a life bit."""

    kind = "ev_charger"
    default_unit = 255
    max_connections = 1
    _energy_step_kwh: ClassVar[float]

    def _lay_out(self) -> None:
        self._charger = charger = self._world.device(self._device_id, Charger)
        spec = charger.spec
        table = INPUT if self.has_input_table else 0
        self._define(table + 1000, table + 1037)
        self._live(Point(table + 1000, U16), lambda: self._state() if charger.plugged else 0)
        self._live(Point(table + 1001, U16), lambda: charger.power_kw > 0)
        self._live(Point(table + 1004, U16), lambda: _CAR_CONNECTED if charger.plugged else 0)
        for phase in range(spec.phases):
            self._live(Point(table + 1008 + 2 * phase, U16, 0.001), partial(charger.current_a, phase))
        self._live(Point(table + 1020, U32, 0.001), lambda: charger.power_kw)
        self._counter(Point(table + 1036, U32, self._energy_step_kwh), lambda: charger.import_kwh)
        self._define(2000, 2002)
        self._setting(_FAILSAFE_A, SAFE_A, 0, 80)
        self._setting(_TIMEOUT_S, 60)
        self._setting(_LIMIT_A, spec.max_a, 0, 80)
        self._setting(_LIFE_BIT, 0, 0, 1)
        self._live(_LIFE_BIT, lambda: self._world.at_s < self._alive_s + _LIFE_BIT_S, is_sensed=False)
        self._setpoints = [_LIMIT_A]
        self._started()

    @abstractmethod
    def _state(self) -> int:
        """The charger's own code for its state while a car is connected."""

    def _written(self, points: list[Point]) -> None:
        """The first limit starts the timer, but only the life bit restarts it, or ends the failsafe."""
        if _LIFE_BIT in points and self._get(_LIFE_BIT):
            self._alive_s, self._has_lapsed = self._world.at_s, False
            self._start_watchdog(self._get(_TIMEOUT_S))
        elif _LIMIT_A in points and not self._remaining_s():
            self._start_watchdog(self._get(_TIMEOUT_S))
        failsafe = Command(current_a=self._get(_FAILSAFE_A))
        command = failsafe if self._has_lapsed else Command(current_a=self._get(_LIMIT_A))
        self._charger.command(command, self._expiry_s, failsafe)

    def _expired(self) -> None:
        self._has_lapsed = True

    def _started(self) -> None:
        self._alive_s, self._has_lapsed = -math.inf, False
        self._written([])


class WebastoNext(_LifeBitCharger):
    """Has its measurements in holding registers, and a current limit that cannot be read back."""

    _energy_step_kwh = 0.001

    def read(self, address: int, count: int) -> list[int]:
        require_address(address != _LIMIT_A.address)  # write-only
        return super().read(address, count)

    def _state(self) -> int:
        charging, paused = 3, 4
        return charging if self._charger.power_kw else paused


class VestelEvc04(_LifeBitCharger):
    """Has its measurements in input registers, and tells whether the station or the car has paused."""

    functions = RegisterMap.functions | {Function.READ_INPUT}
    has_input_table = True
    _energy_step_kwh = 0.1

    def _lay_out(self) -> None:
        if self._world.device(self._device_id, Charger).can_switch:
            self._setting(_THREE_PHASES, 1, 0, 1)
        super()._lay_out()

    def _written(self, points: list[Point]) -> None:
        if self._charger.can_switch:
            self._charger.switch_phases(3 if self._get(_THREE_PHASES) else 1)
        super()._written(points)

    def _state(self) -> int:
        charging, paused_by_station, paused_by_car = 2, 3, 4
        if self._charger.power_kw:
            return charging
        return paused_by_car if self._charger.offered_a else paused_by_station
