"""One socket of an Alfen Eve charger."""

from collections.abc import Mapping

from controller.site.charger import VOLTS
from drivers.signals import Command
from simulators.devices.modbus.registers.points import F32, F64, U16, U32, U64, Point, text_words
from simulators.devices.modbus.registers.register_map import RegisterMap
from simulators.physics.charger import SAFE_A, Charger

_UNAVAILABLE = 0xFFFF
_METER_INITIALISED_AND_UPDATED = 0b11
_VALIDITY_S = 60
_LIMIT_A, _PHASES = Point(1210, F32), Point(1215, U16)


class AlfenEve(RegisterMap):
    """A charger whose current limit is valid for a minute, after which it offers its safe current."""

    kind = "ev_charger"

    def _lay_out(self) -> None:
        self._charger = charger = self._world.device(self._device_id, Charger)
        spec = charger.spec
        self._define(300, 425, _UNAVAILABLE)
        self._put(Point(300, U16), _METER_INITIALISED_AND_UPDATED)
        self._put(Point(301, U64), 0)
        for phase in range(3):
            self._put(Point(306 + 2 * phase, F32), VOLTS)
            self._put(Point(320 + 2 * phase, F32), 0.0)
        self._live_words(320, 6, lambda: [word for phase in range(3) for word in F32.encode(charger.current_a(phase))])
        self._live(Point(336, F32), lambda: self._world.meter.frequency_hz)
        self._live(Point(344, F32), lambda: charger.power_kw * 1000)
        self._counter(Point(374, F64), lambda: charger.import_kwh * 1000)

        self._define(1200, 1215, _UNAVAILABLE)
        self._put(Point(1200, U16), 1)
        self._live_words(1201, 5, lambda: text_words(self._pilot_state(), 5))
        self._live(Point(1206, F32), lambda: charger.offered_a, is_sensed=False)
        self._live(Point(1208, U32), self._remaining_s, is_sensed=False)
        self._setting(_LIMIT_A, SAFE_A, lowest=0)
        self._setpoints = [_LIMIT_A]
        self._put(Point(1212, F32), SAFE_A)
        self._live(Point(1214, U16), lambda: self._remaining_s() > 0, is_sensed=False)
        # Unless the installer has allowed switching, only the present value is taken.
        phases = 1 if spec.phases == 1 else 3
        self._setting(_PHASES, phases, 1 if charger.can_switch else phases, phases)

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        return values.get(_PHASES) != 2

    def _started(self) -> None:
        self._charger.switch_phases(round(self._get(_PHASES)))
        super()._started()

    def _pilot_state(self) -> str:
        """As in IEC 61851: the letter tells what the car does, and a 2 that current is on offer."""
        if not self._charger.plugged:
            return "A"
        letter = "C" if self._charger.power_kw else "B"
        return letter + ("2" if self._charger.offered_a else "1")

    def _written(self, points: list[Point]) -> None:
        if _PHASES in points:
            self._charger.switch_phases(round(self._get(_PHASES)))
        if _LIMIT_A in points:
            self._start_watchdog(_VALIDITY_S)
            self._charger.command(Command(current_a=self._get(_LIMIT_A)), self._expiry_s)
