"""An electric hot-water tank, with a modulating or an on/off element."""

from typing import ClassVar
from zoneinfo import ZoneInfo

from controller.assets.base import Span, State, Values
from controller.assets.cycles import Cycles
from controller.assets.thermal import Thermal
from controller.clock import HOUR_S
from controller.reserves.commitments import Direction
from controller.site.thermal import WaterHeaterSpec
from drivers.signals import Command, Reading

KWH_PER_LITRE_C = 4.186 / 3600
ROOM_C = 20.0
_LEAST_SHARE = 0.1  # of a modulating element's rating, where minimum times need a line between on and off


class WaterHeater(Thermal):
    merit: ClassVar = {Direction.UP: 2, Direction.DOWN: 2}
    reaction_s = 3.0

    def __init__(self, id: str, spec: WaterHeaterSpec, zone: ZoneInfo) -> None:
        super().__init__(id, spec, zone, spec.litres * KWH_PER_LITRE_C, spec.loss_w_per_k / 1000)
        self.drive = id
        self.is_fast = spec.modulating
        if not spec.modulating:
            self.min_on_kw, self.dwell_s = spec.power_kw, 60.0
        elif self.times:
            self.min_on_kw, self.dwell_s = self.min_on_kw or _LEAST_SHARE * spec.power_kw, 60.0

    def inflow_kw(self, drive: Values) -> Values:
        return self.loss_kw_per_c * ROOM_C - drive

    def _lasting(self, drive: float) -> float:
        return 0.0  # a draw is over in minutes

    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        if reading.power_kw is None or reading.temperature_c is None:
            return None
        if self.times is None:
            return State(span.start_s, reading.power_kw, reading.temperature_c)
        is_on = reading.power_kw >= self.min_on_kw / 2
        cycles = Cycles(is_on=is_on) if before is None else before.cycles.running(is_on, span.start_s)
        return State(span.start_s, reading.power_kw, reading.temperature_c, cycles=cycles)

    def drawn_kj(self, before: State, after: State) -> float:
        net_kw = after.power_kw - self.loss_kw_per_c * (after.level - ROOM_C)
        return net_kw * (after.at_s - before.at_s) - self.kwh_per_c * HOUR_S * (after.level - before.level)

    def command(self, power_kw: float, state: State, span: Span) -> Command:
        return Command(power_kw=round(power_kw, 2))
