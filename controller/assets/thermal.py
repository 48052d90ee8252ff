"""What a tank and a room have in common: one temperature, a heat capacity and a loss."""

from abc import abstractmethod

import numpy as np

from controller.assets.base import Asset, Block, Bounds, Envelope, Span, State, Surroundings, Values, clamp
from controller.clock import HOUR_S
from controller.planning.algebra import Expr
from controller.planning.model import Model, Penalty
from controller.planning.plan import Shortfall, Track
from controller.reserves.commitments import Direction
from controller.series.model import Array
from controller.series.outlook import Outlook
from controller.site.thermal import ThermalSpec

_LOOK_AHEAD_H = 120 / HOUR_S  # sensors move in tenths of a degree: a shorter look would chatter
_PATIENCE_H = 10.0  # a kWh short of the target for this long is as bad as buying it at the highest price


class Thermal(Asset):
    """C dT/dt = sign × power + inflow − loss × T, with C and the loss in electrical kWh and kW per °C.

    `sign` is −1 for cooling. Multiplied by it, "warmer" always means "more was spent".
    """

    level_name = "temperature_c"

    def __init__(self, id: str, spec: ThermalSpec, kwh_per_c: float, loss_kw_per_c: float) -> None:
        super().__init__(id)
        self.kwh_per_c, self.loss_kw_per_c = kwh_per_c, max(loss_kw_per_c, 1e-12)
        self.max_kw, self.min_on_kw = spec.power_kw, 0.0
        self.sign = 1.0 if spec.heats else -1.0
        self.wanted_c, self.initial_c = spec.wanted_c, spec.initial_c
        self.min_c, self.max_c = spec.min_c, spec.max_c
        self.lean_c, self.rich_c = (spec.min_c, spec.max_c) if spec.heats else (spec.max_c, spec.min_c)

    @abstractmethod
    def inflow_kw(self, drive: Values) -> Values:
        """The heat that would flow in at 0 °C with the device off."""

    def initial(self, at_s: float) -> State:
        return State(at_s, level=self.initial_c)

    def _c_per_kw(self, hours: Values) -> Values:
        """The exact lift from a kW held for `hours`."""
        lift: Values = -np.expm1(-hours * self.loss_kw_per_c / self.kwh_per_c) / self.loss_kw_per_c
        return lift

    def next_level(self, level: Values, power_kw: Values, hours: Values, drive: Values) -> Values:
        net_kw = self.sign * power_kw + self.inflow_kw(drive) - self.loss_kw_per_c * level
        return level + net_kw * self._c_per_kw(hours)

    def power_to_reach(self, goal_c: float, level: float, hours: float, drive: float) -> float:
        net_kw = (goal_c - level) / float(self._c_per_kw(hours))
        return clamp(self.sign * (net_kw - self.inflow_kw(drive) + self.loss_kw_per_c * level), 0.0, self.max_kw)

    def bounds(self, state: State, outlook: Outlook) -> Bounds:
        slots = len(outlook)
        min_on_kw = np.full(slots, self.min_on_kw) if self.min_on_kw else None
        return Bounds(np.zeros(slots), np.full(slots, self.max_kw), min_on_kw)

    def _furthest_c(self, state: State, outlook: Outlook) -> Array:
        """The band's far edge, or beyond it where even a plain thermostat would end up there."""
        lifts, inflows = self._c_per_kw(outlook.hours).tolist(), self.inflow_kw(outlook[self.drive]).tolist()
        level, levels = state.level, []
        for lift, inflow_kw in zip(lifts, inflows, strict=True):
            level += (inflow_kw - self.loss_kw_per_c * level) * lift
            level += self.sign * clamp(self.sign * (self.wanted_c - level), 0.0, self.max_kw * lift)
            levels.append(self.sign * level)
        return self.sign * np.maximum(levels, self.sign * self.rich_c)

    def level_limits(self, state: State, outlook: Outlook) -> tuple[Array | float, Array | float]:
        furthest_c = self._furthest_c(state, outlook)
        return (-np.inf, furthest_c) if self.sign > 0 else (furthest_c, np.inf)

    def formulate(self, model: Model, state: State, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        slots, hours, lift = len(outlook), outlook.hours, self._c_per_kw(outlook.hours)
        furthest_c = self._furthest_c(state, outlook)
        power = model.variables(slots, high=self.max_kw)
        if bounds.min_on_kw is not None:
            model.off_or_between(power, bounds.min_on_kw, bounds.high_kw)

        # The temperature is the target plus three distances, each with its own price.
        ahead = model.variables(slots, high=self.sign * (furthest_c - self.wanted_c))
        behind = model.variables(slots, high=self.sign * (self.wanted_c - self.lean_c))
        outside = model.variables(slots)
        level = (ahead - behind - outside) * self.sign + self.wanted_c
        kept = level.previous(state.level) * (1 - self.loss_kw_per_c * lift)
        model.require(level.equals(kept + (power * self.sign + self.inflow_kw(outlook[self.drive])) * lift))

        model.penalise(outside * self.kwh_per_c, Penalty.COMFORT)
        model.dislike(behind * (hours * (1.5 * self.loss_kw_per_c + self.kwh_per_c / _PATIENCE_H)))
        model.dislike(behind[-1:] * self.kwh_per_c)  # or the last hours would borrow from the day after

        def spare_kwh(direction: Direction) -> Expr:
            if direction is Direction.UP:
                return (ahead - behind + self.sign * (self.wanted_c - self.lean_c)) * self.kwh_per_c
            return (furthest_c - level) * (self.sign * self.kwh_per_c)

        return Block(power, level, spare_kwh)

    def shortfalls(self, state: State, track: Track, outlook: Outlook) -> list[Shortfall]:
        assert track.level is not None
        return [
            Shortfall(self.id, "too_cold", float(self.min_c - track.level.min()), "°C"),
            Shortfall(self.id, "too_warm", float(track.level.max() - self.max_c), "°C"),
        ]

    def envelope(self, state: State, span: Span, planned_kw: float) -> Envelope:
        hours = max(span.hours, _LOOK_AHEAD_H)
        least_kw = self.power_to_reach(self.lean_c, state.level, hours, span.drive)
        most_kw = self.power_to_reach(self.rich_c, state.level, hours, span.drive)
        if self.min_on_kw:
            most_kw = self.max_kw if most_kw >= self.max_kw / 2 or least_kw > 0 else 0.0
            least_kw = most_kw if least_kw > 0 else 0.0
        return Envelope((0.0, most_kw), (least_kw, most_kw), self.min_on_kw)

    def rule_kw(self, state: State, span: Span) -> float:
        return self.power_to_reach(self.wanted_c, state.level, max(span.hours, _LOOK_AHEAD_H), span.drive)
