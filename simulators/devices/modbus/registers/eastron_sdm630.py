"""Eastron SDM630: input registers, all float32."""

from functools import partial

from pymodbus.constants import ExcCodes

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.points import F32, Point
from simulators.devices.modbus.registers.register_map import READ_INPUT, ModbusRefusalError, RegisterMap
from simulators.physics.world import World


class EastronSdm630(RegisterMap):
    kind = "meter"
    functions = frozenset({READ_INPUT})

    def __init__(self, world: World, device_id: str) -> None:
        super().__init__(world, device_id)
        meter = world.meter_of(device_id)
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
        if address % 2 or count % 2:  # the meter gives no measurement in halves
            raise ModbusRefusalError(ExcCodes.ILLEGAL_ADDRESS)
        return super().read(address, count)
