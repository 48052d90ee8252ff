"""The meter at the connection point."""

from collections.abc import Callable, Sequence

from controller.site.charger import VOLTS
from simulators.physics.device import BALANCED, Device

NOMINAL_HZ = 50.0
_A_PER_KW = 1000 / VOLTS
_NETTING_S = 30.0  # the longest span in which import and export can cancel in the counters


class Meter:
    """Sums the devices behind it. It also advances them, so that its counters miss none of their energy."""

    def __init__(self, behind: Sequence[Device], frequency_hz: Callable[[float], float], start_s: float) -> None:
        self.at_s = start_s
        self.energy_kwh = 0.0
        self.import_kwh = 0.0
        self.export_kwh = 0.0
        self._behind = behind
        self._unbalanced = [device for device in behind if device.changes_phases or device.phase_shares != BALANCED]
        self._branches: list[Meter] = []
        self._frequency_hz = frequency_hz

    @property
    def power_kw(self) -> float:
        return sum([device.power_kw for device in self._behind])

    @property
    def frequency_hz(self) -> float:
        return self._frequency_hz(self.at_s)

    @property
    def currents_a(self) -> tuple[float, float, float]:
        """L1, L2 and L3, positive when imported."""
        return self._currents_a(self.power_kw)

    def phase_kw(self, phase: int) -> float:
        """L1 is phase 0."""
        return self.power_kw / 3 + sum([d.power_kw * (d.phase_shares[phase] - 1 / 3) for d in self._unbalanced])

    def count(self, kind: type[Device]) -> int:
        """How many devices of a kind are behind it."""
        return sum(isinstance(device, kind) for device in self._behind)

    def follow_frequency(self, frequency_hz: Callable[[float], float]) -> None:
        """From now on this meter and its branches take the frequency from a function of POSIX seconds."""
        for meter in (self, *self._branches):
            meter._frequency_hz = frequency_hz

    def _currents_a(self, power_kw: float) -> tuple[float, float, float]:
        l1_kw = l2_kw = l3_kw = power_kw / 3
        for device in self._unbalanced:
            first, second, third = device.phase_shares
            l1_kw += device.power_kw * (first - 1 / 3)
            l2_kw += device.power_kw * (second - 1 / 3)
            l3_kw += device.power_kw * (third - 1 / 3)
        return l1_kw * _A_PER_KW, l2_kw * _A_PER_KW, l3_kw * _A_PER_KW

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
                meter._count_energy(at_s)

    def _count_energy(self, at_s: float) -> None:
        energy_kwh = sum([device.import_kwh - device.export_kwh for device in self._behind])
        if energy_kwh > self.energy_kwh:
            self.import_kwh += energy_kwh - self.energy_kwh
        else:
            self.export_kwh += self.energy_kwh - energy_kwh
        self.at_s, self.energy_kwh = at_s, energy_kwh
