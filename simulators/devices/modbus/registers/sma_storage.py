"""An SMA Sunny Boy Storage. It is slow to react, and what steers it cannot be read back."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from simulators.devices.modbus.registers.home_battery import HomeBattery
from simulators.devices.modbus.registers.points import S32, U32, Layout, Point
from simulators.devices.modbus.registers.register_map import Function, require_address
from simulators.physics.device import clip

_ENUM = Layout("I", not_available=0x00FF_FFFD)
_SETPOINT_KW, _CONTROL, _BMS_MODE = Point(40149, S32, 0.001), Point(40151, _ENUM), Point(40236, _ENUM)
_LIMITS_KW = tuple(Point(at, U32, 0.001) for at in (40793, 40795, 40797, 40799))
_GRID_KW = Point(40801, S32, 0.001)
_WINDOW = frozenset({_BMS_MODE, *_LIMITS_KW, _GRID_KW})
_WRITE_ONLY = (_SETPOINT_KW, _CONTROL, *_WINDOW)
_ON_TIMEOUT, _TIMEOUT_S = Point(41193, _ENUM), Point(41195, U32)
_OK, _ON, _OFF, _DEFAULT, _KEEP_VALUES, _FALL_BACK = 307, 802, 803, 2424, 2506, 2507
_CHOICES = {_CONTROL: (_ON, _OFF), _BMS_MODE: (303, 308, 2289, 2290, _DEFAULT)}
_REACTION_S = 5.0
_WINDOW_S = 60.0  # the window's six settings must all be written within this time


class SmaStorage(HomeBattery):
    """A battery that follows either a power setpoint, or a grid setpoint within a window of power limits."""

    functions = frozenset({Function.READ_HOLDING, Function.READ_INPUT, Function.WRITE_MANY})
    default_unit = 3
    max_registers = 10  # five values

    def _lay_out(self) -> None:
        battery, meter = self._battery, self._meter
        self._live(Point(30201, _ENUM), lambda: _OK)
        self._live(Point(30775, S32, 0.001), lambda: -battery.power_kw)
        self._live(Point(30803, U32, 0.01), lambda: meter.frequency_hz)
        self._live(Point(30845, U32, 0.01), lambda: battery.soc)
        self._live(Point(30865, S32, 0.001), lambda: max(meter.power_kw, 0))
        self._live(Point(30867, S32, 0.001), lambda: max(-meter.power_kw, 0))
        self._live(Point(31393, U32, 0.001), lambda: max(battery.power_kw, 0))
        self._live(Point(31395, U32, 0.001), lambda: max(-battery.power_kw, 0))
        for point in _WRITE_ONLY:
            self._setting(point, {_CONTROL: _OFF, _BMS_MODE: _DEFAULT}.get(point, 0))
        self._setting(_ON_TIMEOUT, _FALL_BACK, _KEEP_VALUES, _FALL_BACK, flash=True)
        self._setting(_TIMEOUT_S, 300, lowest=1, flash=True)
        self._setpoints = [_SETPOINT_KW]
        self._written_s: dict[Point, float] = {}
        self._in_force: Callable[[], float] = self._balancing_kw
        self._boots = 0
        self._window: Callable[[], float] | None = None

    def read(self, address: int, count: int) -> list[int]:
        starts_a_value = address % 2 == 1 or address == _BMS_MODE.address
        require_address(starts_a_value and count % 2 == 0)
        words = super().read(address, count)
        for point in _WRITE_ONLY:
            if 0 <= (offset := point.address - address) < count:
                words[offset : offset + 2] = point.layout.not_available
        return words

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        return all(values[point] in choices for point, choices in _CHOICES.items() if point in values)

    def _written(self, points: list[Point]) -> None:
        if points[0] not in _WRITE_ONLY:
            return
        now_s = self._world.at_s
        self._written_s.update((point, now_s) for point in points if point in _WINDOW)
        if len(self._written_s) == len(_WINDOW) and now_s - min(self._written_s.values()) <= _WINDOW_S:
            self._written_s.clear()
            self._window = partial(self._within_kw, [self._get(point) for point in _LIMITS_KW], self._get(_GRID_KW))
        elif points[0] in _WINDOW:
            return  # the six count only together
        self._start_watchdog(self._get(_TIMEOUT_S) if self._get(_ON_TIMEOUT) == _FALL_BACK else 0)
        power_kw = -self._get(_SETPOINT_KW)
        rule = (lambda: power_kw) if self._get(_CONTROL) == _ON else self._window or self._balancing_kw
        self._world.schedule(now_s + _REACTION_S, partial(self._react, rule, self._boots))

    def _react(self, rule: Callable[[], float], boots: int) -> None:
        """A reboot since the write cancels it."""
        if boots == self._boots:
            self._in_force = rule
            self._steer()

    def _within_kw(self, limits_kw: Sequence[float], grid_kw: float) -> float:
        min_charge_kw, max_charge_kw, min_discharge_kw, max_discharge_kw = limits_kw
        lowest_kw = min_charge_kw or -max_discharge_kw
        highest_kw = -min_discharge_kw or max_charge_kw
        return clip(self._balancing_kw(grid_kw), lowest_kw, highest_kw)

    def _wanted_kw(self) -> float:
        return self._in_force()

    def _expired(self) -> None:
        self._put(_CONTROL, _OFF)
        self._in_force, self._window = self._balancing_kw, None

    def _started(self) -> None:
        self._boots += 1
        self._written_s.clear()
        self._expired()
        super()._started()
