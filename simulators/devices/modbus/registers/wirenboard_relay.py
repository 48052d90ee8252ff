"""A Wiren Board WB-MR6C with its load on relay 1. For a tank, a WB-M1W2 has the sensor as probe 1."""

from drivers.signals import Command
from simulators.devices.modbus.registers.points import COIL, DISCRETE, INPUT, U16, Layout, Point
from simulators.devices.modbus.registers.register_map import Function, RegisterMap
from simulators.physics.device import Device
from simulators.physics.tank import Tank

_RELAYS, _SAFE_STATES, _ARMED = ([Point(first + n, U16) for n in range(6)] for first in (COIL, 930, 938))
_AT_POWER_ON, _TIMEOUT_S = Point(6, U16), Point(8, U16)
_SAFE_STATE, _LAST_STATE = 0, 1
_PROBE = Layout("h", not_available=0x7FFF)
_STEP_C = 0.0625


class WirenBoardSwitch(RegisterMap):
    """A relay module that switches any load, and can fall back to a safe state when polling stops."""

    kind = "relay"
    functions = RegisterMap.functions | {Function.READ_COILS, Function.WRITE_COIL, Function.WRITE_COILS}

    def _lay_out(self) -> None:
        self._load = self._world.device(self._device_id, Device)  # type: ignore[type-abstract]
        for point in _RELAYS:
            self._setting(point, 0, 0, 1)
        for point in (*_SAFE_STATES, *_ARMED):
            self._setting(point, 0, 0, 1, flash=True)
        self._setting(_AT_POWER_ON, _SAFE_STATE, 0, 2, flash=True)
        self._setting(_TIMEOUT_S, 10, 1, 65534, flash=True)
        self._setpoints = _RELAYS[:1]

    def read(self, address: int, count: int) -> list[int]:
        words = super().read(address, count)
        self._written([])  # polling feeds the watchdog
        return words

    def reboot(self, *, resets_counters: bool) -> None:
        self._notice_expiry()
        rule = self._get(_AT_POWER_ON)
        states = [self._get(point) for point in (_RELAYS if rule == _LAST_STATE else _SAFE_STATES)]
        super().reboot(resets_counters=resets_counters)
        if rule in (_SAFE_STATE, _LAST_STATE):  # otherwise they follow the inputs, which are open
            for relay, state in zip(_RELAYS, states, strict=True):
                self._put(relay, state)
        self._written([])

    def _written(self, points: list[Point]) -> None:
        self._start_watchdog(self._get(_TIMEOUT_S))
        afterwards = _SAFE_STATES[0] if self._get(_ARMED[0]) else _RELAYS[0]
        rated_kw = self._world.site.devices[self._device_id].rated_kw or 0.0
        fallback = Command(power_kw=self._get(afterwards) * rated_kw)
        self._load.command(Command(power_kw=self._get(_RELAYS[0]) * rated_kw), self._expiry_s, fallback)

    def _expired(self) -> None:
        for relay, safe_state, armed in zip(_RELAYS, _SAFE_STATES, _ARMED, strict=True):
            if self._get(armed):
                self._put(relay, self._get(safe_state))


class WirenBoardRelay(WirenBoardSwitch):
    """The same module on a water heater, with a temperature module beside it."""

    kind = "water_heater"

    def _lay_out(self) -> None:
        super()._lay_out()
        sensor = _Sensor(self._world, self._device_id)
        self.companions = {"sensor_unit": (self._option("sensor_unit", 2, 1, 247), sensor)}


class _Sensor(RegisterMap):
    """The temperature module, which is a unit of its own on the same bus."""

    functions = frozenset({Function.READ_DISCRETE, Function.READ_INPUT})
    has_input_table = True

    def _lay_out(self) -> None:
        self._tank = tank = self._world.device(self._device_id, Tank)
        self._good_c = tank.temperature_c
        self._live(Point(INPUT + 7, _PROBE, _STEP_C), self._probe_c)
        self._live(Point(INPUT + 20, _PROBE, _STEP_C), self._last_good_c, is_sensed=False)
        for second_probe in (8, 21):
            self._store(INPUT + second_probe, _PROBE.not_available)
        self._live_words(DISCRETE + 16, 2, lambda: (1, 0), missing=0)

    def _probe_c(self) -> float:
        self._good_c = self._tank.temperature_c
        return self._good_c

    def _last_good_c(self) -> float:
        return self._probe_c() if self._sensing == "live" else self._good_c

    def _started(self) -> None:
        """It steers nothing."""
