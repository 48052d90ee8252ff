"""A battery behind a fast inverter."""

import math

from controller.domain.clock import HOUR_S
from controller.site.battery import BatterySpec
from controller.site.simulation import SimulatedDevice
from drivers.signals import Reading
from simulators.physics.device import Device, DeviceContext, clip

_DELAY_S = 0.2
_RAMP_S = 0.4  # from rest to rated power, so that even a full reversal ends within a second
_STANDBY_SHARE = 0.001  # of rated power, taken from the cells
_TAPER_SOC = 0.05  # this close to full or empty, the power allowed falls in a line to zero
_TAPER_STEP_SOC = 0.001
_SHORTEST_STEP_S = 0.1


class Battery(Device):
    """A battery with losses, a standby drain and a taper near full and empty.

    It knows nothing of `soc_min`, `soc_max` and `backup_soc`: keeping to them is the controller's job.
    Its dead time and ramp are those under `[simulation]`, whatever the controller is told.
    """

    def __init__(self, spec: BatterySpec, context: DeviceContext) -> None:
        self.spec = spec
        self._standby_kw = _STANDBY_SHARE * spec.rated_kw
        self._opening_kwh = spec.initial.soc * spec.capacity_kwh
        self._start_s = context.start_s
        real = context.site.simulation.devices.get(context.name, SimulatedDevice())
        delay_s = _DELAY_S if real.delay_s is None else real.delay_s
        ramp_s = _RAMP_S if real.ramp_s is None else real.ramp_s
        super().__init__(context.start_s, delay_s=delay_s, ramp_kw_per_s=spec.rated_kw / ramp_s if ramp_s else math.inf)

    @property
    def soc(self) -> float:
        return clip((self._opening_kwh + self._gained_kwh) / self.spec.capacity_kwh, 0.0, 1.0)

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw, soc=self.soc)

    @property
    def _gained_kwh(self) -> float:
        return (
            self.import_kwh * self.spec.charge_efficiency
            - self.export_kwh / self.spec.discharge_efficiency
            - self._standby_kw * (self.at_s - self._start_s) / HOUR_S
        )

    def _decide(self) -> tuple[float, float]:
        spec, soc = self.spec, self.soc
        # Start again from the clipped SOC, or the standby drain would take an empty battery below zero.
        self._opening_kwh = soc * spec.capacity_kwh - self._gained_kwh
        wanted_kw = self._command.power_kw
        if not wanted_kw or not spec.rated_kw:
            return 0.0, math.inf
        if wanted_kw > 0:
            rated_kw, room_soc = spec.charge_kw, 1 - soc
        else:
            rated_kw, room_soc = spec.discharge_kw, soc
        allowed_kw = rated_kw * min(room_soc / _TAPER_SOC, 1.0)
        free_soc = room_soc - _TAPER_SOC  # how far the SOC can move before the power allowed changes
        if wanted_kw > 0:
            allowed_kw = min([allowed_kw, *(limit.kw for limit in spec.charge_limits if limit.soc <= soc)])
            free_soc = min([free_soc, *(limit.soc - soc for limit in spec.charge_limits if limit.soc > soc)])
        free_kwh = max(free_soc, _TAPER_STEP_SOC) * spec.capacity_kwh
        free_s = free_kwh * spec.discharge_efficiency / spec.rated_kw * HOUR_S
        return clip(wanted_kw, -allowed_kw, allowed_kw), self.at_s + max(free_s, _SHORTEST_STEP_S)
