"""A Janitza UMG 96RM or UMG 604: holding registers, all float32."""

from functools import partial

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.points import F32, Point
from simulators.devices.modbus.registers.register_map import Function, RegisterMap

_WINDOW_S = 0.2


class JanitzaUmg(RegisterMap):
    """A power analyser that renews its values five times a second."""

    kind = "meter"
    functions = frozenset({Function.READ_HOLDING})

    def _lay_out(self) -> None:
        meter = self._world.meter_of(self._device_id)
        self._window = -1
        self._replies: dict[tuple[int, int], list[int]] = {}
        self._define(19000, 19077)
        for phase in range(3):
            self._put(Point(19000 + 2 * phase, F32), VOLTS)
            self._live(Point(19012 + 2 * phase, F32), partial(meter.unsigned_a, phase))
            self._live(Point(19020 + 2 * phase, F32, 0.001), partial(meter.phase_kw, phase))
        self._live(Point(19026, F32, 0.001), lambda: meter.power_kw)
        self._live(Point(19050, F32), lambda: meter.frequency_hz)
        self._counter(Point(19068, F32, 0.001), lambda: meter.import_kwh)
        self._counter(Point(19076, F32, 0.001), lambda: meter.export_kwh)

    def read(self, address: int, count: int) -> list[int]:
        """Values are new once in ten cycles, so a faster poll learns nothing."""
        window = int(self._world.at_s / _WINDOW_S + 1e-4)  # the addend outweighs the rounding of a POSIX time
        if window != self._window or self._sensing != "live":
            self._window, self._replies = window, {}
        if (address, count) not in self._replies:
            self._replies[address, count] = super().read(address, count)
        return self._replies[address, count]
