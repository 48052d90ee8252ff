"""What a tank and a room have in common: a comfort band, and how plans and the control loop keep to it."""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.explanation import PlanContext
from controller.assets.operation import Block, Bounds, Envelope, Span, Surroundings, clamp
from controller.assets.thermal.balance import HeatBalance
from controller.assets.thermal.comfort import PREHEAT_S, Band, Comfort
from controller.assets.thermal.reasons import explain_thermal
from controller.assets.thermal.state import MinimumTimes, ThermalState
from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.thermal import ThermalSpec

_LOOK_AHEAD_H = 120 / HOUR_S  # sensors move in tenths of a degree: a shorter look would chatter
_BELOW_TARGET_H = 10.0  # a kWh short of the target for this long is as bad as buying it at the highest price
_RAMP_SHARE = 0.8  # of rated power, for reaching a coming target: the rest is for what the model gets wrong
_RAMP_ROOM_C = 2.0  # a setpoint must lead the room by about this for full power
_RUN_SLACK_C = 0.05  # a run that the plan ends exactly at the band's edge may still start


class TemperatureCorridor(NamedTuple):
    """The warmth that a plan must, should and may have at the end of each slot. `Thermal` defines warmth."""

    low_c: Array | float
    wanted_c: Array | float
    limit_c: Array
    unsold: Mapping[Direction, Mask] = {}
    """The slots in which it holds no reserve."""


