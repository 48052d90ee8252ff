"""What a meter shows, which is not what flows at that instant: its values change in steps, and appear late."""

import math
from collections import deque
from typing import NamedTuple

from controller.site.charger import VOLTS
from controller.site.model import Site
from controller.site.simulation import SimulatedDevice
from drivers.signals import Reading
from simulators.physics.meter import Meter

_USUAL_S = (5.0, 1.0)
_BY_PROFILE_S = {"eastron-sdm630": (1.0, 0.5), "janitza-umg": (0.2, 0.0)}
"""The refresh and the delay. They are assumed: none was measured on a real meter."""
_OFFSET = 0.3  # of the refresh time, so that the meter does not sample in step with the controller


class _Sample(NamedTuple):
    at_s: float
    power_kw: float
    currents_a: tuple[float, float, float]
    import_kwh: float
    export_kwh: float


class MeterDisplay:
    """Samples a meter every `refresh_s`, and shows each sample `delay_s` later. Only the frequency is never late."""

    def __init__(self, meter: Meter, refresh_s: float, delay_s: float) -> None:
        self.meter = meter
        self.refresh_s, self.delay_s = refresh_s, delay_s
        if delay_s and not refresh_s:
            self.refresh_s = 0.05
        self._samples = deque([self._sample()._replace(at_s=-math.inf)])

    @classmethod
    def of(cls, site: Site, name: str, meter: Meter) -> "MeterDisplay":
        """With the timing under `[simulation.devices]`, or else that of its make."""
        refresh_s, delay_s = _BY_PROFILE_S.get(site.devices[name].profile or "", _USUAL_S)
        if site.devices[name].profile is None and site.simulation.frequency_hz:
            refresh_s, delay_s = _BY_PROFILE_S["janitza-umg"]  # frequency products need such a meter
        real = site.simulation.devices.get(name, SimulatedDevice())
        refresh_s = refresh_s if real.refresh_s is None else real.refresh_s
        return cls(meter, refresh_s, delay_s if real.delay_s is None else real.delay_s)

    def instants_s(self, to_s: float) -> list[float]:
        """When to sample on the way to `to_s`. Samples that would be replaced by then are left out."""
        if not self.refresh_s:
            return []
        first = math.floor((to_s - self.delay_s) / self.refresh_s - _OFFSET)
        last = math.floor(to_s / self.refresh_s - _OFFSET)
        instants_s = ((number + _OFFSET) * self.refresh_s for number in range(first, last + 1))
        return [at_s for at_s in instants_s if self.meter.at_s < at_s <= to_s]

    def take_sample(self) -> None:
        self._samples.append(self._sample())
        self._forget_replaced()

    def _sample(self) -> _Sample:
        meter = self.meter
        return _Sample(meter.at_s, meter.power_kw, meter.currents_a, meter.import_kwh, meter.export_kwh)

    def _forget_replaced(self) -> None:
        while len(self._samples) > 1 and self._samples[1].at_s + self.delay_s <= self.meter.at_s:
            self._samples.popleft()

    @property
    def _shown(self) -> _Sample:
        if not self.refresh_s:
            return self._sample()
        self._forget_replaced()
        return self._samples[0]

    @property
    def power_kw(self) -> float:
        return self._shown.power_kw

    @property
    def currents_a(self) -> tuple[float, float, float]:
        return self._shown.currents_a

    @property
    def import_kwh(self) -> float:
        return self._shown.import_kwh

    @property
    def export_kwh(self) -> float:
        return self._shown.export_kwh

    @property
    def frequency_hz(self) -> float:
        return self.meter.frequency_hz

    def phase_kw(self, phase: int) -> float:
        """L1 is phase 0."""
        return self.currents_a[phase] * VOLTS / 1000

    def unsigned_a(self, phase: int) -> float:
        """A phase's current, as a meter gives it that cannot tell the direction."""
        return abs(self.currents_a[phase])

    def reading(self) -> Reading:
        """It bears the time of the poll, since a meter does not say how old its values are."""
        shown = self._shown
        return Reading(
            self.meter.at_s,
            power_kw=shown.power_kw,
            frequency_hz=self.frequency_hz,
            import_kwh=shown.import_kwh,
            export_kwh=shown.export_kwh,
            currents_a=shown.currents_a,
        )
