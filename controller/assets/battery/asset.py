"""A stationary battery, seen from its AC terminals."""

from typing import ClassVar, NamedTuple

import numpy as np

from controller.assets.base import Asset
from controller.assets.battery.reasons import explain_battery
from controller.assets.battery.soc_check import SocDoubt, checked_soc
from controller.assets.battery.taper import Taper
from controller.assets.explanation import PlanContext
from controller.assets.operation import Block, Bounds, DeviceReport, Envelope, Span, Surroundings, Values, clamp
from controller.domain.algebra import Expr
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.battery import BatterySpec
from drivers.signals import Command, Reading

_REST_WEIGHT, _EARLY_WEIGHT = 1e-4, 1e-3  # the second is for each day of waiting
_END_SOC_WEIGHT = 8.0  # above any price, below a held award
_GUESSED_PRICE_WEIGHT = 2.0  # against charging from the grid where the price is only a stand-in
_HEADROOM_WEIGHT = 2.0  # above any price, below the frozen baseline
_HEADROOM_H = 0.25  # how long the headroom must last
_TAPER_SOC = 0.1  # this near to full or empty, its own protection may hold it back
_SLOW_SOC = 0.05  # this near to full or empty, a battery gives less than its rated power
_STANDBY_SOC = 0.008
_SOC_ERROR = 0.005  # of a reading in whole percent
_NEAR_SLOTS = 4  # those that are executed, or frozen into a baseline
_LOOK_AHEAD_H = 10 / 3600  # eases into an SOC limit, which the device reports late and in steps


class BatteryState(NamedTuple):
    """A battery at one instant."""

    at_s: float
    power_kw: float = 0.0
    soc: float = 0.0
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    """What the battery itself allows at present."""
    doubt: SocDoubt | None = None


