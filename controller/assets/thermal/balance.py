"""The heat balance of a tank or a room: one temperature, a heat capacity and a loss, and what is measured of them."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import DeviceReport, Span, Values, clamp
from controller.assets.thermal.state import ThermalState
from controller.assets.thermal.trial import Constants, Trial
from controller.assets.thermal.watch import Limits
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S
from controller.series.outlook import Outlook
from controller.site.thermal import ThermalSpec
from drivers.signals import Reading

_GAP_S = 600.0  # after a longer silence, nobody knows what the device did


class HeatBalance(Asset[ThermalState]):
    """A device that heats or cools one store of heat.

    C dT/dt = sign × power + inflow − loss × T, with C and the loss in electrical kWh and kW per °C.
    `sign` is −1 for cooling.
    """

    state_type = ThermalState
    level_name = "temperature_c"
    limits: ClassVar[Limits]

    def __init__(self, id: str, spec: ThermalSpec, kwh_per_c: float, loss_kw_per_c: float) -> None:
        super().__init__(id)
        self.kwh_per_c, self.loss_kw_per_c = kwh_per_c, max(loss_kw_per_c, 1e-12)
        self.max_kw, self.initial_c = spec.power_kw, spec.initial_c
        self.sign = 1.0 if spec.heats else -1.0
        self._plan_signs: Array | None = None
        """`sign` in each slot, in the copy for a plan that changes over."""

    @abstractmethod
    def inflow_kw(self, disturbance: Values) -> Values:
        """The heat that would flow in at 0 °C with the device off."""

    @abstractmethod
    def adapted(self, state: ThermalState) -> Self:
        """Itself, or a copy with the constants and the mode that a state names."""

    def taken_over(self, reading: Reading, before: ThermalState) -> ThermalState:
        return before

    def initial(self, at_s: float) -> ThermalState:
        return ThermalState(at_s, temperature_c=self.initial_c)

    @property
    def kwh_per_level(self) -> float:
        return self.sign * self.kwh_per_c

    def stored_kwh(self, state: ThermalState) -> float:
        """Counted from the initial temperature, since a new mode or new constants would move any other zero."""
        return (state.temperature_c - self.initial_c) * self.kwh_per_level

    def history(self, state: ThermalState) -> object:
        return state.cycles

    def _c_per_kw(self, hours: Values) -> Values:
        """The exact change of temperature from one kW that is held for `hours`."""
        c_per_kw: Values = -np.expm1(-hours * self.loss_kw_per_c / self.kwh_per_c) / self.loss_kw_per_c
        return c_per_kw

    def next_level(self, level: Values, power_kw: Values, hours: Values, disturbance: Values) -> Values:
        heat_kw = self.sign * power_kw
        if isinstance(power_kw, np.ndarray):  # all the slots of a plan
            heat_kw = self._signs * power_kw
        net_kw = heat_kw + self.inflow_kw(disturbance) - self.loss_kw_per_c * level
        return level + net_kw * self._c_per_kw(hours)

    @property
    def _signs(self) -> Array | float:
        return self.sign if self._plan_signs is None else self._plan_signs

    def power_to_reach(self, goal_c: float, level: float, hours: float, disturbance: float) -> float:
        """The steady power, within the device's range, that takes the temperature from `level` to `goal_c`."""
        net_kw = (goal_c - level) / float(self._c_per_kw(hours))
        return clamp(self.sign * (net_kw - self.inflow_kw(disturbance) + self.loss_kw_per_c * level), 0.0, self.max_kw)

    # Measuring

    def _watched(self, read_c: float, span: Span, before: ThermalState | None) -> ThermalState:
        """The state before, brought to the present with the temperature that is to be believed."""
        if before is None:
            return ThermalState(span.start_s, temperature_c=read_c)
        seconds, before_c = span.start_s - before.at_s, before.temperature_c
        expected_c = read_c
        if 0 <= seconds <= _GAP_S:
            expected_c = float(self.next_level(before_c, before.power_kw, seconds / HOUR_S, span.disturbance))
        temperature_c, watch = before.watch.after(self.limits, before_c, read_c, expected_c, span.start_s, seconds)
        return before._replace(at_s=span.start_s, temperature_c=temperature_c, watch=watch)

    def _is_continuous(self, before: ThermalState, after: ThermalState) -> bool:
        """Whether the change between two states is one to learn from."""
        return 0 <= after.at_s - before.at_s <= _GAP_S and not after.watch.has_leapt

    def review(self, state: ThermalState, outlook: Outlook) -> ThermalState:
        return state._replace(watch=state.watch._replace(surprise_c=0.0)) if state.watch.surprise_c else state

    def for_plan(self, state: ThermalState, outlook: Outlook) -> Self:
        return self.adapted(state)

    def calls_for_a_plan(self, before: ThermalState, after: ThermalState) -> bool:
        return after.watch.parted_s != before.watch.parted_s

    # Reporting

    @abstractmethod
    def _trial(self, state: ThermalState) -> Trial:
        """How its learned constants compare with the given ones."""

    @abstractmethod
    def _in_words(self, constants: Constants) -> str:
        """Its constants, for the owner."""

    def report(self, state: ThermalState) -> DeviceReport:
        return DeviceReport(temperature_c=state.temperature_c)

    def notice(self, state: ThermalState) -> str | None:
        if state.watch.doubted_s is not None:
            return f"its temperature has leapt, so {state.temperature_c:.1f} °C is assumed until the leap has lasted"
        return self._trial(state).notice(self._in_words)
