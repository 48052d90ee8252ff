"""The my-PV AC ELWA 2 immersion heater."""

from drivers.signals import Command
from simulators.devices.modbus.registers.points import S16, U16, Point
from simulators.devices.modbus.registers.register_map import RegisterMap
from simulators.physics.tank import Tank

_POWER_KW = Point(1000, U16, 0.001)
_THERMOSTAT_C = Point(1002, U16, 0.1)
_TIMEOUT_S = Point(1004, U16)
# Each state as the registers 1003 and 1077 number it.
_NO_CONTROL, _HEATING, _STANDBY, _FINISHED = (1, 4), (2, 1), (3, 0), (5, 3)


class MyPvElwa2(RegisterMap):
    """A heater that follows a power setpoint, and switches off if that is not renewed in time."""

    kind = "water_heater"

    def _lay_out(self) -> None:
        self._tank = tank = self._world.device(self._device_id, Tank)
        rated_kw = tank.spec.power_kw
        self._define(1000, 1080)
        # One register takes the wanted power and gives the actual one.
        self._setting(_POWER_KW, 0)
        self._setpoints = [_POWER_KW]
        self._live(_POWER_KW, lambda: tank.power_kw)
        self._live(Point(1001, S16, 0.1), lambda: tank.temperature_c)
        self._setting(_THERMOSTAT_C, tank.thermostat_c, highest=100, flash=True)
        self._live(Point(1003, U16), lambda: self._state()[0])
        self._setting(_TIMEOUT_S, 60, 10, 600, flash=True)
        self._put(Point(1014, U16, 0.001), rated_kw)
        self._put(Point(1065, U16), 1 if rated_kw <= 3.5 else 3)
        self._live(Point(1071, U16, 0.001), lambda: 0.0 if tank.is_cut_out else rated_kw)
        self._live(Point(1077, U16), lambda: self._state()[1])

    def _state(self) -> tuple[int, int]:
        if not self._remaining_s():
            return _NO_CONTROL
        if self._tank.is_cut_out:
            return _FINISHED
        return _HEATING if self._tank.power_kw else _STANDBY

    def _written(self, points: list[Point]) -> None:
        if _THERMOSTAT_C in points:
            self._tank.thermostat_c = self._get(_THERMOSTAT_C)
        if _POWER_KW in points:
            self._start_watchdog(self._get(_TIMEOUT_S))
            self._tank.command(Command(power_kw=self._get(_POWER_KW)), self._expiry_s)
