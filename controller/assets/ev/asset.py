"""An EV charger. It is off or between its least and greatest current, and owes each car its energy."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from controller.assets.base import Asset, Block, Bounds, Envelope, Span, State, Surroundings, clamp
from controller.assets.ev import reliability
from controller.assets.ev.schedule import Diary
from controller.assets.ev.state import Car, Ending
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.charger import ChargerSpec, Stay, Timetable
from drivers.signals import Command, Reading

_GIVE_UP_S = 120.0  # a car that takes nothing for this long is full or asleep
_NUDGES_S, _NUDGE_S = (150.0, 600.0, 1800.0), 30.0
"""Many a sleeping car wakes when the current is withdrawn and offered again. It is tried three times."""
_DEPARTURE_MARGIN_S = 30.0
_CRUMB_KWH = (
    0.1  # so little is finished as soon as no promise forbids it, and is not worth a planned slot at the least current
)
_BEHIND_KWH = 0.25  # how far a car may fall behind its plan, which it makes up just before it leaves
_IDLE_KW = 0.2
_NEWS_KWH = 1.5  # an SOC that comes in whole percent moves the energy owed by less


class Charger(Asset):
    need_name = "departure"
    merit: ClassVar = {Direction.UP: 3, Direction.DOWN: 3}
    reaction_s = 5.0
    dwell_s = 60.0
    comes_and_goes = True

    def __init__(self, id: str, spec: ChargerSpec, timetable: Timetable) -> None:
        super().__init__(id)
        self.spec, self.diary = spec, Diary(spec, timetable)
        self.max_kw = spec.max_a * spec.kw_per_a
        self.take_steps_of(0.1)

    def initial(self, at_s: float) -> State:
        initial, stay = self.spec.initial, self.diary.visit(Car(), at_s)
        state = State(at_s, level=initial.charged_kwh if stay else 0.0, stay=stay)
        return state if initial.soc is None else self.diary.with_soc(state, initial.soc)

    def owed(self, state: State, outlook: Outlook) -> list[tuple[Array, float]]:
        """For each stay: the share of each slot that the car is there, and the kWh due within the horizon."""
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        stays = self.diary.coming(state, start_s, end_s)
        if state.stay is not None:
            left_kwh = max(state.stay.energy_kwh - state.level, 0.0)
            left_kwh *= left_kwh > _CRUMB_KWH
            leave_s = state.stay.leave_s
            if leave_s <= start_s:  # late, but still here: finish at once
                leave_s = min([start_s + HOUR_S * left_kwh / self.max_kw, *(stay.arrive_s for stay in stays)])
            if state.car.ignored_s < _GIVE_UP_S:
                stays.insert(0, Stay(start_s, leave_s, left_kwh))
        return [
            (_share(stay, outlook), stay.energy_kwh - self.max_kw * max(stay.leave_s - end_s, 0.0) / HOUR_S)
            for stay in stays
            if stay.energy_kwh > 0 and stay.leave_s > stay.arrive_s
        ]

    def bounds(self, state: State, outlook: Outlook) -> Bounds:
        present = sum((share for share, _ in self.owed(state, outlook)), np.zeros(len(outlook)))
        return Bounds(np.zeros(len(outlook)), self.max_kw * present, self.min_kw * present)

    def formulate(self, model: Model, state: State, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        stays = [self._formulate_stay(model, *stay, outlook) for stay in self.owed(state, outlook)]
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
        if slots[0] == 0 and len(slots) > 1:
            # Later slots are relaxed, and would take a remainder that a real slot at the least current overshoots.
            step_kwh, max_kwh = np.array([self.min_kw * SLOT_S / HOUR_S]), np.array([high_kw[1:] @ hours[1:]])
            if room_kwh < high_kw[0] * hours[0] + step_kwh[0] <= max_kwh[0]:
                model.off_or_between((power * hours)[1:].total(), step_kwh, max_kwh)

        def spare_kwh(direction: Direction) -> Expr:
            still_planned = (power * hours)[::-1]
            later_kwh = (model.running_sum(still_planned) - still_planned)[::-1]
            if direction is Direction.DOWN:  # what is charged now need not be charged later
                return later_kwh.gathered(slots, len(outlook))
            later_max_kwh: Array = np.cumsum((high_kw * hours)[::-1])[::-1] - high_kw * hours
            return (-later_kwh + later_max_kwh + goes_on * max(-due_kwh, 0.0)).gathered(slots, len(outlook))

        return Block(power.gathered(slots, len(outlook)), None, spare_kwh)

    def shortfalls(self, state: State, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        owed = self.owed(state, outlook)
        present = np.maximum(sum(share for share, _ in owed), 1e-9)
        missing_kwh = (due_kwh - track.power_kw * share / present @ outlook.hours for share, due_kwh in owed)
        return [Shortfall(self.id, "departure", float(m) * self.spec.charge_efficiency, "kWh") for m in missing_kwh]

    def planned_soc(self, state: State, track: Trajectory, outlook: Outlook) -> Array:
        """At the end of each slot of the stay for which the SOC was reported, and NaN elsewhere."""
        soc, capacity_kwh = self.diary.soc(state), self.spec.capacity_kwh
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        stay = state.stay or next(iter(self.diary.coming(state, start_s, end_s)), None)
        if soc is None or capacity_kwh is None or stay is None:
            return np.full(len(outlook), np.nan)
        gained = np.cumsum(track.power_kw * outlook.hours) * self.spec.charge_efficiency / capacity_kwh
        return np.where(_share(stay, outlook) > 0, np.minimum(soc + gained, 1.0), np.nan)

    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        now_s, power_kw = span.start_s, reading.power_kw
        before = before or State(now_s)
        if reading.plugged is False:
            state = self.diary.left(before)
        elif reading.plugged is None or power_kw is None:
            return None
        else:
            state = self._plugged(before, now_s, power_kw, reading.import_kwh, asked_kw)
            if reading.soc is not None and 0 <= reading.soc <= 1:
                state = self.diary.with_soc(state, reading.soc)
        if state.car.one_off and state.car.one_off.stay.leave_s <= now_s:
            state = state._replace(car=replace(state.car, one_off=None))
        if ending := self._ending(before, state, now_s):
            state = state._replace(car=reliability.with_ending(state.car, ending))
        return state._replace(at_s=now_s, power_kw=power_kw or 0.0)

    def _ending(self, before: State, after: State, now_s: float) -> Ending | None:
        if before.stay is None:
            return None
        if after.stay is None:
            return Ending(now_s, "left" if now_s < before.stay.leave_s - reliability.EARLY_S else "done", before.level)
        if self.is_asleep(after) and not self.is_asleep(before) and not after.car.has_stayed_on:
            return Ending(now_s, "full", after.level)
        return None

    def _plugged(
        self, before: State, now_s: float, power_kw: float, counter_kwh: float | None, asked_kw: float | None
    ) -> State:
        if before.stay and now_s >= before.stay.leave_s and now_s - before.at_s > HOUR_S:
            before = self.diary.left(before)  # we lost sight of it, so this may be another car
        if before.stay is None or self._has_next_begun(before.stay, before.car, now_s):
            state = self.diary.arrived(before, now_s)
            return state._replace(car=replace(state.car, counter_kwh=counter_kwh))
        passed_s = max(now_s - before.at_s, 0.0)
        charged_kwh = max(min(power_kw, before.power_kw), 0.0) * passed_s / HOUR_S
        if counter_kwh is not None and before.car.counter_kwh is not None:
            counted_kwh = counter_kwh - before.car.counter_kwh
            if 0 <= counted_kwh <= 2 * self.max_kw * passed_s / HOUR_S + 0.2:  # else the counter was reset
                charged_kwh = counted_kwh
        ignored_s = 0.0
        if power_kw < _IDLE_KW and (asked_kw or before.car.ignored_s >= _GIVE_UP_S):
            ignored_s = before.car.ignored_s + passed_s
        car = replace(before.car, counter_kwh=counter_kwh, ignored_s=ignored_s)
        return before._replace(level=before.level + charged_kwh, car=car)

    def _has_next_begun(self, stay: Stay, car: Car, now_s: float) -> bool:
        """A car that outstays its visit keeps it until the next begins."""
        visit = self.diary.visit(car, now_s) if now_s >= stay.leave_s else None
        return visit is not None and visit.arrive_s >= stay.leave_s

    def calls_for_a_plan(self, before: State, after: State) -> bool:
        if before.stay is None and after.stay is None:  # a car that was planned for has not come
            return bool(self.diary.coming(before, before.at_s, after.at_s + 1e-3))
        if before.stay is None or after.stay is None:
            return True
        return (
            (before.stay.arrive_s, before.stay.leave_s) != (after.stay.arrive_s, after.stay.leave_s)
            or abs(before.stay.energy_kwh - after.stay.energy_kwh) > _NEWS_KWH
            or (before.car.ignored_s < _GIVE_UP_S) != (after.car.ignored_s < _GIVE_UP_S)
        )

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
        due_kw = self._due_kw(left_kwh, state.stay.leave_s - _DEPARTURE_MARGIN_S, span)
        min_kw = clamp(due_kw, self.min_kw, self.max_kw) if due_kw > 0 else 0.0
        max_kw = clamp(left_kwh / span.hours, self.min_kw, self.max_kw)
        unplanned_kw = self.min_kw if left_kwh <= _CRUMB_KWH else 0.0
        return Envelope(safe, (min_kw, max_kw), self.min_kw, unplanned_kw)

    def _due_kw(self, left_kwh: float, ready_s: float, span: Span) -> float:
        """The least power that still has the car ready in time.

        In its last quarter-hour that is an even power, because a burst at the very end would spoil an order.
        """
        hours_left = max((ready_s - span.start_s) / HOUR_S, span.hours)
        if slot_of(span.start_s) >= slot_of(ready_s):
            return left_kwh / hours_left
        return (left_kwh - self.max_kw * (hours_left - span.hours)) / span.hours

    def command(self, power_kw: float, state: State, span: Span) -> Command:
        is_nudged = self.is_asleep(state) and any(0 <= state.car.ignored_s - at_s < _NUDGE_S for at_s in _NUDGES_S)
        current_a = math.floor(power_kw / self.resolution_kw + 1e-6) * self._step_a
        return Command(current_a=round(max(current_a, self._min_a), 6) if power_kw > 0 and not is_nudged else 0.0)

    def must_follow(self, state: State, asked_kw: float) -> bool:
        return state.power_kw > asked_kw  # too little is the car's doing

    def is_asleep(self, state: State) -> bool:
        return state.stay is not None and state.level < state.stay.energy_kwh and state.car.ignored_s >= _GIVE_UP_S

    def take_steps_of(self, step_a: float) -> None:
        self._step_a, self.resolution_kw = step_a, step_a * self.spec.kw_per_a
        self._min_a = min(math.ceil(self.spec.min_a / step_a - 1e-6) * step_a, self.spec.max_a)
        self.min_kw = self._min_a * self.spec.kw_per_a

    def is_sure(self, state: State, until_s: float) -> bool:
        if state.stay is None or self.is_asleep(state) or state.car.has_stayed_on or not self.diary.is_announced(state):
            return False
        leaves_soon = until_s > state.stay.leave_s - reliability.EARLY_S
        return not leaves_soon and not reliability.has_left_near(state.car, state.at_s, until_s)

    def at_worst(self, state: State, direction: Direction, until_s: float) -> State:
        if direction is Direction.UP:
            is_charging = state.stay is not None and state.level < state.stay.energy_kwh
            return state._replace(level=state.level - _BEHIND_KWH * is_charging)
        if state.stay is None or not self.is_sure(state, until_s):
            # A stay that is owed nothing, and that keeps any other car away.
            return state._replace(stay=Stay(state.at_s, math.inf, -math.inf), car=Car())
        sure_kwh = reliability.sure_kwh(state.car, state.stay.energy_kwh, state.at_s)
        return state._replace(stay=replace(state.stay, energy_kwh=sure_kwh))

    def rule_kw(self, state: State, span: Span) -> float:
        return self.max_kw if state.stay and state.level < state.stay.energy_kwh else 0.0

    def events_s(self, state: State, start_s: float, end_s: float) -> list[float]:
        stays = [*self.diary.visits(state.car, start_s, end_s), *([state.stay] if state.stay else [])]
        return [at_s for stay in stays for at_s in (stay.arrive_s, stay.leave_s - _DEPARTURE_MARGIN_S, stay.leave_s)]

    def expect(self, state: State, span: Span) -> State:
        if state.car.ignored_s >= _GIVE_UP_S or (state.stay and state.stay.leave_s <= span.start_s):
            state = self.diary.left(state)
        if state.stay is None:
            for visit in self.diary.coming(state, state.at_s, span.start_s + 1.0):
                if visit.leave_s > span.start_s:
                    return state._replace(stay=visit)
        return state

    def advance(self, state: State, power_kw: float, span: Span) -> State:
        return state._replace(power_kw=power_kw, level=state.level + power_kw * span.hours)


def _share(stay: Stay, outlook: Outlook) -> Array:
    """How much of each slot lies within the stay."""
    edges_s = outlook.edges_s
    within_s = np.minimum(np.maximum(edges_s, stay.arrive_s), stay.leave_s)
    share: Array = (within_s[1:] - within_s[:-1]) / (edges_s[1:] - edges_s[:-1])
    return share
