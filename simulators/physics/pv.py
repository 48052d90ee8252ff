"""A PV inverter whose output can be capped."""

import math

from controller.site.devices import PvSpec
from drivers.signals import Reading
from simulators.physics.device import Device, DeviceContext, clip

_DELAY_S = 0.2
_RAMP_S = 0.8


class Pv(Device):
    """Produces what the sun allows, up to its peak power and the commanded limit."""

    def __init__(self, spec: PvSpec, context: DeviceContext) -> None:
        self.spec = spec
        self.available_kw = 0.0
        self.is_curtailed = False
        self._output_kw = context.traces[context.name]
        super().__init__(context.start_s, delay_s=_DELAY_S, ramp_kw_per_s=spec.peak_kw / _RAMP_S)

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw)

    def _decide(self) -> tuple[float, float]:
        output_kw, until_s = self._output_kw.piece(self.at_s)
        self.available_kw = clip(output_kw, 0.0, self.spec.peak_kw)
        limit_kw = math.inf if self._command.limit_kw is None else self._command.limit_kw
        self.is_curtailed = limit_kw < self.available_kw
        return 0.0 - clip(limit_kw, 0.0, self.available_kw), until_s  # a bare minus would give -0.0
