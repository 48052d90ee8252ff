"""An EV charger. It is off or between its least and greatest current, and owes each car its energy."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from controller.assets.base import Asset, Block, Bounds, Envelope, Span, State, Surroundings, clamp
from controller.assets.car import Car
from controller.clock import DAY_S, HOUR_S, SLOT_S
from controller.planning.algebra import Expr
from controller.planning.model import Model, Penalty
from controller.planning.plan import Shortfall, Track
from controller.reserves.commitments import Direction
from controller.series.model import Array
from controller.series.outlook import Outlook
from controller.site.charger import ChargerSpec, Stay, Timetable
from drivers.signals import Command, Reading

_EARLY_S = 3 * HOUR_S  # a car that comes this long before a visit is taken to be that visit
_GIVE_UP_S = 120.0  # a car that takes nothing for this long is full or asleep
_DEPARTURE_MARGIN_H = 30 / HOUR_S
_IDLE_KW = 0.2


class Charger(Asset):
    need_name = "departure"
    merit: ClassVar = {Direction.UP: 3, Direction.DOWN: 3}
    reaction_s = 5.0
    dwell_s = 60.0

    def __init__(self, id: str, spec: ChargerSpec, timetable: Timetable) -> None:
        super().__init__(id)
        self.spec, self._timetable = spec, timetable
        self.min_kw, self.max_kw = spec.min_a * spec.kw_per_a, spec.max_a * spec.kw_per_a
        self.resolution_kw = 0.1 * spec.kw_per_a

    def initial(self, at_s: float) -> State:
        stay = self._visit(at_s, 1.0)
        return State(at_s, level=self.spec.initial.charged_kwh if stay else 0.0, stay=stay)

    def _visits(self, start_s: float, end_s: float) -> list[Stay]:
        """Scheduled stays, with their energy as the charger counts it."""
        stays = self._timetable(start_s, end_s)
        return [replace(stay, energy_kwh=stay.energy_kwh / self.spec.charge_efficiency) for stay in stays]

    def _visit(self, at_s: float, within_s: float) -> Stay | None:
        return next(iter(self._visits(at_s, at_s + within_s)), None)

    def _owed(self, state: State, outlook: Outlook) -> list[tuple[Array, float]]:
        """For each stay: the share of each slot that the car is there, and the kWh due within the horizon."""
        start_s, end_s = outlook.edges_s[[0, -1]].tolist()
        stays = [stay for stay in self._visits(start_s, end_s) if stay.arrive_s > start_s]
        if state.stay is not None:
            left_kwh = max(state.stay.energy_kwh - state.level, 0.0)
            stays = [stay for stay in stays if stay.arrive_s >= state.stay.leave_s]
            leave_s = state.stay.leave_s
            if leave_s <= start_s:  # late, but still here: finish at once
                leave_s = min([start_s + HOUR_S * left_kwh / self.max_kw, *(stay.arrive_s for stay in stays)])
            if state.car.ignored_s < _GIVE_UP_S:
                stays.insert(0, Stay(start_s, leave_s, left_kwh))
        owed = []
        for stay in stays:
            share = np.diff(outlook.edges_s.clip(stay.arrive_s, stay.leave_s)) / np.diff(outlook.edges_s)
            later_kwh = self.max_kw * max(stay.leave_s - end_s, 0.0) / HOUR_S
            if stay.energy_kwh > 0 and share.any():
                owed.append((share, stay.energy_kwh - later_kwh))
        return owed

    def bounds(self, state: State, outlook: Outlook) -> Bounds:
        present = sum((share for share, _ in self._owed(state, outlook)), np.zeros(len(outlook)))
        return Bounds(np.zeros(len(outlook)), self.max_kw * present, self.min_kw * present)

    def formulate(self, model: Model, state: State, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        stays = [self._formulate_stay(model, *stay, outlook) for stay in self._owed(state, outlook)]
        nothing = Expr.of(np.zeros(len(outlook)))
        power = Expr.sum([nothing, *(block.power for block in stays)])
        assert bounds.min_on_kw is not None
        model.off_or_between(power, bounds.min_on_kw, bounds.high_kw)

        def spare_kwh(direction: Direction) -> Expr:
            # Once a car has gone, calls that it served no longer weigh on the charger.
            absent = Expr.of(np.where(bounds.high_kw > 0, 0.0, self.max_kw * outlook.hours.sum()))
            return Expr.sum([absent, *(block.spare_kwh(direction) for block in stays if block.spare_kwh)])

        return Block(power, None, spare_kwh)

    def _formulate_stay(self, model: Model, share: Array, due_kwh: float, outlook: Outlook) -> Block:
        slots = np.flatnonzero(share)
        hours, high_kw = outlook.hours[slots], self.max_kw * share[slots]
        goes_on = bool(share[-1] == 1)
        room_kwh = max(due_kwh, 0.0)
        # Of two equal plans, charge gently and early: that leaves room in both directions.
        gentle = model.variables(len(slots), high=self.min_kw * share[slots])
        brisk = model.variables(len(slots), high=high_kw - self.min_kw * share[slots])
        power = gentle + brisk
        lateness = 1e-3 * (outlook.edges_s[slots] - outlook.edges_s[slots[0]]) / DAY_S
        model.dislike(power * (lateness * hours) + brisk * (2e-3 * hours))

        # The least current cannot always hit the target, so one slot's worth may go beyond it.
        missing, beyond = model.variables(1), model.variables(1, high=self.min_kw * SLOT_S / HOUR_S)
        model.require(((power * hours).total() + missing - beyond).equals(room_kwh))
        model.penalise(missing, Penalty.COMFORT)
        model.dislike(beyond * 1.5)

        def spare_kwh(direction: Direction) -> Expr:
            still_planned = (power * hours)[::-1]
            later_kwh = (model.running_sum(still_planned) - still_planned)[::-1]
            if direction is Direction.DOWN:  # what is charged now need not be charged later
                return later_kwh.gathered(slots, len(outlook))
            later_max_kwh: Array = np.cumsum((high_kw * hours)[::-1])[::-1] - high_kw * hours
            return (-later_kwh + later_max_kwh + goes_on * max(-due_kwh, 0.0)).gathered(slots, len(outlook))

        return Block(power.gathered(slots, len(outlook)), None, spare_kwh)

    def shortfalls(self, state: State, track: Track, outlook: Outlook) -> list[Shortfall]:
        owed = self._owed(state, outlook)
        present = np.maximum(sum(share for share, _ in owed), 1e-9)
        missing_kwh = (due_kwh - track.power_kw * share / present @ outlook.hours for share, due_kwh in owed)
        return [Shortfall(self.id, "departure", float(m) * self.spec.charge_efficiency, "kWh") for m in missing_kwh]

    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        now_s, power_kw, counter_kwh = span.start_s, reading.power_kw, reading.import_kwh
        if reading.plugged is False:
            return State(now_s, power_kw or 0.0)
        if reading.plugged is None or power_kw is None:
            return None
        if before is None or before.stay is None or self._is_over(before, now_s):
            return State(now_s, power_kw, stay=self._stay_from(now_s), car=Car(counter_kwh))
        passed_s = max(now_s - before.at_s, 0.0)
        charged_kwh = max(min(power_kw, before.power_kw), 0.0) * passed_s / HOUR_S
        if counter_kwh is not None and before.car.counter_kwh is not None:
            counted_kwh = counter_kwh - before.car.counter_kwh
            if 0 <= counted_kwh <= 2 * self.max_kw * passed_s / HOUR_S + 0.2:  # else the counter was reset
                charged_kwh = counted_kwh
        ignored_s = 0.0
        if power_kw < _IDLE_KW and (asked_kw or before.car.ignored_s >= _GIVE_UP_S):
            ignored_s = before.car.ignored_s + passed_s
        return State(now_s, power_kw, before.level + charged_kwh, None, before.stay, Car(counter_kwh, ignored_s))

    def _is_over(self, before: State, now_s: float) -> bool:
        """A car that outstays its visit keeps it until the next begins, unless we lost sight of it."""
        assert before.stay is not None
        is_late = now_s >= before.stay.leave_s
        return is_late and (now_s - before.at_s > HOUR_S or self._visit(now_s, 1.0) is not None)

    def _stay_from(self, now_s: float) -> Stay:
        if visit := self._visit(now_s, _EARLY_S):
            return replace(visit, arrive_s=now_s)
        stay_s = self.spec.unannounced.stay_h * HOUR_S
        following = self._visit(now_s, stay_s)
        energy_kwh = self.spec.unannounced.energy_kwh / self.spec.charge_efficiency
        return Stay(now_s, following.arrive_s if following else now_s + stay_s, energy_kwh)

    def calls_for_a_plan(self, before: State, after: State) -> bool:
        return before.stay != after.stay or (before.car.ignored_s < _GIVE_UP_S) != (after.car.ignored_s < _GIVE_UP_S)

    def envelope(self, state: State, span: Span, planned_kw: float) -> Envelope:
        safe = 0.0, self.max_kw
        if state.stay is None:
            return Envelope((0.0, 0.0), (0.0, 0.0))
        left_kwh = state.stay.energy_kwh - state.level
        if left_kwh <= 0:
            # Finish the slot as planned, but never count on a car that may be full.
            may_finish = planned_kw > 0 and left_kwh > -self.min_kw * SLOT_S / HOUR_S
            return Envelope(safe, (0.0, self.min_kw if may_finish else 0.0), self.min_kw)
        if state.car.ignored_s >= _GIVE_UP_S:  # the offer stays open, so that it can wake
            return Envelope(safe, (self.min_kw, self.min_kw), self.min_kw)
        hours_after = (state.stay.leave_s - span.start_s) / HOUR_S - span.hours - _DEPARTURE_MARGIN_H
        due_kw = (left_kwh - self.max_kw * max(hours_after, 0.0)) / span.hours
        least_kw = clamp(due_kw, self.min_kw, self.max_kw) if due_kw > 0 else 0.0
        return Envelope(safe, (least_kw, clamp(left_kwh / span.hours, self.min_kw, self.max_kw)), self.min_kw)

    def command(self, power_kw: float, state: State, span: Span) -> Command:
        current_a = math.floor(10 * power_kw / self.spec.kw_per_a + 1e-6) / 10
        return Command(current_a=max(current_a, self.spec.min_a) if power_kw > 0 else 0.0)

    def rule_kw(self, state: State, span: Span) -> float:
        return self.max_kw if state.stay and state.level < state.stay.energy_kwh else 0.0

    def events_s(self, state: State, start_s: float, end_s: float) -> list[float]:
        stays = [*self._visits(start_s, end_s), *([state.stay] if state.stay else [])]
        return [at_s for stay in stays for at_s in (stay.arrive_s, stay.leave_s)]

    def expect(self, state: State, span: Span) -> State:
        if state.car.ignored_s >= _GIVE_UP_S or (state.stay and state.stay.leave_s <= span.start_s):
            state = State(state.at_s)
        if state.stay is None and (visit := self._visit(span.start_s, 1.0)) and visit.arrive_s > state.at_s:
            return State(state.at_s, stay=visit)
        return state

    def advance(self, state: State, power_kw: float, span: Span) -> State:
        return state._replace(power_kw=power_kw, level=state.level + power_kw * span.hours)
