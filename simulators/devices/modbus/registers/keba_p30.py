"""A KEBA KeContact P30: one value a read, settings that are write-only, and a failsafe that is off until set."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from functools import partial

from controller.site.charger import VOLTS
from drivers.signals import Command
from simulators.devices.modbus.registers.points import U16, U32, Point
from simulators.devices.modbus.registers.register_map import (
    Function,
    RegisterMap,
    require_address,
)
from simulators.physics.charger import MIN_A, Charger

_LIMIT_A, _ALLOWED = Point(5004, U16, 0.001), Point(5014, U16)
_FAILSAFE_A, _FAILSAFE_S, _SAVE = Point(5016, U16, 0.001), Point(5018, U16), Point(5020, U16)
_PHASE_SOURCE, _THREE_PHASES = Point(5050, U16), Point(5052, U16)
_BY_MODBUS = 3
_SWITCH_REST_S = 300.0  # a second switch within this time is ignored
_NO_CAR, _WAITING, _CHARGING, _SUSPENDED = 1, 2, 3, 5
_CAR_LOCKED = 7
_RATINGS_A = (13, 16, 20)  # and 32 A above these


class KebaP30(RegisterMap):
    """A charger that keeps its current limit for ever, unless the client sets a failsafe current and timeout."""

    kind = "ev_charger"
    functions = frozenset({Function.READ_HOLDING, Function.WRITE_ONE})
    default_unit = 255

    def _lay_out(self) -> None:
        self._charger = charger = self._world.device(self._device_id, Charger)
        spec = charger.spec
        self._live(Point(1000, U32), self._state)
        self._live(Point(1004, U32), lambda: _CAR_LOCKED if charger.plugged else 0)
        self._define(1006, 1013)
        self._define(1040, 1045)
        for phase in range(spec.phases):
            self._live(Point(1008 + 2 * phase, U32, 0.001), partial(charger.current_a, phase))
            self._put(Point(1040 + 2 * phase, U32), VOLTS)
        rating = 1 + bisect_left(_RATINGS_A, spec.max_a)
        self._put(Point(1016, U32), 300_010 + 1000 * rating)  # a P30 x-series with a meter
        self._live(Point(1020, U32, 1e-6), lambda: charger.power_kw)
        self._counter(Point(1036, U32, 1e-4), lambda: charger.import_kwh)
        self._live(Point(1100, U32, 0.001), lambda: min(self._offered_a(), spec.max_a), is_sensed=False)
        self._put(Point(1110, U32, 0.001), spec.max_a)
        self._live(Point(1550, U32), lambda: self._get(_PHASE_SOURCE), is_sensed=False)
        self._live(Point(1552, U32), lambda: 0 if charger.offered_phases == 1 else 3, is_sensed=False)
        self._live(Point(1600, U32, 0.001), lambda: self._get(_FAILSAFE_A), is_sensed=False)
        self._live(Point(1602, U32), lambda: self._get(_FAILSAFE_S), is_sensed=False)
        self._setting(_LIMIT_A, 63, MIN_A, 63)
        self._setting(_ALLOWED, 1, 0, 1)
        self._setting(_FAILSAFE_A, 0, 0, 63)
        self._setting(_FAILSAFE_S, 0, 0, 600)
        self._setting(_SAVE, 0, 0, 1, flash=True)
        self._setting(_PHASE_SOURCE, 0, 0, 4)
        self._setting(_THREE_PHASES, 1, 0, 1)
        self._switched_s = -math.inf
        self._setpoints = [_LIMIT_A]
        self._saved = (0.0, 0.0)
        self._started()

    def read(self, address: int, count: int) -> list[int]:
        require_address(count == 2 and address % 2 == 0 and address < _LIMIT_A.address)
        return super().read(address, count)

    def _offered_a(self) -> float:
        return self._get(_LIMIT_A) * self._get(_ALLOWED)

    def _state(self) -> int:
        if not self._charger.plugged:
            return _NO_CAR
        if self._charger.power_kw:
            return _CHARGING
        return _WAITING if self._offered_a() else _SUSPENDED

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        """The failsafe's current and timeout are each either 0 or at least their minimum."""
        return not (0 < values.get(_FAILSAFE_A, 0) < MIN_A or 0 < values.get(_FAILSAFE_S, 0) < 10)

    def _written(self, points: list[Point]) -> None:
        """Every write restarts the failsafe's timer, and no read does."""
        if _SAVE in points and self._get(_SAVE):
            self._saved = self._get(_FAILSAFE_A), self._get(_FAILSAFE_S)
        if _THREE_PHASES in points and self._get(_PHASE_SOURCE) == _BY_MODBUS:
            self._switch_phases(3 if self._get(_THREE_PHASES) else 1)
        self._start_watchdog(self._get(_FAILSAFE_S))
        failsafe = Command(current_a=self._get(_FAILSAFE_A))
        self._charger.command(Command(current_a=self._offered_a()), self._expiry_s, failsafe)

    def _switch_phases(self, phases: int) -> None:
        if phases != self._charger.offered_phases and self._world.at_s >= self._switched_s + _SWITCH_REST_S:
            self._switched_s = self._world.at_s
            self._charger.switch_phases(phases)

    def _expired(self) -> None:
        self._put(_LIMIT_A, self._get(_FAILSAFE_A))
        self._put(_ALLOWED, 1)

    def _started(self) -> None:
        self._put(_FAILSAFE_A, self._saved[0])
        self._put(_FAILSAFE_S, self._saved[1])
        self._written([])
