"""The thermostat of an inverter air conditioner, in one mode. It takes a setpoint and reports no power.

Its power is modelled as what would hold the room where it is, plus its rating for every
`_BAND_C` between the setpoint and the room. That line gives the estimate, and read backwards the
setpoint for a power. What it gets wrong shows on the grid meter, where other devices make it up.
"""

import math
from typing import ClassVar
from zoneinfo import ZoneInfo

from controller.assets.operation import Envelope, Span, Values, clamp
from controller.assets.thermal.base import Thermal
from controller.assets.thermal.duty import SIGNS, Mode
from controller.assets.thermal.room_learner import RoomConstants
from controller.assets.thermal.state import Cycles, ThermalState
from controller.assets.thermal.watch import Limits
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.site.thermal import AirConditionerSpec
from drivers.signals import Command, Reading

_BAND_C = 1.5
_LAG_S = 40.0  # the time constant with which its power follows a setpoint
_START_SHARE = 0.1  # of its rating: about where a compressor starts, and how far the estimate may be out
_MIN_SHARE = 0.2  # so this much keeps it running
_SETTLING_C = 0.5  # the air moves ahead of the building after a switch
_SURE_SHARE = 0.1  # of its rating: a demand this far beyond zero or the rating leaves no doubt about the power
_STILL_SURE_SHARE = 0.04  # and it may then come this far back, since the setpoint follows the room in steps


