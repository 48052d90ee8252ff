"""A room of air and building mass, with a reversible inverter air conditioner that takes only a setpoint."""

import math
from typing import Literal

from controller.domain.clock import HOUR_S
from controller.site.thermal import AirConditionerSpec
from drivers.signals import Command, Reading
from simulators.physics.constants import with_true_constants
from simulators.physics.device import Device, DeviceContext, clip

_RAMP_S = 60.0
_OVERRIDE_MINUTES = 120
_BAND_K = 1.5  # the error at which the proportional part asks for rated power
_INTEGRAL_S = 3 * HOUR_S
_INTEGRAL_SHARE = 0.1  # the most that the integral part adds, of rated power
_MIN_SHARE = 0.1  # the compressor cannot run slower, so it cycles
_STOP_SHARE = 0.05
_LONGEST_STEP_S = 15.0
_STEPS_PER_TIME_CONSTANT = 500  # keeps the fast air node stable in a light building

# Conductances are multiples of the one to outdoors, and capacities multiples of that times the
# site's time constant. The mass is sized so that the slower of the two modes has that time constant.
_COUPLING = 20.0
_AIR = 0.25
_MASS = _COUPLING * (1 - _AIR) / (1 + _COUPLING - _AIR)


class Room(Device):
    """An air conditioner and the room that it heats or cools.

    The unit has no watchdog: a release changes nothing, and the last setting stays.
    """

    def __init__(self, spec: AirConditionerSpec, context: DeviceContext) -> None:
        self.spec = spec = with_true_constants(context.site, context.name, spec)
        time_constant_h, self._gain_c_per_kw = spec.constants
        self.air_c = self._mass_c = spec.initial_c
        self.setpoint_c = self._in_steps(spec.wanted_c)
        self.mode: Literal["heat", "cool"] = spec.modes[0]
        self.running = spec.mode != "auto"
        self._overridden_until_s = -math.inf
        self._outdoor_trace = context.traces["outdoor"]
        self._outdoor_c = self._outdoor_trace.at(context.start_s)
        self._time_constant_s = time_constant_h * HOUR_S
        self._step_s = min(self._time_constant_s / _STEPS_PER_TIME_CONSTANT, _LONGEST_STEP_S)
        self._stepped_s, self._stepped_kwh = context.start_s, 0.0
        self._integral_share = 0.0
        self._is_compressing = True
        super().__init__(context.start_s, delay_s=0.0, ramp_kw_per_s=spec.power_kw / _RAMP_S)

    def switch(self, running: bool) -> None:
        self.running = running
        self._reconsider()

    def command(self, command: Command | None, expiry_s: float = math.inf, fallback: Command | None = None) -> None:
        """As through a gateway, a mode also switches it on."""
        self.running |= command is not None and command.mode is not None
        super().command(command, expiry_s, fallback)

    def use_remote(self, setpoint_c: float, mode: Literal["heat", "cool"] | None) -> None:
        """An occupant sets it, or with no mode switches it off. Its readings then say so, as a driver's would."""
        self.command(Command(setpoint_c=setpoint_c, mode=mode))
        self.switch(mode is not None)
        self._overridden_until_s = self.at_s + 60 * self.spec.options.get("override_minutes", _OVERRIDE_MINUTES)

    def reading(self) -> Reading:
        return Reading(
            self.at_s,
            temperature_c=self.air_c,
            setpoint_c=self.setpoint_c,
            running=self.running,
            mode=self.mode,
            is_overridden=self.at_s < self._overridden_until_s,
        )

    @property
    def _sign(self) -> float:
        return 1.0 if self.mode == "heat" else -1.0

    def _in_steps(self, setpoint_c: float) -> float:
        return round(round(setpoint_c / self.spec.step_c) * self.spec.step_c, 6)

    def _decide(self) -> tuple[float, float]:
        span_s = self.at_s - self._stepped_s
        self._step_nodes(span_s, (self.import_kwh - self._stepped_kwh) * HOUR_S)
        self._stepped_s, self._stepped_kwh = self.at_s, self.import_kwh
        self._outdoor_c = self._outdoor_trace.at(self.at_s)
        if self._command.setpoint_c is not None:
            self.setpoint_c = self._in_steps(self._command.setpoint_c)
        self.mode = self._command.mode or self.mode
        return self._modulate(span_s) * self.spec.power_kw, self.at_s + self._step_s

    def _step_nodes(self, span_s: float, electric_kj: float) -> None:
        to_mass = _COUPLING * (self.air_c - self._mass_c) * span_s
        to_outdoors = (self.air_c - self._outdoor_c) * span_s
        from_unit = self._sign * self._gain_c_per_kw * electric_kj
        self.air_c += (from_unit - to_mass - to_outdoors) / (_AIR * self._time_constant_s)
        self._mass_c += to_mass / (_MASS * self._time_constant_s)

    def _modulate(self, span_s: float) -> float:
        """The unit's own controller. Returns a share of rated power."""
        spec, sign = self.spec, self._sign
        feedforward = sign * (self.setpoint_c - self._outdoor_c) / (self._gain_c_per_kw * spec.power_kw)
        proportional = sign * (self.setpoint_c - self.air_c) / _BAND_K
        share = feedforward + proportional + self._integral_share
        if self.running and 0 < share < 1:  # no wind-up while the unit can do no more
            integral_share = self._integral_share + proportional * span_s / _INTEGRAL_S
            self._integral_share = clip(integral_share, -_INTEGRAL_SHARE, _INTEGRAL_SHARE)
        threshold = _STOP_SHARE if self._is_compressing else _MIN_SHARE
        self._is_compressing = self.running and share >= threshold
        return clip(share, _MIN_SHARE, 1.0) if self._is_compressing else 0.0
