"""A Stiebel Eltron heat pump behind an ISG, heating a tank. SG Ready only moves the target of its thermostat."""

from drivers.signals import Command
from simulators.devices.modbus.registers.points import INPUT, S16, Layout, Point
from simulators.devices.modbus.registers.register_map import Function, RegisterMap
from simulators.physics.device import clip
from simulators.physics.tank import Tank

_U16 = Layout("H", not_available=0x8000)
_COMFORT_C, _ECO_C = Point(1509, S16, 0.1), Point(1510, S16, 0.1)
_SG_READY, _INPUT_1, _INPUT_2 = (Point(at, _U16) for at in (4000, 4001, 4002))
_BLOCKED, _NORMAL, _RAISED, _HIGHEST = range(1, 5)
_STATES: dict[tuple[float, float], int] = {(0, 1): _BLOCKED, (0, 0): _NORMAL, (1, 0): _RAISED, (1, 1): _HIGHEST}
_TARGETS_C = (10.0, 60.0)
_ECO_ABOVE_MIN_K = 2.0
_FROST_C = 5.0
_WPM_SYSTEM = 449


class StiebelIsg(RegisterMap):
    """A heat pump whose two SG Ready inputs choose among four target temperatures. It has no watchdog."""

    kind = "water_heater"
    functions = RegisterMap.functions | {Function.READ_INPUT}
    has_input_table = True

    def _lay_out(self) -> None:
        self._tank = tank = self._world.device(self._device_id, Tank)
        spec = tank.spec
        self._highest_c = tank.thermostat_c
        self._define(INPUT + 506, INPUT + 522, 0x8000)  # sensors that are not fitted
        self._live(Point(INPUT + 521, S16, 0.1), lambda: tank.temperature_c)
        self._live(Point(INPUT + 522, S16, 0.1), lambda: tank.thermostat_c, is_sensed=False)
        self._put(Point(INPUT + 2503, _U16), 0)
        self._live(Point(INPUT + 5000, _U16), self._state, is_sensed=False)
        self._put(Point(INPUT + 5001, _U16), _WPM_SYSTEM)
        eco_c = min(spec.min_c + _ECO_ABOVE_MIN_K, spec.max_c)
        for point, target_c in ((_COMFORT_C, spec.max_c), (_ECO_C, eco_c)):
            self._setting(point, clip(target_c, *_TARGETS_C), *_TARGETS_C, flash=True)
        for point in (_SG_READY, _INPUT_1, _INPUT_2):
            self._setting(point, 0, 0, 1)
        self._setpoints = [_INPUT_1, _INPUT_2]
        self._started()

    def _state(self) -> int:
        return _STATES[self._get(_INPUT_1), self._get(_INPUT_2)] if self._get(_SG_READY) else _NORMAL

    def _written(self, points: list[Point]) -> None:
        targets_c = {
            _BLOCKED: _FROST_C,
            _NORMAL: self._get(_ECO_C),
            _RAISED: self._get(_COMFORT_C),
            _HIGHEST: self._highest_c,
        }
        self._tank.thermostat_c = targets_c[self._state()]
        self._tank.command(Command(power_kw=self._tank.spec.power_kw))

    def _started(self) -> None:
        self._written([])
