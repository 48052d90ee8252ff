"""The meter at the connection point."""

from collections.abc import Sequence

from drivers.signals import Reading
from simulators.physics.device import Device
from simulators.physics.trace import Trace

NOMINAL_HZ = 50.0
_NETTING_S = 30.0  # the longest span in which import and export can cancel in the counters


class Meter:
    """Sums what stands behind it. It also moves all of that through time, so as to miss nothing."""

    def __init__(self, behind: Sequence[Device], frequency_hz: Trace, start_s: float) -> None:
        self.at_s = start_s
        self.energy_kwh = 0.0
        self.import_kwh = 0.0
        self.export_kwh = 0.0
        self._behind = behind
        self._branches: list[Meter] = []
        self._frequency_hz = frequency_hz

    @property
    def power_kw(self) -> float:
        return sum([device.power_kw for device in self._behind])

    @property
    def frequency_hz(self) -> float:
        return self._frequency_hz.piece(self.at_s)[0]

    def branch(self, behind: Sequence[Device]) -> "Meter":
        """A meter for some of what is behind this one. It counts as this one moves time on."""
        self._branches.append(Meter(behind, self._frequency_hz, self.at_s))
        return self._branches[-1]

    def advance(self, to_s: float) -> None:
        while self.at_s < to_s:
            at_s = min(self.at_s + _NETTING_S, to_s)
            for device in self._behind:
                device.advance(at_s)
            for meter in (self, *self._branches):
                meter._count(at_s)

    def _count(self, at_s: float) -> None:
        energy_kwh = sum([device.import_kwh - device.export_kwh for device in self._behind])
        if energy_kwh > self.energy_kwh:
            self.import_kwh += energy_kwh - self.energy_kwh
        else:
            self.export_kwh += self.energy_kwh - energy_kwh
        self.at_s, self.energy_kwh = at_s, energy_kwh

    def reading(self) -> Reading:
        return Reading(
            self.at_s,
            power_kw=self.power_kw,
            frequency_hz=self.frequency_hz,
            import_kwh=self.import_kwh,
            export_kwh=self.export_kwh,
        )
