"""A PV plant. Its power is negative, and curtailing it raises consumption."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from controller.assets.base import Asset
from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.assets.operation import Block, Bounds, Envelope, Span, Surroundings, clamp
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.series.outlook import Outlook
from controller.site.devices import PvSpec
from drivers.signals import Command, Reading

_AT_CAP = 0.02  # of the peak power: this near to its cap, a plant is taken to be held back by it
_PROBE = 0.01  # of the peak power: how much more a clipped plant is taken to have than it shows
_DARK = 0.02  # of the peak power
_MEMORY_S = 120.0  # the time constant with which the last estimate fades into the forecast
_RISE_S = 15.0  # and with which it fades into the measured power, while that stays below the cap
_KNOWN_S = 20.0  # for this long under a cap, the last estimate needs no margin


class PvState(NamedTuple):
    """A PV plant at one instant."""

    at_s: float
    power_kw: float = 0.0
    available_kw: float = 0.0
    """What it would produce if it were not curtailed."""
    is_power_assumed: bool = False
    """Its power is not reported, and is taken to be zero."""
    capped_s: float = 0.0
    """For how long it has been held back."""
    is_clipped: bool = False


class Pv(Asset[PvState]):
    """A PV plant, which produces what the sun allows unless it is curtailed."""

    state_type = PvState
    merit: ClassVar = {Direction.UP: 0, Direction.DOWN: 9}  # sunshine is the last thing to give up
    reaction_s = 3.0
    is_fast = True

    def __init__(self, id: str, spec: PvSpec) -> None:
        super().__init__(id)
        self.spec = spec
        self.generation = self
        self.disturbance_series = id
        self.follows_orders = spec.curtailable

    def initial(self, at_s: float) -> PvState:
        return PvState(at_s)

    def available_kw(self, state: PvState) -> float:
        return state.available_kw

    def is_measured(self, state: PvState) -> bool:
        return not state.is_power_assumed

    def bounds(self, state: PvState, outlook: Outlook) -> Bounds:
        low_kw = -outlook[self.disturbance_series].clip(0.0, self.spec.peak_kw)
        return Bounds(low_kw, np.zeros(len(outlook)) if self.spec.curtailable else low_kw)

    def formulate(self, model: Model, state: PvState, bounds: Bounds, around: Surroundings) -> Block:
        power = model.variables(len(around.outlook), bounds.low_kw, bounds.high_kw)
        model.discourage(power * (1e-3 * around.outlook.hours))  # at a price of zero, produce
        return Block(power)

    def observe(self, reading: Reading, span: Span, before: PvState | None, asked_kw: float | None) -> PvState | None:
        if (power_kw := reading.power_kw) is None:
            # Many inverters report "not available" all night. Under a sun that is forecast, it is a fault.
            is_dark = span.disturbance <= _DARK * self.spec.peak_kw
            return PvState(span.start_s, is_power_assumed=True) if is_dark else None
        if before is not None and asked_kw is not None:
            was_capped = self.spec.curtailable and asked_kw + before.available_kw > _AT_CAP * self.spec.peak_kw / 2
            if was_capped and power_kw <= max(asked_kw, before.power_kw) + _AT_CAP * self.spec.peak_kw:
                available_kw = self._available_under_cap_kw(power_kw, asked_kw, before, span)
                capped_s = before.capped_s + abs(span.start_s - before.at_s)
                return PvState(span.start_s, power_kw, available_kw, capped_s=capped_s)
        if span.is_clipped:
            # A battery is then told to take that little more. If the sun is there, the inverter stays at its limit.
            return PvState(span.start_s, power_kw, -power_kw + _PROBE * self.spec.peak_kw, is_clipped=True)
        return PvState(span.start_s, power_kw, max(-power_kw, 0.0))

    def _available_under_cap_kw(self, power_kw: float, asked_kw: float, before: PvState, span: Span) -> float:
        """Under a cap the plant cannot show what it has, so the last estimate fades into the forecast."""
        output_kw = max(-power_kw, 0.0)
        passed_s = abs(span.start_s - before.at_s)
        if power_kw > asked_kw + _AT_CAP * self.spec.peak_kw:  # still rising to its cap, or under a cloud
            return output_kw + (before.available_kw - output_kw) * math.exp(-passed_s / _RISE_S)
        forecast_kw = clamp(span.disturbance, 0.0, self.spec.peak_kw)
        # A little more than it shows, or the cap would be lifted whole to find out.
        is_unknown = before.capped_s + passed_s > _KNOWN_S
        at_least_kw = output_kw + is_unknown * 2 * _AT_CAP * self.spec.peak_kw
        return max(at_least_kw, forecast_kw + (before.available_kw - forecast_kw) * math.exp(-passed_s / _MEMORY_S))

    def envelope(self, state: PvState, span: Span, planned_kw: float) -> Envelope:
        safe = -state.available_kw, 0.0 if self.spec.curtailable else -state.available_kw
        return Envelope(safe, safe)

    def command(self, power_kw: float, state: PvState, span: Span) -> Command:
        is_capped = self.spec.curtailable and power_kw > -state.available_kw
        return Command(limit_kw=round(-power_kw, 2) + 0.0 if is_capped else math.inf)

    def must_follow(self, state: PvState, asked_kw: float) -> bool:
        return state.power_kw < asked_kw and self.spec.curtailable  # too little only means a cloud

    def if_in_doubt(self, state: PvState, direction: Direction) -> PvState:
        """More charging may only bring out sun that the inverter was clipping, and so not move the meter."""
        is_unknown = state.is_clipped and direction is Direction.DOWN
        return state._replace(available_kw=self.spec.peak_kw) if is_unknown else state

    def at_worst(self, state: PvState, direction: Direction, until_s: float) -> PvState:
        return self.if_in_doubt(state, direction)

    def rule_kw(self, state: PvState, span: Span) -> float:
        return -state.available_kw

    def expect(self, state: PvState, span: Span) -> PvState:
        return state._replace(available_kw=clamp(span.disturbance, 0.0, self.spec.peak_kw))

    def advance(self, state: PvState, power_kw: float, span: Span) -> PvState:
        return state._replace(power_kw=power_kw)

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        plan = context.plan
        sun_kw = plan.sun_kw[self.id]
        reasons = [
            "producing: all that the sun gives" if kw > RUNNING_KW else "idle: no sun is expected"
            for kw in sun_kw.tolist()
        ]
        for slot in np.flatnonzero(-bounds.low_kw - sun_kw > RUNNING_KW):
            reasons[slot] = "clipped: its inverter is at its limit"
        for slot in np.flatnonzero(plan.tracks[self.id].power_kw + sun_kw > RUNNING_KW):
            if not plan.export_costs[self.id][slot]:
                why = "keeping to the baseline"
            elif context.buy[slot] >= 0:
                why = f"exporting pays {context.sell_words[slot]}"
            else:
                why = f"importing costs {context.buy_words[slot]}"
            reasons[slot] = f"curtailed: {context.export_bound[slot] or why}"
        return reasons