class Battery(Asset[BatteryState]):
    """A stationary battery. As the site's `Storage`, it balances the meter and holds frequency products."""

    state_type = BatteryState
    level_name = "soc"
    need_name = "frequency"
    merit: ClassVar = {Direction.UP: 1, Direction.DOWN: 1}
    reaction_s = 2.0
    is_fast = True

    def __init__(self, id: str, spec: BatterySpec) -> None:
        super().__init__(id)
        self.spec = spec
        self.wear_per_kwh = spec.wear_per_kwh
        self.round_trip = spec.charge_efficiency * spec.discharge_efficiency
        self.storage = self
        self.capacity_kwh = spec.capacity_kwh
        self.charge_efficiency, self.discharge_efficiency = spec.charge_efficiency, spec.discharge_efficiency
        self.floor_soc, self.ceiling_soc, self.end_soc = spec.floor_soc, spec.soc_max, spec.end_soc
        self._taper = Taper(spec)

    def initial(self, at_s: float) -> BatteryState:
        return BatteryState(at_s, soc=self.spec.initial.soc)

    def soc(self, state: BatteryState) -> float:
        return state.soc

    def with_power(self, state: BatteryState, power_kw: float) -> BatteryState:
        return state._replace(power_kw=power_kw)

    @property
    def kwh_per_level(self) -> float:
        return self.capacity_kwh * self.discharge_efficiency

    def bounds(self, state: BatteryState, outlook: Outlook) -> Bounds:
        high_kw = np.full(len(outlook), self.spec.charge_kw)
        if self._taper.steps:
            # No plan is fuller than one that charges flat out, so its limits are safe for every plan.
            soc = state.soc
            for slot, hours in enumerate(outlook.hours[:_NEAR_SLOTS].tolist()):
                high_kw[slot] = max_kw = self._taper.steady_kw(soc, hours)
                soc = min(self.next_level(soc, max_kw, hours, 0.0), max(state.soc, self.spec.soc_max))
        low_kw = np.full(len(outlook), -self.spec.discharge_kw)
        if state.max_charge_kw is not None:
            high_kw[:_NEAR_SLOTS] = high_kw[:_NEAR_SLOTS].clip(max=state.max_charge_kw)
        if state.max_discharge_kw is not None:
            low_kw[:_NEAR_SLOTS] = low_kw[:_NEAR_SLOTS].clip(min=-state.max_discharge_kw)
        return Bounds(low_kw, high_kw)

    def level_limits(self, state: BatteryState, outlook: Outlook) -> tuple[float, float]:
        """A battery that starts outside its band goes no further out."""
        return min(state.soc, self.floor_soc), max(state.soc, self.spec.soc_max)

    def formulate(self, model: Model, state: BatteryState, bounds: Bounds, around: Surroundings) -> Block:
        spec, outlook = self.spec, around.outlook
        slots, hours, capacity = len(outlook), outlook.hours, spec.capacity_kwh
        lowest, highest = (soc * capacity for soc in self.level_limits(state, outlook))
        charge = model.variables(slots, high=bounds.high_kw)
        discharge = model.variables(slots, high=-bounds.low_kw)
        stored = model.variables(slots, lowest, highest)

        gained = (charge * spec.charge_efficiency - discharge / spec.discharge_efficiency) * hours
        model.require(stored.equals(stored.previous(state.soc * capacity) + gained))
        for empty_kw, kw_per_soc in self._taper.lines(highest / capacity):
            model.require((charge - stored * (kw_per_soc / capacity))[_NEAR_SLOTS:] <= empty_kw)
        model.either(charge, discharge, bounds.high_kw, -bounds.low_kw)
        model.pay((charge + discharge) * (spec.wear_per_kwh * hours))
        # Of equal plans, take one that rests, or else acts early: later sun or load may not come.
        # But buying ahead of an order, with no need, would raise a baseline that is taken from the past.
        is_last_choice = around.awaits_order & (around.surplus_kw <= 0)
        charge_lateness = np.where(is_last_choice, around.lateness[-1] + around.lateness, around.lateness)
        for flow, lateness in ((charge, charge_lateness), (discharge, around.lateness)):
            model.discourage(flow * ((_REST_WEIGHT + _EARLY_WEIGHT * lateness) * hours))

        above_floor, below_ceiling = stored - self.floor_soc * capacity, spec.soc_max * capacity - stored
        # Standby takes an empty battery a little below `soc_min`. That can wait for the sun, unless reserves need it.
        can_wait = max(spec.soc_min - _STANDBY_SOC, spec.backup_soc) <= state.soc < self.floor_soc
        if state.soc < self.floor_soc and not can_wait:
            above_floor += self._priced_excess(model, -above_floor, outlook)
        if state.soc > spec.soc_max:
            below_ceiling += self._priced_excess(model, -below_ceiling, outlook)

        if spec.end_soc is None:
            model.pay(stored[-1:] * -self._worth_per_kwh(outlook))
        else:
            model.discourage(model.excess(spec.end_soc * capacity - stored[-1:]) * _END_SOC_WEIGHT)
        if (guessed := outlook.guessed.get("buy")) is not None:
            from_grid = model.excess((charge - around.surplus_kw)[guessed])
            model.discourage(from_grid * (_GUESSED_PRICE_WEIGHT * hours[guessed]))

        if spec.headroom_kw:  # as power up and down, and then as energy up and down
            for room_kw in (
                charge - discharge - bounds.low_kw,
                bounds.high_kw - charge + discharge,
                above_floor * (spec.discharge_efficiency / _HEADROOM_H),
                below_ceiling / _HEADROOM_H,
            ):
                model.discourage(model.excess(spec.headroom_kw - room_kw) * (_HEADROOM_WEIGHT * hours))

        def spare_kwh(direction: Direction) -> Expr:
            if direction is Direction.UP:
                refill = self._priced_excess(model, -above_floor, outlook) if can_wait else 0.0
                return (above_floor + refill) * spec.discharge_efficiency
            if not self._taper.steps:
                return below_ceiling / spec.charge_efficiency
            # Only the room below the first step takes a call at full power.
            step_kwh = self._taper.steps[0].soc * capacity
            beyond = model.variables(slots, high=highest - step_kwh)
            model.penalise(beyond * hours, Penalty.SOC_BAND)
            return (step_kwh - stored + beyond) / spec.charge_efficiency

        return Block(charge - discharge, stored / capacity, spare_kwh, (charge, discharge))

    @staticmethod
    def _priced_excess(model: Model, outside_kwh: Expr, outlook: Outlook) -> Expr:
        """The energy outside the SOC band, with a penalty that brings the battery back."""
        outside = model.excess(outside_kwh)
        model.penalise(outside * outlook.hours, Penalty.SOC_BAND)
        return outside

    def _worth_per_kwh(self, outlook: Outlook) -> float:
        """Between the buying and the selling price, so the last slots neither fill up nor dump."""
        price = (np.median(outlook["buy"]) + np.median(outlook["sell"])) / 2
        return max(float(price) - self.spec.wear_per_kwh, 0.0) * self.spec.discharge_efficiency

    def next_level(self, level: Values, power_kw: Values, hours: Values, disturbance: Values) -> Values:
        charge_kw, discharge_kw = (abs(power_kw) + power_kw) / 2, (abs(power_kw) - power_kw) / 2
        inflow_kw = charge_kw * self.spec.charge_efficiency - discharge_kw / self.spec.discharge_efficiency
        return level + inflow_kw * hours / self.spec.capacity_kwh

    def shortfalls(self, state: BatteryState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        assert track.level is not None
        wanted = {"end_soc": self.spec.end_soc or 0.0, "backup_soc": self.spec.backup_soc}
        last_soc, capacity_kwh = float(track.level[-1]), self.spec.capacity_kwh
        return [Shortfall(self.id, kind, (soc - last_soc) * capacity_kwh, "kWh") for kind, soc in wanted.items()]

    def observe(
        self, reading: Reading, span: Span, before: BatteryState | None, asked_kw: float | None
    ) -> BatteryState | None:
        if reading.power_kw is None or reading.soc is None or not 0 <= reading.soc <= 1:
            return None
        soc, doubt = reading.soc, None
        if before is not None:
            hours = abs(span.start_s - before.at_s) / HOUR_S
            counted_soc = clamp(self.next_level(before.soc, before.power_kw, hours, 0.0), 0.0, 1.0)
            reach_soc = self.spec.rated_kw * hours / self.capacity_kwh
            soc, doubt = checked_soc(reading.soc, counted_soc, reach_soc, before.doubt, span.start_s)
        return BatteryState(
            span.start_s, reading.power_kw, soc, reading.most_charge_kw, reading.most_discharge_kw, doubt
        )

    def calls_for_a_plan(self, before: BatteryState, after: BatteryState) -> bool:
        """A leap of the SOC has come to be believed."""
        if before.doubt is None or after.doubt is not None:
            return False
        return abs(after.soc - before.doubt.soc) < abs(after.soc - before.soc)

    def if_in_doubt(self, state: BatteryState, direction: Direction) -> BatteryState:
        if state.doubt is None:
            return state
        worse = min if direction is Direction.UP else max
        return state._replace(soc=worse(state.soc, state.doubt.soc))

    def notice(self, state: BatteryState) -> str | None:
        return state.doubt and "its SOC has leapt further than it can charge or discharge, and is not believed yet"

    def envelope(self, state: BatteryState, span: Span, planned_kw: float) -> Envelope:
        spec, hours = self.spec, max(span.hours, _LOOK_AHEAD_H)
        kw_per_soc = spec.capacity_kwh / hours
        can_give_kw = (state.soc - self.floor_soc) * kw_per_soc * spec.discharge_efficiency
        can_take_kw = (spec.soc_max - state.soc) * kw_per_soc / spec.charge_efficiency
        max_charge_kw, max_discharge_kw = self._taper.steady_kw(state.soc, hours), spec.discharge_kw
        if state.max_charge_kw is not None:
            max_charge_kw = min(max_charge_kw, state.max_charge_kw)
        if state.max_discharge_kw is not None:
            max_discharge_kw = min(max_discharge_kw, state.max_discharge_kw)
        safe = -clamp(can_give_kw, 0.0, max_discharge_kw), clamp(can_take_kw, 0.0, max_charge_kw)
        if (reserve := span.reserve) is None:
            return Envelope(safe, safe)
        # Energy that a response has taken is not forced back: the plan and the product's own recovery do that.
        low_kw = max(reserve.up_kw - max_discharge_kw, min(reserve.up_kwh / hours - can_give_kw, 0.0))
        high_kw = min(max_charge_kw - reserve.down_kw, max(can_take_kw - reserve.down_kwh / hours, 0.0))
        need = (clamp(low_kw, *safe), clamp(high_kw, *safe)) if low_kw <= high_kw else (0.0, 0.0)
        return Envelope(safe, need)

    def spare_kwh(self, soc: Values, direction: Direction) -> Values:
        spec = self.spec
        if direction is Direction.UP:
            return (soc - self.floor_soc) * (spec.capacity_kwh * spec.discharge_efficiency)
        top_soc = self._taper.steps[0].soc if self._taper.steps else spec.soc_max
        return (top_soc - soc) * (spec.capacity_kwh / spec.charge_efficiency)

    def unsure_kwh(self, direction: Direction) -> float:
        return self._unsure_soc(direction) * self.spec.capacity_kwh

    def _unsure_soc(self, direction: Direction) -> float:
        unused_soc = self.floor_soc if direction is Direction.UP else 1 - self.spec.soc_max
        return max(_SLOW_SOC - unused_soc, 0.0) + _SOC_ERROR

    def at_worst(self, state: BatteryState, direction: Direction, until_s: float) -> BatteryState:
        return state._replace(soc=self.if_in_doubt(state, direction).soc + direction.sign * self._unsure_soc(direction))

    def command(self, power_kw: float, state: BatteryState, span: Span) -> Command:
        return Command(power_kw=round(power_kw, 2))  # to 10 W, so that meter noise causes no writes

    def must_follow(self, state: BatteryState, asked_kw: float) -> bool:
        """Near full or empty it may do less than it is asked, but never the opposite."""
        room_soc = 1 - state.soc if asked_kw > 0 else state.soc
        does_the_opposite = state.power_kw * asked_kw <= -0.1
        return room_soc > _TAPER_SOC or does_the_opposite

    def rule_kw(self, state: BatteryState, span: Span) -> float:
        return 0.0

    def advance(self, state: BatteryState, power_kw: float, span: Span) -> BatteryState:
        return state._replace(power_kw=power_kw, soc=float(self.next_level(state.soc, power_kw, span.hours, 0.0)))

    @property
    def is_smooth(self) -> bool:
        return self.is_fast and not self.spec.charge_limits

    def report(self, state: BatteryState) -> DeviceReport:
        return DeviceReport(soc=state.soc)

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        return explain_battery(context, context.plan.tracks[self.id], self.floor_soc, self.ceiling_soc)
