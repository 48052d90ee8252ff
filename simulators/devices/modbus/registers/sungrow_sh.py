"""A Sungrow SH hybrid inverter with no PV of its own. Its 32-bit values have the low word first."""

from collections.abc import Mapping

from simulators.devices.modbus.registers.home_battery import HomeBattery
from simulators.devices.modbus.registers.points import INPUT, U16, Layout, Point
from simulators.devices.modbus.registers.register_map import Function
from simulators.physics.device import clip

_S32 = Layout("i", low_first=True, not_available=0x7FFF_FFFF)
_MODE, _DIRECTION, _POWER_KW = Point(13049, U16), Point(13050, U16), Point(13051, U16, 0.001)
_MAX_SOC, _MIN_SOC, _HEARTBEAT_S = Point(13057, U16, 0.001), Point(13058, U16, 0.001), Point(13079, U16)
_MAX_CHARGE_KW, _MAX_DISCHARGE_KW = Point(33046, U16, 0.01), Point(33047, U16, 0.01)
_SELF_CONSUMPTION, _FORCED, _EXTERNAL = 0, 2, 3
_RUNNING_STATES: dict[float, int] = {_SELF_CONSUMPTION: 0x0040, _FORCED: 0x0800, _EXTERNAL: 0x4000}
_STOP = 0xCC
_SIGNS: dict[float, int] = {0xAA: 1, 0xBB: -1, _STOP: 0}
_CHARGING_BIT, _DISCHARGING_BIT = 0b010, 0b100


class SungrowSh(HomeBattery):
    """A battery that takes a direction and a power. Its heartbeat times out external control, but not forced mode."""

    functions = frozenset({Function.READ_HOLDING, Function.READ_INPUT, Function.WRITE_ONE})
    has_input_table = True

    def _lay_out(self) -> None:
        battery, meter, spec = self._battery, self._meter, self._battery.spec
        for first, last in ((4999, 5035), (5213, 5241), (12999, 13022)):
            self._define(INPUT + first, INPUT + last)
        self._put(Point(INPUT + 5000, U16, 0.1), spec.rated_kw)
        self._live(Point(INPUT + 5035, U16, 0.1), lambda: meter.frequency_hz)
        self._live(Point(INPUT + 5213, _S32, 0.001), lambda: -battery.power_kw)
        self._live(Point(INPUT + 5241, U16, 0.01), lambda: meter.frequency_hz)
        self._put(Point(INPUT + 5638, U16, 0.01), spec.capacity_kwh)
        self._live(Point(INPUT + 12999, U16), lambda: _RUNNING_STATES[self._get(_MODE)], is_sensed=False)
        self._live(Point(INPUT + 13000, U16), self._flow_bits)
        self._live(Point(INPUT + 13009, _S32, 0.001), lambda: -meter.power_kw)
        self._live(Point(INPUT + 13021, U16, 0.001), lambda: abs(battery.power_kw))  # as old firmware gives it
        self._live(Point(INPUT + 13022, U16, 0.001), lambda: battery.soc)

        self._define(13049, 13079)
        self._setting(_MODE, _SELF_CONSUMPTION)
        self._setting(_DIRECTION, _STOP)
        self._setting(_POWER_KW, 0)
        self._setting(_MAX_SOC, 1, 0, 1, flash=True)
        self._setting(_MIN_SOC, 0, 0, 1, flash=True)
        self._setting(_HEARTBEAT_S, 0)
        self._live(_HEARTBEAT_S, self._remaining_s, is_sensed=False)
        self._setting(_MAX_CHARGE_KW, spec.charge_kw, lowest=0.01, flash=True)
        self._setting(_MAX_DISCHARGE_KW, spec.discharge_kw, lowest=0.01, flash=True)
        self._setpoints = [_POWER_KW]

    def _flow_bits(self) -> int:
        if not self._battery.power_kw:
            return 0
        return _CHARGING_BIT if self._battery.power_kw > 0 else _DISCHARGING_BIT

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        return values.get(_MODE, _FORCED) in _RUNNING_STATES and values.get(_DIRECTION, _STOP) in _SIGNS

    def _wanted_kw(self) -> float:
        if self._get(_MODE) == _SELF_CONSUMPTION:
            wanted_kw = self._balancing_kw()
        else:
            wanted_kw = _SIGNS[self._get(_DIRECTION)] * self._get(_POWER_KW)
        soc = self._battery.soc
        lowest_kw = -self._get(_MAX_DISCHARGE_KW) if soc > self._get(_MIN_SOC) else 0.0
        return clip(wanted_kw, lowest_kw, self._get(_MAX_CHARGE_KW) if soc < self._get(_MAX_SOC) else 0.0)

    def _written(self, points: list[Point]) -> None:
        if _HEARTBEAT_S in points:
            self._start_watchdog(self._get(_HEARTBEAT_S))
        super()._written(points)

    def _expired(self) -> None:
        if self._get(_MODE) == _EXTERNAL:  # forced mode has no timeout
            self._put(_MODE, _SELF_CONSUMPTION)
