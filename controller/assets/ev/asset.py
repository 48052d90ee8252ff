"""An EV charger. It is off or between its least and greatest current, and owes each car its energy."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.base import Asset
from controller.assets.ev import reliability
from controller.assets.ev.demands import demands_of, is_top_up_planned, is_topping_up
from controller.assets.ev.habits import Habits
from controller.assets.ev.limits import DEPARTURE_MARGIN_S, envelope_of, with_test_time
from controller.assets.ev.observer import ChargerObserver
from controller.assets.ev.planning import Demand, formulate_demands, share_of
from controller.assets.ev.power import PowerModel
from controller.assets.ev.rate import IDLE_KW, is_full
from controller.assets.ev.reasons import explain_charger
from controller.assets.ev.schedule import SessionSchedule
from controller.assets.ev.state import Car, ChargerState
from controller.assets.ev.words import describe_habits, describe_rate
from controller.assets.explanation import PlanContext
from controller.assets.operation import Block, Bounds, DeviceReport, Envelope, Span, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.charger import ChargerSpec, ChargingSession, Timetable, sessions_between
from drivers.signals import Command, Reading
from drivers.traits import DeviceTraits

_AWAKE_WITHIN_S = 30.0  # a car that is awake takes current sooner
_WAKE_UPS_S = (150.0, 600.0, 1800.0)
"""Many a sleeping car wakes when the current is withdrawn and offered again. That is tried after these times."""
_WAKE_PAUSE_S = 30.0
_BEHIND_KWH = 0.25  # how far a car may fall behind its plan, which it makes up just before it leaves
_NOTHING_KWH = 0.1
_GUESS_HOLDS_S = 300.0  # a longer order must also hold if a car with a guessed need is full or gone
_REPLAN_KWH = 1.5  # an SOC that comes in whole percent moves the energy owed by less
_REPLAN_SHARE = 0.05  # of the car's greatest power


class Charger(Asset[ChargerState]):
    """An EV charger, which must give each car its energy by its departure."""

    state_type = ChargerState
    need_name = "departure"
    merit: ClassVar = {Direction.UP: 3, Direction.DOWN: 3}
    reaction_s = 5.0
    dwell_s = 60.0
    comes_and_goes = True

    def __init__(self, id: str, spec: ChargerSpec, zone: ZoneInfo) -> None:
        super().__init__(id)
        self.spec = spec
        timetable = partial(sessions_between, spec.visits, zone)
        self.schedule = SessionSchedule(spec, timetable, None if spec.visits else Habits(spec, zone))
        self._knows_the_future = False
        self._set_power(PowerModel(spec))

    def fit(self, traits: DeviceTraits) -> None:
        super().fit(traits)
        self._set_power(PowerModel(self.spec, traits.current_step_a, can_switch=traits.switches_phases))

    def learn_from(self, history: Sequence[ChargingSession]) -> None:
        """Past sessions to start from. Each counts only once it is over, and none where there is a timetable."""
        if habits := self.schedule.habits:
            self.schedule.habits = Habits(self.spec, habits.zone, history)

    def foresee(self, timetable: Timetable) -> None:
        """For a replay's bounds: these are the visits that will really happen, so promises may count on them."""
        self.schedule = SessionSchedule(self.spec, timetable)
        self._knows_the_future = True

    def _set_power(self, power: PowerModel) -> None:
        self.power = power
        self.resolution_kw = power.step_a * self.spec.kw_per_a
        self.start_kw = power.min_a * self.spec.kw_per_a

    # State

    def initial(self, at_s: float) -> ChargerState:
        initial = self.spec.initial
        session = self.schedule.visit(Car(), at_s)
        state = ChargerState(at_s, charged_kwh=initial.charged_kwh if session else 0.0, session=session)
        return state if initial.soc is None else self.schedule.with_soc(state, initial.soc)

    def stored_kwh(self, state: ChargerState) -> float:
        return state.charged_kwh

    def history(self, state: ChargerState) -> object:
        return state.session, state.car.one_off, state.car.endings, state.car.switch.switched_s

    def observe(
        self, reading: Reading, span: Span, before: ChargerState | None, asked_kw: float | None
    ) -> ChargerState | None:
        before = before or ChargerState(span.start_s)
        offered_a = self.command(asked_kw or 0.0, before, span._replace(start_s=before.at_s)).current_a or 0.0
        observer = ChargerObserver(self.spec, self.schedule, self.power)
        state = observer.observe(before, reading, span.start_s, asked_kw, offered_a)
        if state is None or not is_full(offered_a, self.spec):
            return state
        return with_test_time(self.spec, self.power, state, state.at_s - before.at_s)

    def phase_shares_in(self, state: ChargerState) -> tuple[float, ...]:
        return self.power.phase_shares(self.power.phases_in_use(state.car))

    # Planning

    def demands(self, state: ChargerState, outlook: Outlook) -> list[Demand]:
        return demands_of(self.spec, self.schedule, self.power.full(state.car), state, outlook)

    def planned_phase_shares(self, state: ChargerState) -> tuple[float, ...]:
        """With the charger on all of its phases. `formulate` keeps its power on one phase within the fuse."""
        return self.power.phase_shares(self.power.full(state.car).phases)

    def bounds(self, state: ChargerState, outlook: Outlook) -> Bounds:
        demands, zeros = self.demands(state, outlook), np.zeros(len(outlook))
        present = sum((demand.share for demand in demands), zeros)
        full, one = self.power.full(state.car), self.power.one_phase(state.car)
        min_kw, max_kw = zeros + (one or full).min_kw, zeros + full.max_kw
        if one and self.power.is_switch_locked(state, float(outlook.edges_s[:2].mean())):
            _, min_kw[0], max_kw[0] = self.power.in_position(state.car, state.car.switch.phases)
        is_firm = zeros == 0 if self._knows_the_future else zeros != 0
        if demands and demands[0].is_present and not demands[0].is_optional and self._can_hold_capacity(state):
            is_firm |= demands[0].share > 0
        is_expected = sum((demand.share for demand in demands if not demand.is_present), zeros) > 0
        return Bounds(zeros, max_kw * present, min_kw * present, is_firm, is_expected & ~is_firm)

    def _can_hold_capacity(self, state: ChargerState) -> bool:
        """A call cannot wait for a switch of phases, and the MIP does not know which side of one a slot is on."""
        is_known = self.schedule.is_announced(state) and self.power.is_rate_certain(state.car)
        return is_known and self.power.one_phase(state.car) is None

    def formulate(self, model: Model, state: ChargerState, bounds: Bounds, around: Surroundings) -> Block:
        outlook, full, one = around.outlook, self.power.full(state.car), self.power.one_phase(state.car)
        demands = self.demands(state, outlook)
        sessions = formulate_demands(model, demands, full, around, is_charging=state.power_kw > IDLE_KW)
        power = Expr.sum([Expr.of(np.zeros(len(outlook))), *(block.power for block in sessions)])
        assert bounds.min_on_kw is not None
        gap = None
        if one:
            present = sum((demand.share for demand in demands), np.zeros(len(outlook)))
            gap = np.clip(around.phase_room_kw, 0.0, one.max_kw) * present, full.min_kw * present
            model.require(power[:1] <= bounds.high_kw[:1])
        model.off_or_between(power, bounds.min_on_kw, bounds.high_kw, gap=gap)

        def spare_kwh(direction: Direction) -> Expr:
            # Once a car has gone, calls that it served no longer weigh on the charger.
            absent = Expr.of(np.where(bounds.high_kw > 0, 0.0, self.spec.rated_kw * outlook.hours.sum()))
            return Expr.sum([absent, *(block.spare_kwh(direction) for block in sessions if block.spare_kwh)])

        return Block(power, None, spare_kwh)

    def shortfalls(self, state: ChargerState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        """Nothing is owed to a top-up, or to a car that only its habits foretell."""
        demands = self.demands(state, outlook)
        present = np.maximum(sum(demand.share for demand in demands), 1e-9)
        owed = (d for d in demands if not d.is_optional and (d.is_present or d.chance_gone is None))
        missing_kwh = (d.due_kwh - track.power_kw * d.share / present @ outlook.hours for d in owed)
        return [Shortfall(self.id, "departure", float(m) * self.spec.charge_efficiency, "kWh") for m in missing_kwh]

    def planned_levels(self, state: ChargerState, track: Trajectory, outlook: Outlook) -> dict[str, Array]:
        """The car's SOC at the end of each slot of the session for which it was reported."""
        soc, capacity_kwh = self.schedule.soc(state), self.spec.capacity_kwh
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        session = state.session or next(iter(self.schedule.coming(state, start_s, end_s)), None)
        if soc is None or capacity_kwh is None or session is None:
            return {}
        gained = np.cumsum(track.power_kw * outlook.hours) * self.spec.charge_efficiency / capacity_kwh
        return {"soc": np.where(share_of(session, outlook) > 0, np.minimum(soc + gained, 1.0), np.nan)}

    def calls_for_a_plan(self, before: ChargerState, after: ChargerState) -> bool:
        if before.session is None and after.session is None:  # a car that was planned for has not come
            return bool(self.schedule.coming(before, before.at_s, after.at_s + 1e-3))
        if before.session is None or after.session is None:
            return True
        was, now = self.power.full(before.car), self.power.full(after.car)
        return (
            (before.session.arrive_s, before.session.leave_s) != (after.session.arrive_s, after.session.leave_s)
            or abs(before.session.energy_kwh - after.session.energy_kwh) > _REPLAN_KWH
            or before.car.refuses_current != after.car.refuses_current
            or before.car.switch.has_failed != after.car.switch.has_failed
            or was.phases != now.phases
            or abs(was.max_kw - now.max_kw) > _REPLAN_SHARE * now.max_kw
            or is_top_up_planned(self.spec, was, before) != is_top_up_planned(self.spec, now, after)
            or (is_top_up_planned(self.spec, now, after) and _has_taken_another_slot(before, after, now.max_kw))
        )

    # Control

    def envelope(self, state: ChargerState, span: Span, planned_kw: float) -> Envelope:
        return envelope_of(self.spec, self.power, state, span, planned_kw)

    def command(self, power_kw: float, state: ChargerState, span: Span) -> Command:
        is_being_woken = state.is_asleep and any(
            0 <= state.car.ignored_s - at_s < _WAKE_PAUSE_S for at_s in _WAKE_UPS_S
        )
        return self.power.command(state.car, 0.0 if is_being_woken else power_kw, span.start_s)

    def rule_kw(self, state: ChargerState, span: Span) -> float:
        is_taking = state.remaining_kwh > 0 or is_topping_up(self.spec, state)
        return self.power.full(state.car).max_kw if is_taking else 0.0

    def must_follow(self, state: ChargerState, asked_kw: float) -> bool:
        return state.power_kw > asked_kw  # too little is the car's doing

    def can_move(self, state: ChargerState) -> bool:
        return state.session is not None and state.car.ignored_s < _AWAKE_WITHIN_S

    # Bidding

    def is_sure(self, state: ChargerState, until_s: float) -> bool:
        if not state.session or state.is_asleep or state.car.has_stayed_on or not self.schedule.is_announced(state):
            return False
        is_switching = self.power.can_switch and (state.car.switch.phases != 3 or state.car.switch.is_held(state.at_s))
        if is_switching or not self.power.is_rate_certain(state.car):
            return False
        leaves_soon = until_s > state.session.leave_s - reliability.EARLY_S
        return not leaves_soon and not reliability.has_left_near(state.car, state.at_s, until_s)

    def at_worst(self, state: ChargerState, direction: Direction, until_s: float) -> ChargerState:
        if direction is Direction.UP:
            return state._replace(charged_kwh=state.charged_kwh - _BEHIND_KWH) if state.remaining_kwh > 0 else state
        if state.session is None or not self.is_sure(state, until_s):
            return _deserted(state)
        sure_kwh = reliability.sure_kwh(state.car, state.session.energy_kwh, state.at_s)
        return state._replace(session=replace(state.session, energy_kwh=sure_kwh))

    def without_arrivals(self, state: ChargerState, until_s: float) -> ChargerState | None:
        if self._knows_the_future:
            return None
        if state.session and state.session.is_estimated and until_s > state.at_s + _GUESS_HOLDS_S:
            return _deserted(state)
        if not self.schedule.coming(state, state.at_s, until_s):
            return None
        if state.session is None:
            return _deserted(state)
        return state._replace(car=replace(state.car, is_the_last=True))

    def busy_until_s(self, state: ChargerState, at_s: float) -> float:
        session = self.schedule.visit(state.car, at_s - 1)
        return max(session.leave_s, at_s) if session else at_s

    def steady_kw(self, state: ChargerState, outlook: Outlook) -> Array:
        """One power for as long as a car is plugged in: the one that fills it."""
        power_kw = np.zeros(len(outlook))
        for share, due_kwh, _, is_optional, _ in self.demands(state, outlook):
            if due_kwh > 0 and not is_optional:
                power_kw += share * min(due_kwh / float(share @ outlook.hours), self.power.full(state.car).max_kw)
        return power_kw

    # Looking ahead without the solver

    def events_s(self, state: ChargerState, start_s: float, end_s: float) -> list[float]:
        sessions = self.schedule.visits(state.car, start_s, end_s)
        if state.session:
            sessions = [*sessions, state.session]
        return [at_s for s in sessions for at_s in (s.arrive_s, s.leave_s - DEPARTURE_MARGIN_S, s.leave_s)]

    def expect(self, state: ChargerState, span: Span) -> ChargerState:
        if state.car.refuses_current or (state.session and state.session.leave_s <= span.start_s):
            state = _deserted(state) if state.car.is_the_last else self.schedule.left(state)
        if not state.car.is_counted_out:
            state = state._replace(car=replace(state.car, is_counted_out=True))
        if state.session is None:
            for visit in self.schedule.coming(state, state.at_s, span.start_s + 1.0):
                if visit.leave_s > span.start_s:
                    return state._replace(session=visit)
        return state

    def advance(self, state: ChargerState, power_kw: float, span: Span) -> ChargerState:
        return state._replace(power_kw=power_kw, charged_kwh=state.charged_kwh + power_kw * span.hours)

    def mean_kw(self, state: ChargerState, span: Span, asked_kw: float) -> float:
        return min(asked_kw, max(state.remaining_kwh, 0.0) / span.hours) if state.session else asked_kw

    # Reporting

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        return explain_charger(context, context.plan.tracks[self.id].power_kw, bounds.high_kw)

    def report(self, state: ChargerState) -> DeviceReport:
        is_plugged = state.session is not None
        charged_kwh = state.charged_kwh if is_plugged else None
        return DeviceReport(self.schedule.soc(state), None, is_plugged, charged_kwh, learned=self._learned(state))

    def _learned(self, state: ChargerState) -> str | None:
        car, parts = state.car, []
        if car.estimate.rate or car.past_rates:
            who = "this car takes" if car.estimate.rate else "the last car took"
            parts.append(f"{who} {describe_rate(self.power.rate(car))}")
        if self.schedule.habits:
            parts.append(describe_habits(self.schedule.habits, car.past_sessions, state.at_s))
        return "; ".join(parts) or None

    def problem(self, state: ChargerState) -> str | None:
        if state.car.switch.has_failed:
            return (
                "the charger was set to one phase and stayed on more; allow switching on it, or remove phase_switching"
            )
        never_began = state.is_asleep and state.charged_kwh < _NOTHING_KWH
        return "the car takes no current; it is left out of offers" if never_began else None

    def notice(self, state: ChargerState) -> str | None:
        if state.is_asleep:
            return "the car has stopped, and may be full" if state.charged_kwh >= _NOTHING_KWH else None
        full = self.power.full(state.car)
        if state.session is None or state.session.is_estimated or full.max_kw >= self.spec.rated_kw - 1e-6:
            return None
        hours = (state.session.leave_s - state.at_s) / HOUR_S
        if hours <= 0 or state.remaining_kwh <= full.max_kw * hours + _BEHIND_KWH:
            return None
        rate = describe_rate(self.power.rate(state.car))
        return f"the car takes {rate}, which is too little for it to have its energy when it leaves"


def _has_taken_another_slot(before: ChargerState, after: ChargerState, max_kw: float) -> bool:
    """A plan holds only the next half-hour of a top-up."""
    slot_kwh = max_kw * SLOT_S / HOUR_S
    return before.remaining_kwh // slot_kwh != after.remaining_kwh // slot_kwh


def _deserted(state: ChargerState) -> ChargerState:
    """With a session that is owed nothing, and that keeps any other car away."""
    return state._replace(session=ChargingSession(state.at_s, math.inf, -math.inf), car=Car())
