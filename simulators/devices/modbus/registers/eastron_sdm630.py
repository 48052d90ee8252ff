"""Eastron SDM630: input registers, all float32."""

from functools import partial

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.points import F32, Point
from simulators.devices.modbus.registers.register_map import (
    Function,
    RegisterMap,
    require_address,
)


class EastronSdm630(RegisterMap):
    """A three-phase meter that gives each phase's power with a sign, and its current without."""

    kind = "meter"
    functions = frozenset({Function.READ_INPUT})

    def _lay_out(self) -> None:
        meter = self._world.meter_of(self._device_id)
        self._define(0, 79)
        for phase in range(3):
            self._put(Point(2 * phase, F32), VOLTS)
            self._live(Point(6 + 2 * phase, F32), partial(meter.unsigned_a, phase))
            self._live(Point(12 + 2 * phase, F32, 0.001), partial(meter.phase_kw, phase))
        self._live(Point(52, F32), lambda: meter.power_kw * 1000)
        self._live(Point(70, F32), lambda: meter.frequency_hz)
        self._counter(Point(72, F32), lambda: meter.import_kwh)
        self._counter(Point(74, F32), lambda: meter.export_kwh)

    def read(self, address: int, count: int) -> list[int]:
        require_address(address % 2 == 0 and count % 2 == 0)  # the meter gives no measurement in halves
        return super().read(address, count)
