"""A water heater that also runs a weekly legionella cycle."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.operation import Envelope, Span, clamp
from controller.assets.thermal.base import TemperatureCorridor
from controller.assets.thermal.legionella import Legionella
from controller.assets.thermal.state import ThermalState
from controller.assets.thermal.water_heater import WaterHeater
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.thermal import WaterHeaterSpec
from drivers.signals import Reading

_MARGIN_C = 1.0  # aimed above the cycle's temperature, since one reading below it starts the hold again
_UNSEEN_S = 300.0  # after a longer silence, nobody knows that it stayed hot


class DisinfectedHeater(WaterHeater):
    """A tank that is held at a high temperature once a week, in the cheapest hours of the chosen day."""

    def __init__(self, id: str, spec: WaterHeaterSpec, zone: ZoneInfo) -> None:
        super().__init__(id, spec, zone)
        assert spec.legionella is not None
        self.cycle = Legionella(spec.legionella, zone)
        self._aim_c = self.cycle.temperature_c + _MARGIN_C
        self._top_c = self._aim_c + _MARGIN_C / 2
        self._tolerated_c = max(self._top_c, self._aim_c + self._run_c)
        self._heat_up_s = max(self._aim_c - spec.wanted_c, _MARGIN_C) * self.kwh_per_c / self.max_kw * HOUR_S

    # Planning

    def initial(self, at_s: float) -> ThermalState:
        state = super().initial(at_s)
        return state._replace(cycles=self.cycle.seen(state.cycles, state.temperature_c, at_s))

    def _cycle_slots(self, state: ThermalState, outlook: Outlook, high_c: Array) -> tuple[Mask, Mask]:
        """The slots from when the cycle is due until it is done, and those of them that must end hot."""
        is_due = outlook.edges_s[1:] > self.cycle.day_s(state.cycles, outlook.edges_s[0])[0]
        if not is_due.any():
            return is_due, is_due
        ceilings_c = np.where(is_due, np.maximum(high_c, self._aim_c), high_c).tolist()
        highs_kw = self.bounds(state, outlook).high_kw.tolist()
        level, reach_c = state.temperature_c, []
        for (c_per_kw, inflow_kw), ceiling_c, high_kw in zip(
            self._slot_dynamics(outlook), ceilings_c, highs_kw, strict=True
        ):
            level = self._unheated_c(level, c_per_kw, inflow_kw)
            level += clamp(ceiling_c - level, 0.0, high_kw * c_per_kw)
            reach_c.append(level)
        is_hot = self.cycle.hold_slots(state.cycles, outlook, np.array(reach_c), self._heat_up_s)
        is_unfinished = np.logical_or.accumulate(is_hot[::-1])[::-1]  # up to the last hot slot
        return is_due & is_unfinished, is_hot

    def _comfort_corridor(self, state: ThermalState, outlook: Outlook) -> TemperatureCorridor:
        low_c, wanted_c, high_c = self._planned_band(outlook)
        is_pending, is_hot = self._cycle_slots(state, outlook, high_c)
        cycle_c = np.where(is_pending, self._tolerated_c, -np.inf)
        asked_c = np.maximum(cycle_c, np.minimum(wanted_c + self._run_c, high_c))
        low_c = np.where(is_hot, np.maximum(low_c, self._aim_c), low_c)
        corridor = self._corridor_through(state, outlook, low_c, np.maximum(wanted_c, low_c), high_c, asked_c)
        unsold = {Direction.UP: is_pending, Direction.DOWN: is_pending | corridor.unsold[Direction.DOWN]}
        return corridor._replace(unsold=unsold)

    def shortfalls(self, state: ThermalState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        assert track.level is not None
        shortfalls = super().shortfalls(state, track, outlook)
        _, _, high_c = self._planned_band(outlook)
        _, is_hot = self._cycle_slots(state, outlook, high_c)
        if is_hot.any():
            # Any hold will do: the rules do not keep to the hours that the planner would choose.
            holds_c = np.lib.stride_tricks.sliding_window_view(track.level, int(is_hot.sum())).min(axis=1)
            shortfalls.append(Shortfall(self.id, "legionella", self.cycle.temperature_c - float(holds_c.max()), "°C"))
        return shortfalls

    # Control

    def observe(
        self, reading: Reading, span: Span, before: ThermalState | None, asked_kw: float | None
    ) -> ThermalState | None:
        if (state := super().observe(reading, span, before, asked_kw)) is None:
            return None
        cycles = state.cycles
        if before is not None and state.at_s - before.at_s > _UNSEEN_S:
            cycles = replace(cycles, hot_s=None)
        return state._replace(cycles=self.cycle.seen(cycles, state.temperature_c, state.at_s))

    def calls_for_a_plan(self, before: ThermalState, after: ThermalState) -> bool:
        is_done = self.cycle.is_due(before.cycles, after.at_s) and not self.cycle.is_due(after.cycles, after.at_s)
        return is_done or super().calls_for_a_plan(before, after)

    def envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        """While a cycle is due, what is planned counts as a need, and only that may pass the band."""
        usual = super().envelope(state, span, planned_kw)
        is_holding = state.cycles.hot_s is not None
        if not (is_holding or planned_kw > 0) or not self.cycle.is_due(state.cycles, span.start_s):
            return usual
        low_c, _, high_c = self._band_for(state, span)
        if is_holding:
            low_c = max(low_c, self._aim_c - _MARGIN_C / 2)
        # A start is not refused for want of room above: the cycle comes first, and safety ends the run.
        can_start = self._envelope_within(low_c, np.inf, state, span).need[1] > 0
        raised = self._envelope_within(low_c, max(high_c, self._top_c), state, span)
        if 0 < planned_kw < self.min_on_kw:  # rounded to off or on
            planned_kw = self.min_on_kw if planned_kw >= self.min_on_kw / 2 else 0.0
        low_kw = clamp(planned_kw, raised.need[0], raised.safe[1] if can_start else 0.0)
        return raised._replace(need=(low_kw, max(low_kw, usual.need[1])))

    def rule_kw(self, state: ThermalState, span: Span) -> float:
        usual_kw = super().rule_kw(state, span)
        if not self.cycle.is_due(state.cycles, span.start_s):
            return usual_kw
        cycle_kw = self._power_for(self._aim_c, state, span)
        return max(usual_kw, cycle_kw, self.min_on_kw if state.cycles.hot_s is None else 0.0)

    # Looking ahead without the solver

    def events_s(self, state: ThermalState, start_s: float, end_s: float) -> list[float]:
        own_s = [self.cycle.day_s(state.cycles, start_s)[0]]
        if state.cycles.hot_s is not None:
            own_s.append(state.cycles.hot_s + self.cycle.hold_s)
        return super().events_s(state, start_s, end_s) + [at_s for at_s in own_s if start_s < at_s < end_s]

    def advance(self, state: ThermalState, power_kw: float, span: Span) -> ThermalState:
        state = super().advance(state, power_kw, span)
        end_s = span.start_s + span.hours * HOUR_S
        return state._replace(cycles=self.cycle.seen(state.cycles, state.temperature_c, end_s))
