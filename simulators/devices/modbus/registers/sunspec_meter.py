"""A SunSpec three-phase meter, model 203. It counts import as positive, and gives currents without a sign."""

from collections.abc import Sequence

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.points import S16
from simulators.devices.modbus.registers.register_map import Function
from simulators.devices.modbus.registers.sunspec import SunSpecMap, scale_factor


class SunSpecMeter(SunSpecMap):
    """A meter whose scale factors change with the values, so a client must read both together."""

    kind = "meter"
    functions = frozenset({Function.READ_HOLDING})

    def _lay_out(self) -> None:
        meter = self._world.meter_of(self._device_id)
        volts = dict.fromkeys(("PhV", "PhVphA", "PhVphB", "PhVphC"), VOLTS)
        self._chain_models("sunspec-meter", {203: {**volts, "V_SF": -1, "Hz_SF": -2, "TotWh_SF": 0, "Evt": 0}})
        points = self._points
        self._live_words(points[203, "A"].address, 5, lambda: _ranged([abs(a) for a in meter.currents_a]), 0x8000)
        self._live_words(points[203, "W"].address, 5, lambda: _ranged([a * VOLTS for a in meter.currents_a]), 0x8000)
        self._live(points[203, "Hz"], lambda: meter.frequency_hz)
        self._accumulator(points[203, "TotWhImp"], lambda: meter.import_kwh * 1000)
        self._accumulator(points[203, "TotWhExp"], lambda: meter.export_kwh * 1000)


def _ranged(phases: Sequence[float]) -> list[int]:
    """The total, the phases and their scale factor, which moves with the value, as on some real meters."""
    values = [sum(phases), *phases]
    exponent = scale_factor(max(map(abs, values)))
    return [*(S16.encode(value / 10.0**exponent)[0] for value in values), *S16.encode(exponent)]
