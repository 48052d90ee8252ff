"""The Carlo Gavazzi EM24 with Ethernet (E1): signed integers with the low word first."""

from functools import partial

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.points import U16, Layout, Point
from simulators.devices.modbus.registers.register_map import Function, RegisterMap

_S32 = Layout("i", low_first=True, not_available=0x7FFF_FFFF)
_S16 = Layout("h", not_available=0x7FFF)
_IDENTITY_ADDRESS = 11
_E1_MODEL = 1648


class GavazziEm24(RegisterMap):
    """A three-phase meter whose frequency and energy come in steps of 0.1 Hz and 0.1 kWh."""

    kind = "meter"
    functions = frozenset({Function.READ_HOLDING, Function.READ_INPUT})

    def _lay_out(self) -> None:
        meter = self._world.meter_of(self._device_id)
        self._define(0, 79)
        for phase in range(3):
            self._put(Point(2 * phase, _S32, 0.1), VOLTS)
            self._live(Point(12 + 2 * phase, _S32, 0.001), partial(meter.unsigned_a, phase))
            self._live(Point(18 + 2 * phase, _S32, 0.0001), partial(meter.phase_kw, phase))
        self._live(Point(40, _S32, 0.0001), lambda: meter.power_kw)
        self._live(Point(51, _S16, 0.1), lambda: meter.frequency_hz)
        self._counter(Point(52, _S32, 0.1), lambda: meter.import_kwh)
        self._counter(Point(78, _S32, 0.1), lambda: meter.export_kwh)
        self._put(Point(0xA000, U16), 7)  # application H

    def read(self, address: int, count: int) -> list[int]:
        """The identity shows only when it is read on its own."""
        return [_E1_MODEL] if (address, count) == (_IDENTITY_ADDRESS, 1) else super().read(address, count)
