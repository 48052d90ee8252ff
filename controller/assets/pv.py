"""A PV plant. Its power is negative, and curtailing it raises consumption."""

import math
from typing import ClassVar

import numpy as np

from controller.assets.base import Asset, Block, Bounds, Envelope, Span, State, Surroundings, clamp
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.series.outlook import Outlook
from controller.site.devices import PvSpec
from drivers.signals import Command, Reading

_AT_CAP = 0.02  # of the peak power: this near to its cap, a plant is taken to be held back by it
_DARK = 0.02  # of the peak power
_MEMORY_S = 120.0
_RISE_S = 15.0


class Pv(Asset):
    merit: ClassVar = {Direction.UP: 0, Direction.DOWN: 9}  # sunshine is the last thing to give up
    reaction_s = 3.0
    is_fast = True

    def __init__(self, id: str, spec: PvSpec) -> None:
        super().__init__(id)
        self.spec = spec
        self.disturbance_series = id

    def initial(self, at_s: float) -> State:
        return State(at_s)

    def bounds(self, state: State, outlook: Outlook) -> Bounds:
        low_kw = -outlook[self.disturbance_series].clip(0.0, self.spec.peak_kw)
        return Bounds(low_kw, np.zeros(len(outlook)) if self.spec.curtailable else low_kw)

    def formulate(self, model: Model, state: State, bounds: Bounds, around: Surroundings) -> Block:
        power = model.variables(len(around.outlook), bounds.low_kw, bounds.high_kw)
        model.dislike(power * (1e-3 * around.outlook.hours))  # at a price of zero, produce
        return Block(power)

    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        if (power_kw := reading.power_kw) is None:
            # Many inverters report "not available" all night. Under a sun that is forecast, it is a fault.
            is_dark = span.disturbance <= _DARK * self.spec.peak_kw
            return State(span.start_s, is_power_assumed=True) if is_dark else None
        available_kw = max(-power_kw, 0.0)
        if before is not None and asked_kw is not None:
            # Under a cap the plant cannot show what it has, so the last figure fades into the forecast.
            was_capped = asked_kw > -before.level
            if was_capped and power_kw <= max(asked_kw, before.power_kw) + _AT_CAP * self.spec.peak_kw:
                forecast_kw = clamp(span.disturbance, 0.0, self.spec.peak_kw)
                kept = math.exp(-abs(span.start_s - before.at_s) / _MEMORY_S)
                # A little more than it shows, or the cap would be lifted whole to find out.
                at_least_kw = available_kw + 2 * _AT_CAP * self.spec.peak_kw
                held_back_kw = max(at_least_kw, forecast_kw + (before.level - forecast_kw) * kept)
                if power_kw > asked_kw + _AT_CAP * self.spec.peak_kw:  # still rising to its cap, or under a cloud
                    kept = math.exp(-abs(span.start_s - before.at_s) / _RISE_S)
                    held_back_kw = available_kw + (before.level - available_kw) * kept
                available_kw = held_back_kw
        return State(span.start_s, power_kw, available_kw)

    def envelope(self, state: State, span: Span, planned_kw: float) -> Envelope:
        safe = -state.level, 0.0 if self.spec.curtailable else -state.level
        return Envelope(safe, safe)

    def command(self, power_kw: float, state: State, span: Span) -> Command:
        return Command(limit_kw=round(-power_kw, 2) + 0.0 if power_kw > -state.level else math.inf)

    def must_follow(self, state: State, asked_kw: float) -> bool:
        return state.power_kw < asked_kw and self.spec.curtailable  # too little is the sky's doing

    def rule_kw(self, state: State, span: Span) -> float:
        return -state.level

    def expect(self, state: State, span: Span) -> State:
        return state._replace(level=clamp(span.disturbance, 0.0, self.spec.peak_kw))
