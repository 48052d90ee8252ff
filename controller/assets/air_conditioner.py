"""An inverter air conditioner. It takes a temperature setpoint and reports no power.

Its power is modelled as what would hold the room where it is, plus its rating for every
`_BAND_C` between the setpoint and the room. That line gives the estimate, and read backwards the
setpoint for a power. What it gets wrong shows on the grid meter, where other devices make it up.
"""

import math
from typing import ClassVar, Literal

from controller.assets.base import Envelope, Span, State, Values, clamp
from controller.assets.thermal import Thermal
from controller.reserves.commitments import Direction
from controller.site.thermal import AirConditionerSpec
from drivers.signals import Command, Reading

_BAND_C = 1.5
_LAG_S = 40.0


class AirConditioner(Thermal):
    merit: ClassVar = {Direction.UP: 4, Direction.DOWN: 4}
    reaction_s = 120.0
    dwell_s = 120.0
    drive = "outdoor"

    def __init__(self, id: str, spec: AirConditionerSpec) -> None:
        super().__init__(id, spec, spec.time_constant_h / spec.gain_c_per_kw, 1 / spec.gain_c_per_kw)
        self.mode: Literal["heat", "cool"] = spec.mode
        self.step_c = spec.step_c

    def inflow_kw(self, drive: Values) -> Values:
        return self.loss_kw_per_c * drive

    def _holding_kw(self, state: State, span: Span) -> float:
        return clamp(self.sign * (state.level - span.drive) * self.loss_kw_per_c, 0.0, self.max_kw)

    def _power_kw(self, setpoint_c: float, state: State, span: Span) -> float:
        pull_kw = self.sign * (setpoint_c - state.level) * self.max_kw / _BAND_C
        return clamp(self._holding_kw(state, span) + pull_kw, 0.0, self.max_kw)

    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        if reading.temperature_c is None or reading.setpoint_c is None:
            return None
        room = State(span.start_s, level=reading.temperature_c)
        power_kw = 0.0 if reading.running is False else self._power_kw(reading.setpoint_c, room, span)
        if before is not None:
            power_kw += (before.power_kw - power_kw) * math.exp(-abs(span.start_s - before.at_s) / _LAG_S)
        return State(span.start_s, power_kw, reading.temperature_c, reading.setpoint_c)

    def envelope(self, state: State, span: Span, planned_kw: float) -> Envelope:
        """The unit has no watchdog, so its setpoint never leaves the comfort band: it may be the last."""
        safe = self._power_kw(self.lean_c, state, span), self._power_kw(self.rich_c, state, span)
        return Envelope(safe, safe)

    def unswitched(self, asked_kw: float, envelope: Envelope) -> tuple[float, float]:
        return asked_kw - 0.1 * self.max_kw, asked_kw + 0.1 * self.max_kw

    def command(self, power_kw: float, state: State, span: Span) -> Command:
        pull_c = (power_kw - self._holding_kw(state, span)) * _BAND_C / self.max_kw
        if power_kw <= 0:  # one step further, to be sure that it stops
            pull_c -= self.step_c
        elif power_kw >= self.max_kw:
            pull_c += self.step_c
        setpoint_c = state.level + self.sign * pull_c
        if state.setpoint_c is not None and abs(setpoint_c - state.setpoint_c) < 0.75 * self.step_c:
            setpoint_c = state.setpoint_c
        lowest, highest = (
            math.ceil(self.min_c / self.step_c - 1e-9),
            math.floor(self.max_c / self.step_c + 1e-9),
        )
        steps = clamp(round(setpoint_c / self.step_c), lowest, highest)
        return Command(setpoint_c=round(steps * self.step_c, 1), mode=self.mode)
