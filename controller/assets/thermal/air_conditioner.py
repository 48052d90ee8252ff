"""An air conditioner that heats, cools or does either, is left alone while it is not needed, and learns its room."""

from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.explanation import RUNNING_KW
from controller.assets.operation import Bounds, DeviceReport, Envelope, Span
from controller.assets.thermal.base import TemperatureCorridor
from controller.assets.thermal.comfort import Comfort
from controller.assets.thermal.duty import SIGNS, Duty, Mode, Room, duty_signs, mode_of
from controller.assets.thermal.room_learner import RoomConstants, RoomLearner, RoomRecord, Step
from controller.assets.thermal.state import KnownPower, ThermalState
from controller.assets.thermal.thermostat import Thermostat
from controller.assets.thermal.trial import Trial
from controller.domain.arrays import Array
from controller.domain.plan import Trajectory
from controller.series.outlook import Outlook, slot_edges
from controller.site.thermal import AirConditionerSpec
from drivers.signals import Command, Reading

_SETTLE_S = 1800.0  # after a switch the air moves ahead of the building, which would pass for a short time constant
_FAR_OUTSIDE_C = 2.0
_NOUNS = {"heat": "heating", "cool": "cooling", "other": "drying or ventilating"}


class AirConditioner(Thermostat):
    """An air-to-air heat pump. `adapted` gives it the mode and the constants that its state names."""

    def __init__(self, id: str, spec: AirConditionerSpec, zone: ZoneInfo) -> None:
        self._comforts = {mode: Comfort(spec.in_mode(mode), zone) for mode in spec.modes}
        self._learner = RoomLearner(RoomConstants(*spec.constants), spec.power_kw)
        self._learned: RoomRecord | None = None
        super().__init__(id, spec.in_mode(spec.modes[0]), zone)
        self.initial_c = spec.initial_c

    def adapted(self, state: ThermalState) -> Self:
        mode = state.duty.mode if state.duty.mode in self._comforts else self.mode
        constants = self._learner.in_use(state.room_record)
        if mode == self.mode and constants == self.constants:
            return self
        unit = self._in_mode(mode or self.mode)
        unit._learned = state.room_record
        unit._take_constants(constants)
        return unit

    def _in_mode(self, mode: Mode) -> Self:
        unit = self._copy()
        unit.mode, unit.sign, unit.comfort = mode, SIGNS[mode], self._comforts[mode]
        return unit

    def _opposite(self) -> Self:
        return self._in_mode("cool" if self.mode == "heat" else "heat")

    def initial(self, at_s: float) -> ThermalState:
        return super().initial(at_s)._replace(room_record=self._learned)

    def history(self, state: ThermalState) -> object:
        return state.cycles, state.duty.mode, state.duty.chosen

    # The duty

    def _allowed(self, duty: Duty) -> dict[Mode, Comfort]:
        return {mode: comfort for mode, comfort in self._comforts.items() if duty.chosen in (None, mode)}

    def _duty_signs(self, state: ThermalState, outlook: Outlook) -> Array:
        duty = state.duty
        if duty.mode not in self._comforts:  # undecided, or the site file's mode has been changed
            duty = duty._replace(mode=None, worked_s=None)
        room = Room(state.temperature_c, self.constants, self.max_kw, self._allowed(duty))
        signs = duty_signs(room, duty, outlook.edges_s, outlook[self.disturbance_series])
        if self.times and state.cycles.is_on and duty.is_needed and duty.mode in room.comforts:
            signs[self.times.held_slots(state.cycles, outlook.edges_s)] = self.sign
        return signs

    def review(self, state: ThermalState, outlook: Outlook) -> ThermalState:
        signs = self._duty_signs(state, outlook)
        turns = tuple((outlook.edges_s.item(slot), mode_of(signs[slot])) for slot in np.flatnonzero(np.diff(signs)) + 1)
        duty = state.duty._replace(is_needed=False, turns=turns)
        if mode := mode_of(signs[0]):
            duty = duty._replace(mode=mode, is_needed=True, worked_s=duty.worked_s if mode == duty.mode else None)
        return super().review(state, outlook)._replace(duty=duty)

    def taken_over(self, reading: Reading, before: ThermalState) -> ThermalState:
        shown = None if reading.running is False else reading.mode
        if shown == before.duty.shown:
            return before
        return before._replace(duty=before.duty._replace(shown=shown, chosen=shown))

    def _seen_duty(self, reading: Reading, room: ThermalState, span: Span) -> Duty:
        """Tells an occupant's choice of mode from ours, and from a setting that was only left behind."""
        duty, shown = room.duty, None if reading.running is False else reading.mode
        is_unknown = reading.running is not False and reading.mode is None
        chosen = duty.chosen if shown == duty.chosen or is_unknown else None
        if shown is not None and shown not in self._comforts:
            chosen = shown
        elif shown in ("heat", "cool") and shown != duty.mode and not (duty.is_needed and duty.has_worked(room.at_s)):
            is_reversible = len(self._comforts) > 1
            if is_reversible and self._in_mode(shown)._estimated_kw(reading, room, span) > 0:
                chosen = shown
        is_needed = duty.is_needed and chosen in (None, duty.mode)
        return duty._replace(is_needed=is_needed, shown=shown, chosen=chosen)

    def calls_for_a_plan(self, before: ThermalState, after: ThermalState) -> bool:
        if before.duty.chosen != after.duty.chosen:
            return True
        is_occupants = after.duty.chosen is not None and not after.duty.is_needed
        return not is_occupants and super().calls_for_a_plan(before, after)

    # Planning

    def bounds(self, state: ThermalState, outlook: Outlook) -> Bounds:
        bounds = super().bounds(state, outlook)
        is_on_duty = self._duty_signs(state, outlook) == self._signs
        return Bounds(bounds.low_kw, bounds.high_kw * is_on_duty, bounds.min_on_kw)

    def for_plan(self, state: ThermalState, outlook: Outlook) -> Self:
        unit = self.adapted(state)
        if len(self._comforts) > 1 and ((signs := unit._duty_signs(state, outlook)) == -unit.sign).any():
            unit = unit._copy()
            unit._plan_signs = np.where(signs == 0, unit.sign, signs)
        return unit

    def _corridor(self, state: ThermalState, outlook: Outlook) -> TemperatureCorridor:
        """Each slot has its own mode's. Both have room for a unit that never runs, so a plan always exists."""
        own, is_own = self._comfort_corridor(state, outlook), self._signs == self.sign
        if np.all(is_own):
            return own
        other = self._opposite()._comfort_corridor(state, outlook)
        return TemperatureCorridor(
            np.where(is_own, own.low_c, other.low_c),
            np.where(is_own, own.wanted_c, other.wanted_c),
            np.where(is_own, own.limit_c, other.limit_c),
            {direction: np.where(is_own, mask, other.unsold[direction]) for direction, mask in own.unsold.items()},
        )

    def requested_slots(self, state: ThermalState, track: Trajectory, outlook: Outlook) -> dict[int, str]:
        """Also the slots that `explain` would word for the wrong mode."""
        signs = self._duty_signs(state, outlook)
        reasons = dict.fromkeys(np.flatnonzero(signs == 0).tolist(), f"left alone: {self._why_alone(state.duty)}")
        other = _NOUNS["cool" if self.mode == "heat" else "heat"]
        for slot in np.flatnonzero(signs == -self.sign).tolist():
            is_running = track.power_kw[slot] > RUNNING_KW
            reasons[slot] = f"{other}: for the comfort band" if is_running else f"idle: changed over to {other}"
        return reasons

    # Control

    def observe(
        self, reading: Reading, span: Span, before: ThermalState | None, asked_kw: float | None
    ) -> ThermalState | None:
        if reading.temperature_c is None or reading.setpoint_c is None:
            return None
        room = self._watched(reading.temperature_c, span, before)._replace(setpoint_c=reading.setpoint_c)
        if before is None or (room.duty.is_needed and room.duty.mode not in self._comforts):
            outlook = Outlook(slot_edges(span.start_s, 1), {self.disturbance_series: np.array([span.disturbance])})
            room = self.review(room, outlook)
        unit, duty = self.adapted(room), self._seen_duty(reading, room, span)
        power_kw = unit._estimated_kw(reading, room, span) if duty.is_needed else 0.0
        if duty.is_needed and (power_kw > 0 or asked_kw):
            duty = duty._replace(worked_s=span.start_s)
        return unit._learn(unit._with_power(room._replace(duty=duty), power_kw, before), reading, span, before)

    def _learn(self, state: ThermalState, reading: Reading, span: Span, before: ThermalState | None) -> ThermalState:
        """Only from a unit that is off or flat out. Between those, its power is a guess made from the constants."""
        power_kw = self._known_kw(reading, state, span)
        record = self._learner.resume(state.room_record)
        if power_kw is None or before is None or not self._is_continuous(before, state):
            return state._replace(known=None, room_record=record)
        known = before.known if before.known and before.known.power_kw == power_kw else KnownPower(power_kw, state.at_s)
        if before.at_s - known.since_s >= _SETTLE_S:
            step = Step(before.at_s, state.at_s, before.temperature_c, state.temperature_c, span.disturbance, power_kw)
            record = self._learner.see(record, step)
        return state._replace(known=known, room_record=record)

    def envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        if state.duty.is_needed:
            return super().envelope(state, span, planned_kw)
        pinned_kw = state.duty.pinned_kw, state.duty.pinned_kw
        return Envelope(pinned_kw, pinned_kw)

    def held_envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        if state.duty.is_needed:
            return super().held_envelope(state, span, planned_kw)
        return self.envelope(state, span, planned_kw)

    def rule_kw(self, state: ThermalState, span: Span) -> float:
        return super().rule_kw(state, span) if state.duty.is_needed else 0.0

    def can_move(self, state: ThermalState) -> bool:
        return state.duty.is_needed

    def command(self, power_kw: float, state: ThermalState, span: Span) -> Command | None:
        """A unit is not switched on merely to be told to rest."""
        is_steered = state.duty.is_needed and (power_kw > 0 or state.duty.has_worked(span.start_s))
        return super().command(power_kw, state, span) if is_steered else None

    # Looking ahead without the solver

    def expect(self, state: ThermalState, span: Span) -> ThermalState:
        passed = [mode for at_s, mode in state.duty.turns if at_s <= span.start_s]
        if not passed:
            return state
        mode = passed[-1] if passed[-1] in self._allowed(state.duty) else None
        pinned_kw = Thermostat.rule_kw(self._in_mode(mode), state, span) if mode else 0.0
        return state._replace(duty=state.duty._replace(mode=mode, is_needed=False, pinned_kw=pinned_kw))

    def advance(self, state: ThermalState, power_kw: float, span: Span) -> ThermalState:
        duty = state.duty
        return Thermostat.advance(
            self._in_mode(duty.mode) if duty.pinned_kw and duty.mode else self, state, power_kw, span
        )

    # Reporting

    def _why_alone(self, duty: Duty) -> str:
        if duty.chosen is not None:
            return f"set to {_NOUNS[duty.chosen]} by hand"
        return f"no {' or '.join(_NOUNS[mode] for mode in self._comforts)} is needed"

    def _trial(self, state: ThermalState) -> Trial:
        return self._learner.resume(state.room_record).trial

    def report(self, state: ThermalState) -> DeviceReport:
        duty = state.duty
        summary = None if duty.is_needed else f"{state.temperature_c:.1f} °C, left alone: {self._why_alone(duty)}"
        return DeviceReport(temperature_c=state.temperature_c, summary=summary)

    def _in_words(self, constants: tuple[float, ...]) -> str:
        time_constant_h, gain_c_per_kw, lift_c = (*constants, *self._learner.given[len(constants) :])
        lift = f", and {lift_c:+.1f} °C from people and sun" if abs(lift_c) >= 0.05 else ""
        return f"a time constant of {time_constant_h:.3g} h and a gain of {gain_c_per_kw:.3g} °C/kW{lift}"

    def notice(self, state: ThermalState) -> str | None:
        return "; ".join(filter(None, (self._mode_notice(state), super().notice(state)))) or None

    def problem(self, state: ThermalState) -> str | None:
        for mode in self._comforts:
            if state.duty.chosen not in (None, mode) and self._short_of_band_c(mode, state) >= _FAR_OUTSIDE_C:
                return f"the room is far outside its comfort band, and a mode that was set by hand bars {_NOUNS[mode]}"
        return super().problem(state)

    def _short_of_band_c(self, mode: Mode, state: ThermalState) -> float:
        return self._comforts[mode].at(state.at_s).low_c - SIGNS[mode] * state.temperature_c

    def _mode_notice(self, state: ThermalState) -> str | None:
        if (chosen := state.duty.chosen) is None:
            return None
        barred = [mode for mode in self._comforts if mode != chosen]
        for mode in barred:
            if self._short_of_band_c(mode, state) > 0:
                edge_c = SIGNS[mode] * self._comforts[mode].at(state.at_s).low_c
                return (
                    f"the room is at {state.temperature_c:.1f} °C and needs {_NOUNS[mode]} to {edge_c:g} °C, but the "
                    f"unit was set to {_NOUNS[chosen]} by hand; switch it off, or to {_NOUNS[mode]}, with its remote"
                )
        if not barred:
            return None
        unused = " or ".join(_NOUNS[mode] for mode in barred)
        return f"set to {_NOUNS[chosen]} by hand, so it is not used for {unused} until it is switched off or over"