class Thermostat(Thermal):
    """Keeps a room in its comfort band, by turning powers into setpoints and back."""

    merit: ClassVar = {Direction.UP: 4, Direction.DOWN: 4}
    reaction_s = 120.0
    dwell_s = 120.0
    disturbance_series: str = "outdoor"
    reports_power = False
    unsure_c = _SETTLING_C
    firm_share = 0.5  # near the band's edge its setpoint can no longer lead the room
    limits = Limits(step_c=3.0, rise_c_per_s=0.03, fall_c_per_s=0.05, parted_c=1.5)  # an open window takes minutes

    def __init__(self, id: str, spec: AirConditionerSpec, zone: ZoneInfo) -> None:
        time_constant_h, gain_c_per_kw = spec.constants
        super().__init__(id, spec, zone, time_constant_h / gain_c_per_kw, 1 / gain_c_per_kw)
        self.constants = RoomConstants(time_constant_h, gain_c_per_kw)
        self.mode: Mode = spec.modes[0]
        self.step_c = spec.step_c
        self.needs_trimming = True
        if self.times:
            self.min_on_kw = self.min_on_kw or _MIN_SHARE * spec.power_kw

    def _take_constants(self, constants: RoomConstants) -> None:
        self.constants, self.loss_kw_per_c = constants, 1 / constants.gain_c_per_kw
        self.kwh_per_c = constants.time_constant_h / constants.gain_c_per_kw

    def inflow_kw(self, disturbance: Values) -> Values:
        return self.loss_kw_per_c * (disturbance + self.constants.lift_c)

    def _holding_kw(self, state: ThermalState, span: Span) -> float:
        """The power that would hold the room at its present temperature."""
        above_c = state.temperature_c - span.disturbance - self.constants.lift_c
        return clamp(self.sign * above_c * self.loss_kw_per_c, 0.0, self.max_kw)

    def _demand_kw(self, setpoint_c: float, state: ThermalState, span: Span) -> float:
        """The power that a setpoint calls for, before it is clamped to zero and the rating."""
        return self._holding_kw(state, span) + self.sign * (setpoint_c - state.temperature_c) * self.max_kw / _BAND_C

    def _power_kw(self, setpoint_c: float, state: ThermalState, span: Span) -> float:
        return clamp(self._demand_kw(setpoint_c, state, span), 0.0, self.max_kw)

    def _setpoint_c(self, demand_kw: float, state: ThermalState, span: Span) -> float:
        return state.temperature_c + self.sign * (demand_kw - self._holding_kw(state, span)) * _BAND_C / self.max_kw

    def _estimated_kw(self, reading: Reading, room: ThermalState, span: Span) -> float:
        """The power that it takes in this mode, once it has settled."""
        if reading.setpoint_c is None or reading.running is False or reading.mode not in (None, self.mode):
            return 0.0
        return self._power_kw(reading.setpoint_c, room, span)

    def _known_kw(self, reading: Reading, room: ThermalState, span: Span) -> float | None:
        """Its power, negative for cooling, if it is off or flat out."""
        if reading.running is False:
            return 0.0
        is_our_mode = reading.mode == self.mode or (reading.mode is None and room.duty.has_worked(room.at_s))
        if reading.setpoint_c is None or not is_our_mode:
            return None
        share = self._demand_kw(reading.setpoint_c, room, span) / self.max_kw
        margin = -_STILL_SURE_SHARE if room.known else _SURE_SHARE
        if share >= 1 + margin:
            return SIGNS[self.mode] * self.max_kw
        return 0.0 if share <= -margin else None

    def _with_power(self, room: ThermalState, power_kw: float, before: ThermalState | None) -> ThermalState:
        """The state of a unit that is on its way to `power_kw`."""
        cycles = Cycles()
        if self.times and before is None:
            cycles = Cycles(is_on=power_kw > _START_SHARE * self.max_kw)
        elif self.times and before:
            is_on = power_kw > (0.0 if before.cycles.is_on else _START_SHARE * self.max_kw)
            cycles = before.cycles.running(is_on, room.at_s)
        if before is not None:
            power_kw += (before.power_kw - power_kw) * math.exp(-abs(room.at_s - before.at_s) / _LAG_S)
        return room._replace(power_kw=power_kw, cycles=cycles)

    def envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        """The unit has no watchdog, so its setpoint never leaves the comfort band: it may be the last."""
        band = self._band_over(span.start_s, span.hours, span.disturbance)
        low_c, high_c = self.sign * band.low_c, self.sign * band.high_c
        low_kw, high_kw = self._power_kw(low_c, state, span), self._power_kw(high_c, state, span)
        need_kw = low_kw
        if self.comfort.varies and band.low_c > self.comfort.at(span.start_s).low_c:
            # A setpoint on the ramp would leave the room trailing behind it.
            need_kw = clamp(self._power_for(band.low_c, state, span), low_kw, high_kw)
        if self.min_on_kw:
            low_kw, need_kw, high_kw = (max(kw, self.min_on_kw) if kw else kw for kw in (low_kw, need_kw, high_kw))
        envelope = Envelope((low_kw, high_kw), (need_kw, high_kw), self.min_on_kw)
        if self.times is None:
            return envelope
        # It can only be stopped, or kept running, by a setpoint that the band will still allow.
        after_run = self._after(state, self.min_on_kw, self.times.on_s, span, _SETTLING_C)
        after_rest = self._after(state, 0.0, self.times.off_s, span, -_SETTLING_C)
        can_run = self._demand_kw(high_c, after_run, span) >= self.min_on_kw
        then_c = self.sign * self._band_over(span.start_s, self.times.off_s / HOUR_S, span.disturbance).low_c
        can_rest = self._demand_kw(then_c, after_rest, span) <= 0.0
        return self._with_minimum_times(envelope, state, span, can_run=can_run, can_rest=can_rest)

    def held_envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        """Its range is what its thermostat takes this instant. Held for long, that would carry a room out of band."""
        envelope = self.envelope(state, span, planned_kw)
        within = super().envelope(state, span, planned_kw).need
        return envelope._replace(need=(clamp(envelope.need[0], *within), clamp(envelope.need[1], *within)))

    def _after(self, state: ThermalState, power_kw: float, seconds: float, span: Span, margin_c: float) -> ThermalState:
        """The room after a power has been held for a time, with a margin of warmth added."""
        level = self.next_level(state.temperature_c, power_kw, seconds / HOUR_S, span.disturbance)
        return state._replace(temperature_c=level + self.sign * margin_c)

    def must_follow(self, state: ThermalState, asked_kw: float) -> bool:
        return False  # its power is only an estimate

    def unswitched(self, asked_kw: float, envelope: Envelope) -> tuple[float, float]:
        if self.min_on_kw and asked_kw <= 0:
            return 0.0, 0.0
        low_kw, high_kw = asked_kw - 0.1 * self.max_kw, asked_kw + 0.1 * self.max_kw
        return (max(low_kw, self.min_on_kw), high_kw) if self.min_on_kw else (low_kw, high_kw)

    def command(self, power_kw: float, state: ThermalState, span: Span) -> Command | None:
        setpoint_c = self._setpoint_c(power_kw, state, span)
        if power_kw <= 0:  # one step further, to be sure that it stops
            setpoint_c -= self.sign * self.step_c
        elif power_kw >= self.max_kw:
            setpoint_c += self.sign * self.step_c
        if state.setpoint_c is not None and abs(setpoint_c - state.setpoint_c) < 0.75 * self.step_c:
            setpoint_c = state.setpoint_c  # hysteresis
        steps_per_c = self.sign / self.step_c
        steps = round(setpoint_c * steps_per_c)
        # Rounding must not decide whether it runs.
        if self.min_on_kw and power_kw > 0:
            steps = max(steps, math.ceil(self._setpoint_c(self.min_on_kw, state, span) * steps_per_c - 1e-9))
        elif self.min_on_kw:
            steps = min(steps, math.floor(self._setpoint_c(-_START_SHARE * self.max_kw, state, span) * steps_per_c))
        band = self._band_over(span.start_s, span.hours, span.disturbance)
        lowest, highest = math.ceil(band.low_c / self.step_c - 1e-9), math.floor(band.high_c / self.step_c + 1e-9)
        return Command(setpoint_c=round(clamp(steps, lowest, highest) / steps_per_c, 1), mode=self.mode)
