"""Eastron SDM630: input registers, all float32."""

from pymodbus.constants import ExcCodes

from controller.site.charger import VOLTS
from simulators.registers.face import F32, READ_INPUT, Face, Point, RefusalError
from simulators.world import World


class EastronSdm630(Face):
    kind = "meter"
    functions = frozenset({READ_INPUT})

    def __init__(self, world: World, device_id: str) -> None:
        super().__init__(world, device_id)
        meter = world.meter_of(device_id)
        self._define(0, 79)
        for offset in (0, 2, 4):
            self._put(Point(offset, F32), VOLTS)
        # The phases are balanced, so each quantity is measured once for all three.
        self._live_words(6, 6, lambda: 3 * F32.encode(abs(meter.power_kw) * 1000 / 3 / VOLTS))
        self._live_words(12, 6, lambda: 3 * F32.encode(meter.power_kw * 1000 / 3))
        self._live(Point(52, F32), lambda: meter.power_kw * 1000)
        self._live(Point(70, F32), lambda: meter.frequency_hz)
        self._live(Point(72, F32), lambda: meter.import_kwh)
        self._live(Point(74, F32), lambda: meter.export_kwh)

    def read(self, address: int, count: int) -> list[int]:
        if address % 2 or count % 2:  # the meter gives no measurement in halves
            raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
        return super().read(address, count)
