"""A Victron GX with ESS: the system unit, and the VE.Bus inverter as a second unit."""

from functools import partial

from simulators.devices.modbus.registers.home_battery import HomeBattery
from simulators.devices.modbus.registers.points import Layout, Point
from simulators.devices.modbus.registers.register_map import Function, RegisterMap
from simulators.physics.battery import Battery
from simulators.physics.device import clip
from simulators.physics.world import World

_U16, _S16, _S32 = (Layout(code, not_available=0) for code in "Hhi")  # an invalid value reads as 0
_GRID_KW, _GRID_OVERRIDE_KW = Point(2700, _S16, 0.001), Point(2716, _S32, 0.001)
_MAX_DISCHARGE_KW, _MAX_CHARGE_A = Point(2704, _S16, 0.01), Point(2705, _S16)
_MIN_SOC, _MODE = Point(2901, _U16, 0.001), Point(2902, _U16)
_EXTERNAL_CONTROL = 3
_SETPOINTS_KW = tuple(Point(at, _S16, 0.001) for at in (37, 40, 41))
_WIDE_SETPOINTS_KW = tuple(Point(at, _S32, 0.001) for at in (96, 98, 100))
_NO_CHARGE, _NO_FEED_IN = Point(38, _U16), Point(39, _U16)
_IDLE, _CHARGING, _DISCHARGING = range(3)
_BULK, _PASS_THROUGH, _INVERTING = 3, 8, 9
_TIMEOUT_S = 10  # as observed; the manual says 60
_DC_VOLTS = 50.0


class VictronEss(HomeBattery):
    """The system unit. It holds the grid meter at a setpoint or, in external control, obeys the inverter's unit."""

    functions = RegisterMap.functions | {Function.READ_INPUT}
    default_unit = 100

    def _lay_out(self) -> None:
        battery, meter = self._battery, self._meter
        self._inverter = _Inverter(self._world, self._device_id, self)
        self.companions = {"inverter_unit": (self._option("inverter_unit", 227, 1, 255), self._inverter)}
        self._is_overridden = False
        for phase in range(3):
            self._live(Point(820 + phase, _S16, 0.001), partial(meter.phase_kw, phase))
        self._live(Point(842, _S16, 0.001), self._dc_kw)
        self._live(Point(843, _U16, 0.01), lambda: battery.soc)
        self._live(Point(844, _U16), self._state)
        self._setting(_GRID_KW, 0, flash=True)
        self._setting(_GRID_OVERRIDE_KW, 0)
        self._setting(_MAX_DISCHARGE_KW, battery.spec.discharge_kw, flash=True)
        self._setting(_MAX_CHARGE_A, -1, lowest=-1, flash=True)
        self._setting(_MIN_SOC, 0.1, 0, 1, flash=True)
        self._setting(_MODE, 1, 1, _EXTERNAL_CONTROL, flash=True)
        self._setpoints = [_GRID_OVERRIDE_KW]
        self._put(Point(5400, _U16), 0)

    @property
    def _is_externally_controlled(self) -> bool:
        return self._get(_MODE) == _EXTERNAL_CONTROL

    def _state(self) -> int:
        if not self._battery.power_kw:
            return _IDLE
        return _CHARGING if self._battery.power_kw > 0 else _DISCHARGING

    def _dc_kw(self) -> float:
        power_kw, spec = self._battery.power_kw, self._battery.spec
        return power_kw * spec.charge_efficiency if power_kw > 0 else power_kw / spec.discharge_efficiency

    def _wanted_kw(self) -> float:
        if self._is_externally_controlled:
            wanted_kw = self._inverter.wanted_kw()
        else:
            grid_kw = self._get(_GRID_OVERRIDE_KW if self._is_overridden else _GRID_KW)
            wanted_kw = self._balancing_kw(grid_kw, self._get(_MIN_SOC))
            if (max_kw := self._get(_MAX_DISCHARGE_KW)) >= 0:
                wanted_kw = max(wanted_kw, -max_kw)
        max_a = self._get(_MAX_CHARGE_A)
        return wanted_kw if max_a < 0 else min(wanted_kw, max_a * _DC_VOLTS / 1000)

    def _written(self, points: list[Point]) -> None:
        if _GRID_OVERRIDE_KW in points:
            self._is_overridden = True  # only a reboot clears it
        super()._written(points)

    def _started(self) -> None:
        self._is_overridden = False
        super()._started()


class _Inverter(RegisterMap):
    """The VE.Bus unit. Nothing is wired to its AC output, so the power at its input is the battery's."""

    functions = VictronEss.functions

    def __init__(self, world: World, device_id: str, system: VictronEss) -> None:
        self._system = system
        super().__init__(world, device_id)

    def _lay_out(self) -> None:
        self._battery = battery = self._world.device(self._device_id, Battery)
        self._phases = phases = self._option("phases", 1, 1, 3)
        self._live(Point(9, _S16, 0.01), lambda: self._world.meter.frequency_hz)
        self._define(12, 14)
        self._define(23, 25)
        for phase in range(phases):
            self._live(Point(12 + phase, _S16, 0.01), lambda: battery.power_kw / phases)
        self._live(Point(30, _U16, 0.001), lambda: battery.soc)
        self._live(Point(31, _U16), self._state)
        self._setpoints = [*_SETPOINTS_KW, *_WIDE_SETPOINTS_KW]
        for point in self._setpoints:
            self._setting(point, 0)
        for point in (_NO_CHARGE, _NO_FEED_IN):
            self._setting(point, 0, 0, 1)

    def wanted_kw(self) -> float:
        self._notice_expiry()
        if not self._remaining_s():
            return 0.0
        each_kw = self._battery.spec.rated_kw / self._phases
        lowest_kw = 0.0 if self._get(_NO_FEED_IN) else -each_kw
        highest_kw = 0.0 if self._get(_NO_CHARGE) else each_kw
        return sum(clip(self._get(point), lowest_kw, highest_kw) for point in _WIDE_SETPOINTS_KW[: self._phases])

    def _state(self) -> int:
        if self._system._is_externally_controlled and not self._remaining_s():
            return _PASS_THROUGH
        return _INVERTING if self._battery.power_kw < 0 else _BULK

    def _written(self, points: list[Point]) -> None:
        for narrow, wide in zip(_SETPOINTS_KW, _WIDE_SETPOINTS_KW, strict=True):
            if narrow in points or wide in points:
                source, copy = (narrow, wide) if narrow in points else (wide, narrow)
                self._put(copy, self._get(source))
                self._start_watchdog(_TIMEOUT_S)
        self._system._steer()
