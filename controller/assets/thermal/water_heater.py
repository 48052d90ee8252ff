"""An electric hot-water tank, with a modulating or an on/off element."""

from dataclasses import replace
from typing import ClassVar, Self
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.explanation import RUNNING_KW
from controller.assets.operation import Span, Values, clamp
from controller.assets.thermal.base import TemperatureCorridor, Thermal
from controller.assets.thermal.comfort import Band
from controller.assets.thermal.state import Cycles, ThermalState
from controller.assets.thermal.tank_learner import ROOM_C, TankLearner, TankRecord, TankStep
from controller.assets.thermal.trial import Constants, Trial
from controller.assets.thermal.watch import Limits
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.thermal import WaterHeaterSpec
from drivers.signals import Command, Reading

KWH_PER_LITRE_C = 4.186 / 3600
_MIN_SHARE = 0.1  # of a modulating element's rating, where minimum times need a line between on and off
_DRAW_GAP_H = 5 / 60  # the forecast is a mean, and no water need be drawn in the next minutes
_FULL_WITHIN_C = 0.2  # a modulating element eases off, and would never quite get there


class WaterHeater(Thermal):
    """A hot-water tank, which must stay in its comfort band while water is drawn. The owner may boost it."""

    merit: ClassVar = {Direction.UP: 2, Direction.DOWN: 2}
    reaction_s = 3.0
    # In a layered tank, the cold water of a long draw passes the sensor within a minute.
    limits = Limits(step_c=5.0, rise_c_per_s=0.2, fall_c_per_s=1.0, parted_c=3.0)

    def __init__(self, id: str, spec: WaterHeaterSpec, zone: ZoneInfo) -> None:
        super().__init__(id, spec, zone, spec.litres * KWH_PER_LITRE_C, spec.loss_w_per_k / 1000)
        self.disturbance_series = id
        self._learner = TankLearner(spec.loss_w_per_k, spec.litres, self.kwh_per_c, spec.power_kw)
        self._loss_w_per_k = spec.loss_w_per_k
        self._learned: TankRecord | None = None
        self.boost_c = spec.max_c
        self.is_fast = spec.modulating
        if not spec.modulating:
            self.min_on_kw = spec.power_kw
        elif self.times:
            self.min_on_kw = self.min_on_kw or _MIN_SHARE * spec.power_kw
        if self.times or not spec.modulating:
            self.dwell_s = 60.0

    def adapted(self, state: ThermalState) -> Self:
        if (loss_w_per_k := self._learner.in_use_w_per_k(state.tank_record)) == self._loss_w_per_k:
            return self
        tank = self._copy()
        tank._loss_w_per_k, tank._learned = loss_w_per_k, state.tank_record
        tank.loss_kw_per_c = max(loss_w_per_k / 1000, 1e-12)
        return tank

    def initial(self, at_s: float) -> ThermalState:
        return super().initial(at_s)._replace(tank_record=self._learned)

    def inflow_kw(self, disturbance: Values) -> Values:
        return self.loss_kw_per_c * ROOM_C - disturbance

    def _lasting_disturbance(self, disturbance: float) -> float:
        return 0.0  # a draw is over in minutes

    def _sure_disturbance(self, disturbance: float, hours: float) -> float:
        return disturbance * max(1 - _DRAW_GAP_H / hours, 0.0)

    # A boost

    def is_full(self, level_c: float) -> bool:
        return level_c >= self.boost_c - _FULL_WITHIN_C

    def with_boost(self, state: ThermalState, until_s: float | None) -> ThermalState:
        return state._replace(cycles=replace(state.cycles, boost_until_s=until_s))

    def requested_slots(self, state: ThermalState, track: Trajectory, outlook: Outlook) -> dict[int, str]:
        if not state.cycles.is_boosted(outlook.edges_s[0]):
            return {}
        is_boosting = self._boost_trajectory(state, outlook)[0] & (track.power_kw > RUNNING_KW)
        reason = f"heating: boosted to {self.boost_c:g} °C by the owner"
        return dict.fromkeys(np.flatnonzero(is_boosting).tolist(), reason)

    def _boost_trajectory(self, state: ThermalState, outlook: Outlook) -> tuple[Mask, Array]:
        """The slots in which a boost heats, and the temperature that it alone leaves at the end of each slot."""
        edges_s, until_s = outlook.edges_s, state.cycles.boost_until_s or 0.0
        shares = ((until_s - edges_s[:-1]) / np.diff(edges_s)).clip(0.0, 1.0)
        highs_kw = (self.bounds(state, outlook).high_kw * shares).tolist()
        level, is_over = state.temperature_c, False
        heats, levels = [], []
        for (c_per_kw, inflow_kw), high_kw in zip(self._slot_dynamics(outlook), highs_kw, strict=True):
            level = self._unheated_c(level, c_per_kw, inflow_kw)
            room_kw = (self.boost_c - level) / c_per_kw
            power_kw = 0.0 if is_over else clamp(room_kw, 0.0, high_kw)
            if power_kw < self.min_on_kw:  # a plan holds whole steps only, and the control loop adds the last minutes
                power_kw = 0.0
            level += power_kw * c_per_kw
            is_over |= room_kw <= high_kw
            heats.append(power_kw > 0)
            levels.append(level)
        return np.array(heats), np.array(levels)

    def _corridor(self, state: ThermalState, outlook: Outlook) -> TemperatureCorridor:
        corridor = self._comfort_corridor(state, outlook)
        if not state.cycles.is_boosted(outlook.edges_s[0]):
            return corridor
        heats, levels_c = self._boost_trajectory(state, outlook)
        low_c = np.maximum(corridor.low_c, np.where(heats, levels_c, -np.inf))
        # The slot after the last whole step is taken too.
        is_taken = np.append(True, heats[:-1]) | heats
        unsold = {direction: is_taken | corridor.unsold.get(direction, False) for direction in Direction}
        unsold[Direction.DOWN] |= levels_c > corridor.limit_c
        limit_c = np.maximum(corridor.limit_c, levels_c)
        return TemperatureCorridor(low_c, np.maximum(corridor.wanted_c, low_c), limit_c, unsold)

    def shortfalls(self, state: ThermalState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        """A boost may pass a band that is lower than the tank's own, and that was asked for."""
        is_boosted = state.cycles.is_boosted(outlook.edges_s[0])
        return [s for s in super().shortfalls(state, track, outlook) if not (is_boosted and s.kind == "too_warm")]

    def _band_for(self, state: ThermalState, span: Span) -> Band:
        band = super()._band_for(state, span)
        return Band(*(max(edge_c, self.boost_c) for edge_c in band)) if state.cycles.is_boosted(span.start_s) else band

    def _without_ended_boost(self, cycles: Cycles, level_c: float, at_s: float) -> Cycles:
        if cycles.boost_until_s is not None and (self.is_full(level_c) or not cycles.is_boosted(at_s)):
            return replace(cycles, boost_until_s=None)
        return cycles

    def events_s(self, state: ThermalState, start_s: float, end_s: float) -> list[float]:
        until_s = state.cycles.boost_until_s
        own_s = [until_s] if until_s is not None and start_s < until_s < end_s else []
        return super().events_s(state, start_s, end_s) + own_s

    def advance(self, state: ThermalState, power_kw: float, span: Span) -> ThermalState:
        state = super().advance(state, power_kw, span)
        if state.cycles.boost_until_s is None:
            return state
        end_s = span.start_s + span.hours * HOUR_S
        return state._replace(cycles=self._without_ended_boost(state.cycles, state.temperature_c, end_s))

    # Control

    def observe(
        self, reading: Reading, span: Span, before: ThermalState | None, asked_kw: float | None
    ) -> ThermalState | None:
        if reading.power_kw is None or reading.temperature_c is None:
            return None
        tank = self._watched(reading.temperature_c, span, before)
        cycles = self._without_ended_boost(tank.cycles, tank.temperature_c, span.start_s)
        if self.times is not None:
            is_on = reading.power_kw >= self.min_on_kw / 2
            cycles = Cycles(is_on=is_on) if before is None else cycles.running(is_on, span.start_s)
        record = self._learner.resume(tank.tank_record)
        if before is not None and self._is_continuous(before, tank):
            temperatures_c = before.temperature_c, tank.temperature_c
            step = TankStep(before.at_s, tank.at_s, *temperatures_c, reading.power_kw, span.disturbance)
            record = self._learner.see(record, step)
        return tank._replace(power_kw=reading.power_kw, cycles=cycles, tank_record=record)

    def drawn_kj(self, before: ThermalState, after: ThermalState) -> float | None:
        if after.watch.has_leapt:
            return None
        net_kw = after.power_kw - self.loss_kw_per_c * (after.temperature_c - ROOM_C)
        stored_kj = self.kwh_per_c * HOUR_S * (after.temperature_c - before.temperature_c)
        return net_kw * (after.at_s - before.at_s) - stored_kj

    def command(self, power_kw: float, state: ThermalState, span: Span) -> Command:
        return Command(power_kw=round(power_kw, 2))

    # Reporting

    def _trial(self, state: ThermalState) -> Trial:
        return self._learner.resume(state.tank_record).trial

    def _in_words(self, constants: Constants) -> str:
        return f"a loss of {constants[0]:.3g} W/K"