class Thermal(HeatBalance):
    """A device that keeps one store of heat in a comfort band.

    A "warmth" is `sign` × T, so more of it always means that more energy was spent.
    """

    unsure_c = 0.3
    """No bid counts on this much of the band at either edge."""

    def __init__(self, id: str, spec: ThermalSpec, zone: ZoneInfo, kwh_per_c: float, loss_kw_per_c: float) -> None:
        super().__init__(id, spec, kwh_per_c, loss_kw_per_c)
        self.heat_store = self
        self.min_on_kw = spec.min_power_kw or 0.0
        self.comfort = Comfort(spec, zone)
        self._tolerated_c = -math.inf
        """A warmth up to this is never reported as too much."""
        has_times = spec.min_on_minutes or spec.min_off_minutes
        self.times = MinimumTimes(60 * spec.min_on_minutes, 60 * spec.min_off_minutes) if has_times else None
        self.needs_trimming = self.times is not None

    def _copy(self) -> Self:
        twin = copy(self)
        twin.heat_store = twin
        return twin

    def _power_for(self, warmth_c: float, state: ThermalState, span: Span) -> float:
        """The same for a warmth, over a span or the control loop's look-ahead, whichever is longer."""
        hours = max(span.hours, _LOOK_AHEAD_H)
        return self.power_to_reach(self.sign * warmth_c, state.temperature_c, hours, span.disturbance)

    # The band

    def _lasting_disturbance(self, disturbance: float) -> float:
        """The disturbance to expect over the coming hours, knowing only its present value."""
        return disturbance

    def _sure_disturbance(self, disturbance: float, hours: float) -> float:
        """The part of the disturbance that can be counted on to keep it from getting too warm over `hours`."""
        return disturbance

    def _ramp_c(self, goal_c: float, hours: float, power_kw: float, disturbance: float) -> float:
        """The warmth from which `power_kw` reaches `goal_c` in `hours`. Never more than the goal."""
        inflow_kw = self.sign * self.inflow_kw(self._lasting_disturbance(disturbance))
        net_kw = power_kw + inflow_kw - self.loss_kw_per_c * goal_c
        growth = math.expm1(min(max(hours, 0.0) * self.loss_kw_per_c / self.kwh_per_c, 50.0))  # capped against overflow
        return goal_c - max(net_kw, 0.0) * growth / self.loss_kw_per_c

    def _band_over(self, start_s: float, hours: float, disturbance: float) -> Band:
        """The band in force, raised as far as the coming ones need by the end of `hours`."""
        if not self.comfort.varies:
            return self.comfort.own
        low_c, wanted_c, high_c = now = self.comfort.at(start_s)
        for begins_s, band in self.comfort.changes(start_s, start_s + PREHEAT_S):
            left_h = (begins_s - start_s) / HOUR_S - hours
            low_c = max(low_c, self._ramp_c(band.low_c, left_h, self.max_kw, disturbance))
            ramp_c = self._ramp_c(band.wanted_c, left_h, _RAMP_SHARE * self.max_kw, disturbance)
            if ramp_c > now.wanted_c:
                wanted_c = max(wanted_c, ramp_c)
                high_c = max(high_c, min(ramp_c + _RAMP_ROOM_C, band.high_c))
        return Band(low_c, wanted_c, high_c)

    def _band_for(self, state: ThermalState, span: Span) -> Band:
        """The band that the control loop keeps to."""
        return self._band_over(span.start_s, max(span.hours, _LOOK_AHEAD_H), span.disturbance)

    def outside_c(self, edges_s: Array, temperatures_c: Array) -> tuple[Array, Array]:
        short_c, over_c = self.comfort.misses_c(edges_s, self.sign * temperatures_c, self._tolerated_c)
        return (short_c, over_c) if self.sign > 0 else (over_c, short_c)

    # Planning

    def bounds(self, state: ThermalState, outlook: Outlook) -> Bounds:
        slots = len(outlook)
        min_on_kw = np.full(slots, self.min_on_kw) if self.min_on_kw else None
        high_kw = np.full(slots, self.max_kw)
        if self.times and not state.cycles.is_on:
            high_kw[self.times.held_slots(state.cycles, outlook.edges_s)] = 0.0
        return Bounds(np.zeros(slots), high_kw, min_on_kw)

    def _corridor(self, state: ThermalState, outlook: Outlook) -> TemperatureCorridor:
        """The comfort corridor, with whatever the owner has asked for on top."""
        return self._comfort_corridor(state, outlook)

    def _comfort_corridor(self, state: ThermalState, outlook: Outlook) -> TemperatureCorridor:
        if self.comfort.varies:
            lows_c, targets_c, highs_c = self._planned_band(outlook)
            asked_c = np.minimum(targets_c + self._run_c, highs_c)
            return self._corridor_through(state, outlook, lows_c, targets_c, highs_c, asked_c)
        low_c, wanted_c, high_c = self.comfort.own
        level, levels = self.sign * state.temperature_c, []
        for c_per_kw, inflow_kw in self._slot_dynamics(outlook):  # where even a plain thermostat would end up
            level = self._unheated_c(level, c_per_kw, inflow_kw)
            level += clamp(wanted_c - level, 0.0, self.max_kw * c_per_kw)
            levels.append(level)
        return TemperatureCorridor(low_c, wanted_c, np.maximum(levels, high_c))

    def _slot_dynamics(self, outlook: Outlook) -> Iterator[tuple[float, float]]:
        """For each slot: the °C that one kW adds, and the inflow of warmth in kW."""
        inflows_kw = self.sign * self.inflow_kw(outlook[self.disturbance_series])
        return zip(self._c_per_kw(outlook.hours).tolist(), inflows_kw.tolist(), strict=True)

    def _unheated_c(self, warmth_c: float, c_per_kw: float, inflow_kw: float) -> float:
        """The warmth after one slot with the device off."""
        return warmth_c + (inflow_kw - self.loss_kw_per_c * warmth_c) * c_per_kw

    def _planned_band(self, outlook: Outlook) -> tuple[Array, Array, Array]:
        """The band at the end of each slot, with the ramps that the control loop will insist on or allow."""
        low_c, wanted_c, high_c = self.comfort.at_ends(outlook.edges_s)
        disturbances = outlook[self.disturbance_series].tolist()
        bands = map(self._band_over, outlook.edges_s.tolist(), outlook.hours.tolist(), disturbances)
        ramp_low_c, ramp_wanted_c, _ = np.array(list(bands)).T
        low_c = np.maximum(low_c, ramp_low_c)
        return low_c, np.maximum(wanted_c, low_c), np.maximum(high_c, ramp_wanted_c)

    def _corridor_through(
        self, state: ThermalState, outlook: Outlook, low_c: Array, wanted_c: Array, high_c: Array, asked_c: Array
    ) -> TemperatureCorridor:
        """The corridor of a band that varies. The warmth `asked_c` may fade by itself after the band has fallen."""
        level, levels = self.sign * state.temperature_c, []
        for (c_per_kw, inflow_kw), min_c in zip(self._slot_dynamics(outlook), asked_c.tolist(), strict=True):
            level = max(self._unheated_c(level, c_per_kw, inflow_kw), min_c)
            levels.append(level)
        limit_c = np.maximum(levels, high_c)
        return TemperatureCorridor(low_c, wanted_c, limit_c, {Direction.DOWN: limit_c > high_c + 1e-9})

    @property
    def _run_c(self) -> float:
        """The warmth that the shortest run in a plan adds."""
        return self.min_on_kw * max(SLOT_S, self.times.on_s if self.times else 0.0) / HOUR_S / self.kwh_per_c

    def level_limits(self, state: ThermalState, outlook: Outlook) -> tuple[Array | float, Array | float]:
        limit_c, heats = self._corridor(state, outlook).limit_c, self._signs > 0
        return np.where(heats, -np.inf, -limit_c), np.where(heats, limit_c, np.inf)

    def formulate(self, model: Model, state: ThermalState, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        slots, hours = len(outlook), outlook.hours
        c_per_kw, sign = self._c_per_kw(hours), self._signs
        low_c, wanted_c, limit_c, unsold = self._corridor(state, outlook)
        power = model.variables(slots, high=bounds.high_kw)
        if bounds.min_on_kw is not None:
            dwell = self.times.dwell(state.cycles) if self.times else None
            model.off_or_between(power, bounds.min_on_kw, bounds.high_kw, dwell)
        held = self.times.held_slots(state.cycles, outlook.edges_s) if self.times and state.cycles.is_on else None
        if held is not None and held.any():
            # Priced, since a full tank or the connection may end a run, and a plan must exist even then.
            model.penalise(model.excess(self.min_on_kw - power[held]) * (SLOT_S / HOUR_S), Penalty.COMFORT)
            unsold = {**unsold, Direction.UP: held | unsold.get(Direction.UP, False)}

        # The warmth is the target plus three distances, each with its own price.
        ahead = model.variables(slots, high=limit_c - wanted_c)
        behind = model.variables(slots, high=wanted_c - low_c)
        outside = model.variables(slots)
        level = (ahead - behind - outside + wanted_c) * sign
        kept = level.previous(state.temperature_c) * (1 - self.loss_kw_per_c * c_per_kw)
        heat_kw = power * sign + self.inflow_kw(outlook[self.disturbance_series])
        model.require(level.equals(kept + heat_kw * c_per_kw))

        model.penalise(outside * self.kwh_per_c, Penalty.COMFORT)
        model.discourage(behind * (hours * (1.5 * self.loss_kw_per_c + self.kwh_per_c / _BELOW_TARGET_H)))
        model.discourage(behind[-1:] * self.kwh_per_c)  # or the last hours would borrow from the day after

        def spare_kwh(direction: Direction) -> Expr:
            spare_c = ahead - behind + (wanted_c - low_c) if direction is Direction.UP else limit_c - level * sign
            spare = spare_c * self.kwh_per_c
            return spare * ~unsold[direction] if direction in unsold else spare

        return Block(power, level, spare_kwh)

    def shortfalls(self, state: ThermalState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        assert track.level is not None
        cold_c, warm_c = self.outside_c(outlook.edges_s, track.level)
        return [
            Shortfall(self.id, "too_cold", float(cold_c.max()), "°C"),
            Shortfall(self.id, "too_warm", float(warm_c.max()), "°C"),
        ]

    # Control

    def envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        band = self._band_for(state, span)
        return self._envelope_within(band.low_c, band.high_c, state, span)

    def _envelope_within(self, low_c: float, high_c: float, state: ThermalState, span: Span) -> Envelope:
        hours = max(span.hours, _LOOK_AHEAD_H)
        min_kw = self._power_for(low_c, state, span)
        sure_disturbance = self._sure_disturbance(span.disturbance, hours)
        max_kw = self.power_to_reach(self.sign * high_c, state.temperature_c, hours, sure_disturbance)
        if self.min_on_kw:
            max_kw = max(max_kw, self.min_on_kw) if max_kw >= self.min_on_kw / 2 or min_kw > 0 else 0.0
            min_kw = max(min_kw, self.min_on_kw) if min_kw > 0 else 0.0
        envelope = Envelope((0.0, max_kw), (min_kw, max_kw), self.min_on_kw)
        if self.times is None:
            return envelope
        disturbance = self._lasting_disturbance(span.disturbance)
        after_run_c = self.next_level(state.temperature_c, self.min_on_kw, self.times.on_s / HOUR_S, disturbance)
        can_run = self.sign * after_run_c <= high_c + _RUN_SLACK_C
        return self._with_minimum_times(envelope, state, span, can_run=can_run, can_rest=True)

    def _with_minimum_times(
        self, envelope: Envelope, state: ThermalState, span: Span, *, can_run: bool, can_rest: bool
    ) -> Envelope:
        """Holds the last switch, and makes none that safety would have to undo before its time."""
        assert self.times is not None
        safe_low_kw, safe_high_kw = envelope.safe
        low_kw, high_kw = envelope.need
        is_held = self.times.holds(state.cycles, span.start_s)
        if state.cycles.is_on and (is_held or not can_rest):
            low_kw = min(max(low_kw, self.min_on_kw), safe_high_kw)
        elif not state.cycles.is_on and (is_held or not (can_run or low_kw > 0)):
            low_kw = high_kw = safe_low_kw
        return envelope._replace(need=(low_kw, high_kw))

    def rule_kw(self, state: ThermalState, span: Span) -> float:
        return self._power_for(self._band_for(state, span).wanted_c, state, span)

    # Bidding

    def unsure_kwh(self, direction: Direction) -> float:
        return self.unsure_c * self.kwh_per_c

    def at_worst(self, state: ThermalState, direction: Direction, until_s: float) -> ThermalState:
        return state._replace(temperature_c=state.temperature_c + self.sign * direction.sign * self.unsure_c)

    # Looking ahead without the solver

    def events_s(self, state: ThermalState, start_s: float, end_s: float) -> list[float]:
        events_s = [at_s for at_s, _ in self.comfort.changes(start_s, end_s)] if self.comfort.varies else []
        if self.times and start_s < (free_s := self.times.free_s(state.cycles)) < end_s:
            events_s.append(free_s)
        return events_s

    def advance(self, state: ThermalState, power_kw: float, span: Span) -> ThermalState:
        level = float(self.next_level(state.temperature_c, power_kw, span.hours, span.disturbance))
        cycles = state.cycles.running(power_kw > 0, span.start_s) if self.times else state.cycles
        return state._replace(power_kw=power_kw, temperature_c=level, cycles=cycles)

    @property
    def is_smooth(self) -> bool:
        return self.is_fast and not self.min_on_kw

    # Reporting

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        return explain_thermal(context, context.plan.tracks[self.id], self.comfort, self.sign, self.max_kw)
