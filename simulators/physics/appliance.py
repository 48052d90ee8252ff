"""An appliance behind a relay. It knows nothing of windows: it runs whenever the relay is closed."""

import math

from controller.site.appliance import ApplianceSpec
from drivers.signals import Reading
from simulators.physics.device import Device, DeviceContext

_DELAY_S = 0.3
_RUN_UP_S = 2.0
_PUMP_SHARE = 0.96  # of its rating plate
_PROGRAMME = ((0.1, 0.2), (0.4, 1.7), (0.7, 0.2), (1.0, 1.4))
"""The phases of a programme: where each ends, as a share of the running time, and its share of the mean power."""


class Appliance(Device):
    """A pump of steady power, or a machine whose programme heats twice and pauses while it has no power."""

    def __init__(self, spec: ApplianceSpec, context: DeviceContext) -> None:
        self.spec = spec
        start_s = context.start_s
        self.runs: list[tuple[float, float]] = []
        """When the relay closed and opened. The last end is infinite while it is closed."""
        self._programme_s = 0.0
        self._decided_s = start_s
        super().__init__(start_s, delay_s=_DELAY_S, ramp_kw_per_s=spec.power_kw / _RUN_UP_S)

    @property
    def is_closed(self) -> bool:
        return bool(self.runs) and self.runs[-1][1] == math.inf

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw, running=self.is_closed)

    def _decide(self) -> tuple[float, float]:
        now_s, length_s = self.at_s, 60 * self.spec.run_minutes
        if self.is_closed:
            self._programme_s += now_s - self._decided_s
        self._decided_s = now_s
        closes = (self._command.power_kw or 0.0) > 0
        if closes and not self.is_closed:
            self.runs.append((now_s, math.inf))
            if self._programme_s > length_s - 120:  # the last programme is over, and it has been loaded again
                self._programme_s = 0.0
        elif self.is_closed and not closes:
            self.runs[-1] = self.runs[-1][0], now_s
        if not closes:
            return 0.0, math.inf
        if self.spec.interruptible:
            return _PUMP_SHARE * self.spec.power_kw, math.inf
        for until, share in _PROGRAMME:
            if (left_s := until * length_s - self._programme_s) > 1e-3:
                return share * self.spec.power_kw, now_s + left_s
        return 0.0, math.inf
