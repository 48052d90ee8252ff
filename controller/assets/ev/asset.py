"""An EV charger. It is off or between its least and greatest current, and owes each car its energy."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from controller.assets.base import Asset
from controller.assets.ev import reliability
from controller.assets.ev.reasons import explain_charger
from controller.assets.ev.schedule import SessionSchedule
from controller.assets.ev.state import Car, ChargerState, Ending
from controller.assets.explanation import PlanContext
from controller.assets.operation import Block, Bounds, DeviceReport, Envelope, Span, Surroundings, clamp
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.charger import ChargerSpec, ChargingSession, Timetable
from drivers.signals import Command, Reading
from drivers.traits import DeviceTraits

_AWAKE_WITHIN_S = 30.0  # a car that is awake takes current sooner
_WAKE_UPS_S = (150.0, 600.0, 1800.0)
"""Many a sleeping car wakes when the current is withdrawn and offered again. That is tried after these times."""
_WAKE_PAUSE_S = 30.0
_DEPARTURE_MARGIN_S = 30.0
_REMAINDER_KWH = 0.1
"""So little is not worth a planned slot at the least current. It is charged as soon as no promise forbids it."""
_BEHIND_KWH = 0.25  # how far a car may fall behind its plan, which it makes up just before it leaves
_IDLE_KW = 0.2
_NOTHING_KWH = 0.1
_REPLAN_KWH = 1.5  # an SOC that comes in whole percent moves the energy owed by less


class Charger(Asset[ChargerState]):
    """An EV charger, which must give each car its energy by its departure."""

    state_type = ChargerState
    need_name = "departure"
    merit: ClassVar = {Direction.UP: 3, Direction.DOWN: 3}
    reaction_s = 5.0
    dwell_s = 60.0
    comes_and_goes = True

    def __init__(self, id: str, spec: ChargerSpec, timetable: Timetable) -> None:
        super().__init__(id)
        self.spec = spec
        self.schedule = SessionSchedule(spec, timetable)
        self.max_kw = spec.max_a * spec.kw_per_a
        self._set_current_step(0.1)

    def fit(self, traits: DeviceTraits) -> None:
        super().fit(traits)
        self._set_current_step(traits.current_step_a)

    def initial(self, at_s: float) -> ChargerState:
        initial = self.spec.initial
        session = self.schedule.visit(Car(), at_s)
        state = ChargerState(at_s, charged_kwh=initial.charged_kwh if session else 0.0, session=session)
        return state if initial.soc is None else self.schedule.with_soc(state, initial.soc)

    def stored_kwh(self, state: ChargerState) -> float:
        return state.charged_kwh

    def history(self, state: ChargerState) -> object:
        return state.session, state.car.one_off, state.car.endings

    def demands(self, state: ChargerState, outlook: Outlook) -> list[tuple[Array, float]]:
        """For each session: the share of each slot that the car is there, and the kWh due within the horizon."""
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        sessions = self.schedule.coming(state, start_s, end_s)
        if state.session is not None:
            left_kwh = state.remaining_kwh if state.remaining_kwh > _REMAINDER_KWH else 0.0
            leave_s = state.session.leave_s
            if leave_s <= start_s:  # late, but still here: finish at once
                leave_s = min([start_s + HOUR_S * left_kwh / self.max_kw, *(session.arrive_s for session in sessions)])
            if not state.car.refuses_current:
                sessions.insert(0, ChargingSession(start_s, leave_s, left_kwh))
        return [
            (_share(session, outlook), session.energy_kwh - self.max_kw * max(session.leave_s - end_s, 0.0) / HOUR_S)
            for session in sessions
            if session.energy_kwh > 0 and session.leave_s > session.arrive_s
        ]

    def bounds(self, state: ChargerState, outlook: Outlook) -> Bounds:
        present = sum((share for share, _ in self.demands(state, outlook)), np.zeros(len(outlook)))
        return Bounds(np.zeros(len(outlook)), self.max_kw * present, self.min_kw * present)

    def formulate(self, model: Model, state: ChargerState, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        sessions = [self._formulate_session(model, *session, outlook) for session in self.demands(state, outlook)]
        nothing = Expr.of(np.zeros(len(outlook)))
        power = Expr.sum([nothing, *(block.power for block in sessions)])
        assert bounds.min_on_kw is not None
        model.off_or_between(power, bounds.min_on_kw, bounds.high_kw)

        def spare_kwh(direction: Direction) -> Expr:
            # Once a car has gone, calls that it served no longer weigh on the charger.
            absent = Expr.of(np.where(bounds.high_kw > 0, 0.0, self.max_kw * outlook.hours.sum()))
            return Expr.sum([absent, *(block.spare_kwh(direction) for block in sessions if block.spare_kwh)])

        return Block(power, None, spare_kwh)

    def _formulate_session(self, model: Model, share: Array, due_kwh: float, outlook: Outlook) -> Block:
        slots = np.flatnonzero(share)
        hours, high_kw = outlook.hours[slots], self.max_kw * share[slots]
        room_kwh = max(due_kwh, 0.0)
        # Of two equal plans, charge gently and early: that leaves room in both directions.
        base = model.variables(len(slots), high=self.min_kw * share[slots])
        extra = model.variables(len(slots), high=high_kw - self.min_kw * share[slots])
        power = base + extra
        lateness = 1e-3 * (outlook.edges_s[slots] - outlook.edges_s[slots[0]]) / DAY_S
        model.discourage(power * (lateness * hours) + extra * (2e-3 * hours))

        # The least current cannot always hit the target, so one slot's worth may go beyond it.
        missing, beyond = model.variables(1), model.variables(1, high=self._min_slot_kwh)
        model.require(((power * hours).total() + missing - beyond).equals(room_kwh))
        model.penalise(missing, Penalty.COMFORT)
        model.discourage(beyond * 1.5)
        if slots[0] == 0 and len(slots) > 1:
            # Later slots are relaxed, and would take a remainder that a real slot at the least current overshoots.
            step_kwh = np.array([self._min_slot_kwh])
            max_kwh = np.array([high_kw[1:] @ hours[1:]])
            if room_kwh < high_kw[0] * hours[0] + step_kwh[0] <= max_kwh[0]:
                model.off_or_between((power * hours)[1:].total(), step_kwh, max_kwh)

        def spare_kwh(direction: Direction) -> Expr:
            still_planned = (power * hours)[::-1]
            later_kwh = (model.running_sum(still_planned) - still_planned)[::-1]
            if direction is Direction.DOWN:  # what is charged now need not be charged later
                return later_kwh.gathered(slots, len(outlook))
            later_max_kwh: Array = np.cumsum((high_kw * hours)[::-1])[::-1] - high_kw * hours
            # A car that stays beyond the horizon may also make up for calls after it.
            afterwards_kwh = max(-due_kwh, 0.0) if share[-1] == 1 else 0.0
            return (-later_kwh + later_max_kwh + afterwards_kwh).gathered(slots, len(outlook))

        return Block(power.gathered(slots, len(outlook)), None, spare_kwh)

    def shortfalls(self, state: ChargerState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        demands = self.demands(state, outlook)
        present = np.maximum(sum(share for share, _ in demands), 1e-9)
        missing_kwh = (due_kwh - track.power_kw * share / present @ outlook.hours for share, due_kwh in demands)
        return [Shortfall(self.id, "departure", float(m) * self.spec.charge_efficiency, "kWh") for m in missing_kwh]

    def planned_levels(self, state: ChargerState, track: Trajectory, outlook: Outlook) -> dict[str, Array]:
        """The car's SOC at the end of each slot of the session for which it was reported."""
        soc, capacity_kwh = self.schedule.soc(state), self.spec.capacity_kwh
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        session = state.session or next(iter(self.schedule.coming(state, start_s, end_s)), None)
        if soc is None or capacity_kwh is None or session is None:
            return {}
        gained = np.cumsum(track.power_kw * outlook.hours) * self.spec.charge_efficiency / capacity_kwh
        return {"soc": np.where(_share(session, outlook) > 0, np.minimum(soc + gained, 1.0), np.nan)}

    def observe(
        self, reading: Reading, span: Span, before: ChargerState | None, asked_kw: float | None
    ) -> ChargerState | None:
        now_s, power_kw = span.start_s, reading.power_kw
        before = before or ChargerState(now_s)
        if reading.plugged is False:
            state = self.schedule.left(before)
        elif reading.plugged is None or power_kw is None:
            return None
        else:
            state = self._plugged(before, now_s, power_kw, reading.import_kwh, asked_kw)
            if reading.soc is not None and 0 <= reading.soc <= 1:
                state = self.schedule.with_soc(state, reading.soc)
        if state.car.one_off and state.car.one_off.session.leave_s <= now_s:
            state = state._replace(car=replace(state.car, one_off=None))
        if ending := self._ending(before, state, now_s):
            state = state._replace(car=reliability.with_ending(state.car, ending))
        return state._replace(at_s=now_s, power_kw=power_kw or 0.0)

    def _ending(self, before: ChargerState, after: ChargerState, now_s: float) -> Ending | None:
        if before.session is None:
            return None
        if after.session is None:
            is_early = now_s < before.session.leave_s - reliability.EARLY_S
            return Ending(now_s, "left" if is_early else "done", before.charged_kwh)
        if after.is_asleep and not before.is_asleep and not after.car.has_stayed_on:
            return Ending(now_s, "full", after.charged_kwh)
        return None

    def _plugged(
        self, before: ChargerState, now_s: float, power_kw: float, counter_kwh: float | None, asked_kw: float | None
    ) -> ChargerState:
        if before.session and now_s >= before.session.leave_s and now_s - before.at_s > HOUR_S:
            before = self.schedule.left(before)  # we lost sight of it, so this may be another car
        if before.session is None or self._has_next_begun(before.session, before.car, now_s):
            state = self.schedule.arrived(before, now_s)
            return state._replace(car=replace(state.car, counter_kwh=counter_kwh))
        passed_s = max(now_s - before.at_s, 0.0)
        charged_kwh = max(min(power_kw, before.power_kw), 0.0) * passed_s / HOUR_S
        if counter_kwh is not None and before.car.counter_kwh is not None:
            counted_kwh = counter_kwh - before.car.counter_kwh
            if 0 <= counted_kwh <= 2 * self.max_kw * passed_s / HOUR_S + 0.2:  # else the counter was reset
                charged_kwh = counted_kwh
        ignored_s = 0.0
        if power_kw < _IDLE_KW and (asked_kw or before.car.refuses_current):
            ignored_s = before.car.ignored_s + passed_s
        car = replace(before.car, counter_kwh=counter_kwh, ignored_s=ignored_s)
        return before._replace(charged_kwh=before.charged_kwh + charged_kwh, car=car)

    def _has_next_begun(self, session: ChargingSession, car: Car, now_s: float) -> bool:
        """A car that is still here after its departure keeps its session until the next visit begins."""
        visit = self.schedule.visit(car, now_s) if now_s >= session.leave_s else None
        return visit is not None and visit.arrive_s >= session.leave_s

    def calls_for_a_plan(self, before: ChargerState, after: ChargerState) -> bool:
        if before.session is None and after.session is None:  # a car that was planned for has not come
            return bool(self.schedule.coming(before, before.at_s, after.at_s + 1e-3))
        if before.session is None or after.session is None:
            return True
        return (
            (before.session.arrive_s, before.session.leave_s) != (after.session.arrive_s, after.session.leave_s)
            or abs(before.session.energy_kwh - after.session.energy_kwh) > _REPLAN_KWH
            or before.car.refuses_current != after.car.refuses_current
        )

    def envelope(self, state: ChargerState, span: Span, planned_kw: float) -> Envelope:
        safe = 0.0, self.max_kw
        if state.session is None:
            return Envelope((0.0, 0.0), (0.0, 0.0))
        left_kwh = state.remaining_kwh
        if left_kwh <= 0:
            # Finish the slot as planned, but never count on a car that may be full.
            may_finish = planned_kw > 0 and left_kwh > -self._min_slot_kwh
            return Envelope(safe, (0.0, self.min_kw if may_finish else 0.0), self.min_kw)
        if state.car.refuses_current:  # current stays on offer, so that the car can wake
            return Envelope(safe, (self.min_kw, self.min_kw), self.min_kw)
        due_kw = self._due_kw(left_kwh, state.session.leave_s - _DEPARTURE_MARGIN_S, span)
        min_kw = clamp(due_kw, self.min_kw, self.max_kw) if due_kw > 0 else 0.0
        max_kw = clamp(left_kwh / span.hours, self.min_kw, self.max_kw)
        unplanned_kw = self.min_kw if left_kwh <= _REMAINDER_KWH else 0.0
        return Envelope(safe, (min_kw, max_kw), self.min_kw, unplanned_kw)

    def _due_kw(self, left_kwh: float, ready_s: float, span: Span) -> float:
        """The least power that still has the car ready in time.

        In its last quarter-hour that is an even power, because a burst at the very end would spoil an order.
        """
        hours_left = max((ready_s - span.start_s) / HOUR_S, span.hours)
        if slot_of(span.start_s) >= slot_of(ready_s):
            return left_kwh / hours_left
        return (left_kwh - self.max_kw * (hours_left - span.hours)) / span.hours

    def command(self, power_kw: float, state: ChargerState, span: Span) -> Command:
        is_being_woken = state.is_asleep and any(
            0 <= state.car.ignored_s - at_s < _WAKE_PAUSE_S for at_s in _WAKE_UPS_S
        )
        current_a = math.floor(power_kw / self.resolution_kw + 1e-6) * self._step_a
        return Command(current_a=round(max(current_a, self._min_a), 6) if power_kw > 0 and not is_being_woken else 0.0)

    def must_follow(self, state: ChargerState, asked_kw: float) -> bool:
        return state.power_kw > asked_kw  # too little is the car's doing

    def can_move(self, state: ChargerState) -> bool:
        return state.session is not None and state.car.ignored_s < _AWAKE_WITHIN_S

    def _set_current_step(self, step_a: float) -> None:
        self._step_a = step_a
        self.resolution_kw = step_a * self.spec.kw_per_a
        self._min_a = min(math.ceil(self.spec.min_a / step_a - 1e-6) * step_a, self.spec.max_a)
        self.min_kw = self._min_a * self.spec.kw_per_a
        self.start_kw = self.min_kw
        self._min_slot_kwh = self.min_kw * SLOT_S / HOUR_S

    def is_sure(self, state: ChargerState, until_s: float) -> bool:
        if not state.session or state.is_asleep or state.car.has_stayed_on or not self.schedule.is_announced(state):
            return False
        leaves_soon = until_s > state.session.leave_s - reliability.EARLY_S
        return not leaves_soon and not reliability.has_left_near(state.car, state.at_s, until_s)

    def at_worst(self, state: ChargerState, direction: Direction, until_s: float) -> ChargerState:
        if direction is Direction.UP:
            return state._replace(charged_kwh=state.charged_kwh - _BEHIND_KWH) if state.remaining_kwh > 0 else state
        if state.session is None or not self.is_sure(state, until_s):
            # A session that is owed nothing, and that keeps any other car away.
            return state._replace(session=ChargingSession(state.at_s, math.inf, -math.inf), car=Car())
        sure_kwh = reliability.sure_kwh(state.car, state.session.energy_kwh, state.at_s)
        return state._replace(session=replace(state.session, energy_kwh=sure_kwh))

    def busy_until_s(self, state: ChargerState, at_s: float) -> float:
        session = self.schedule.visit(state.car, at_s - 1)
        return max(session.leave_s, at_s) if session else at_s

    def steady_kw(self, state: ChargerState, outlook: Outlook) -> Array:
        """One power for as long as a car is plugged in: the one that fills it."""
        power_kw = np.zeros(len(outlook))
        for share, due_kwh in self.demands(state, outlook):
            if due_kwh > 0 and share.any():
                power_kw += share * min(due_kwh / float(share @ outlook.hours), self.max_kw)
        return power_kw

    def rule_kw(self, state: ChargerState, span: Span) -> float:
        return self.max_kw if state.remaining_kwh > 0 else 0.0

    def events_s(self, state: ChargerState, start_s: float, end_s: float) -> list[float]:
        sessions = self.schedule.visits(state.car, start_s, end_s)
        if state.session:
            sessions = [*sessions, state.session]
        return [at_s for s in sessions for at_s in (s.arrive_s, s.leave_s - _DEPARTURE_MARGIN_S, s.leave_s)]

    def expect(self, state: ChargerState, span: Span) -> ChargerState:
        if state.car.refuses_current or (state.session and state.session.leave_s <= span.start_s):
            state = self.schedule.left(state)
        if state.session is None:
            for visit in self.schedule.coming(state, state.at_s, span.start_s + 1.0):
                if visit.leave_s > span.start_s:
                    return state._replace(session=visit)
        return state

    def advance(self, state: ChargerState, power_kw: float, span: Span) -> ChargerState:
        return state._replace(power_kw=power_kw, charged_kwh=state.charged_kwh + power_kw * span.hours)

    def mean_kw(self, state: ChargerState, span: Span, asked_kw: float) -> float:
        return min(asked_kw, max(state.remaining_kwh, 0.0) / span.hours) if state.session else asked_kw

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        return explain_charger(context, context.plan.tracks[self.id].power_kw, bounds.high_kw)

    def report(self, state: ChargerState) -> DeviceReport:
        is_plugged = state.session is not None
        charged_kwh = state.charged_kwh if is_plugged else None
        return DeviceReport(soc=self.schedule.soc(state), plugged=is_plugged, charged_kwh=charged_kwh)

    def problem(self, state: ChargerState) -> str | None:
        never_began = state.is_asleep and state.charged_kwh < _NOTHING_KWH
        return "the car takes no current; it is left out of offers" if never_began else None

    def notice(self, state: ChargerState) -> str | None:
        has_stopped = state.is_asleep and state.charged_kwh >= _NOTHING_KWH
        return "the car has stopped, and may be full" if has_stopped else None


def _share(session: ChargingSession, outlook: Outlook) -> Array:
    """How much of each slot lies within the session."""
    edges_s = outlook.edges_s
    within_s = np.minimum(np.maximum(edges_s, session.arrive_s), session.leave_s)
    share: Array = (within_s[1:] - within_s[:-1]) / (edges_s[1:] - edges_s[:-1])
    return share
