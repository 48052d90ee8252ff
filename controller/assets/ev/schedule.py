"""Which cars a charger expects and what each is owed: its visits or its habits, a one-off, and the car's SOC.

Energy is as the charger counts it, before the car's losses.
"""

from dataclasses import replace

from controller.assets.ev.habits import Habits
from controller.assets.ev.state import Car, ChargeRequest, ChargerState, OneOff
from controller.assets.ev.switching import PhaseSwitch
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.site.charger import ChargerSpec, ChargingSession, Timetable

_EARLY_S = 3 * HOUR_S  # a car that comes this long before a visit is taken to be that visit
_CACHED_AHEAD_S = 2 * DAY_S
_GUESSED_FROM_S = HOUR_S + SLOT_S
"""A car that only its habits foretell is never planned sooner than this, and so stays out of a frozen baseline."""
_LATE_S = 3 * HOUR_S  # after its usual time, it is no longer expected
_SAME_VISIT_S = 6 * HOUR_S


class SessionSchedule:
    """Works out a charger's present and coming sessions. Its methods return a new state, and change none."""

    def __init__(self, spec: ChargerSpec, timetable: Timetable, habits: Habits | None = None) -> None:
        self._spec, self._timetable, self.habits = spec, timetable, habits
        self._cache: tuple[float, float, list[ChargingSession]] = (0.0, 0.0, [])

    # What is expected

    def visits(self, car: Car, start_s: float, end_s: float) -> list[ChargingSession]:
        """The sessions that overlap a span, in order. A one-off replaces those that it overlaps."""
        sessions = self._recurring(start_s, end_s)
        if car.one_off is None:
            return sessions
        once = car.one_off.session
        sessions = [session for session in sessions if not _overlaps(session, once.arrive_s, once.leave_s)]
        if _overlaps(once, start_s, end_s):
            sessions = sorted([*sessions, once], key=lambda session: session.arrive_s)
        return sessions

    def visit(self, car: Car, at_s: float, within_s: float = 1.0) -> ChargingSession | None:
        """The first session that overlaps the time from `at_s` until `within_s` later."""
        return next(iter(self.visits(car, at_s, at_s + within_s)), None)

    def is_announced(self, state: ChargerState) -> bool:
        """Whether the car that is here has a departure that somebody gave."""
        if state.session is None:
            return False
        leave_s = state.session.leave_s
        return any(visit.leave_s == leave_s for visit in self.visits(state.car, leave_s - 1.0, leave_s))

    def coming(self, state: ChargerState, start_s: float, end_s: float) -> list[ChargingSession]:
        """The visits that are yet to begin. An SOC that was reported on the road holds for the first."""
        sessions = [visit for visit in self.visits(state.car, start_s, end_s) if visit.arrive_s > start_s]
        if habitual := self._habitual(state, start_s, end_s):
            sessions = sorted([*sessions, *habitual], key=lambda session: session.arrive_s)
        if state.session is not None:
            return [visit for visit in sessions if visit.arrive_s >= state.session.leave_s]
        return [self._sized(sessions[0], self.soc(state)), *sessions[1:]] if sessions else sessions

    def _habitual(self, state: ChargerState, start_s: float, end_s: float) -> list[ChargingSession]:
        """The visits that are likelier than not. A one-off replaces those that it overlaps."""
        now_s, car = state.at_s, state.car
        from_s = slot_of(max(now_s + _GUESSED_FROM_S, start_s + SLOT_S))
        if self.habits is None or end_s <= from_s or not (routine := self.habits.routine(car.past_sessions, now_s)):
            return []
        came_s = state.session.arrive_s if state.session else car.past_sessions[-1][0] if car.past_sessions else 0
        sessions: list[ChargingSession] = []
        for arrive_s in self.habits.likely_arrivals_s(routine, max(start_s - _LATE_S, came_s + _SAME_VISIT_S), end_s):
            session = self.habits.session_from(car.past_sessions, max(arrive_s, from_s), now_s)
            others = [*sessions, car.one_off.session] if car.one_off else sessions
            if not any(_overlaps(session, other.arrive_s, other.leave_s) for other in others):
                sessions.append(session)
        return sessions

    def _recurring(self, start_s: float, end_s: float) -> list[ChargingSession]:
        """Local times are slow to work out, and every plan and order asks for much the same days."""
        from_s, to_s, sessions = self._cache
        if not from_s <= start_s <= end_s <= to_s:
            from_s, to_s = start_s, max(end_s, start_s + _CACHED_AHEAD_S)
            sessions = [self._at_charger(session) for session in self._timetable(from_s, to_s)]
            self._cache = from_s, to_s, sessions
        return [session for session in sessions if _overlaps(session, start_s, end_s)]

    def _at_charger(self, session: ChargingSession) -> ChargingSession:
        """With its energy as the charger counts it."""
        return self._sized(replace(session, energy_kwh=session.energy_kwh / self._spec.charge_efficiency), None)

    # The car's SOC

    def soc(self, state: ChargerState) -> float | None:
        """The last report, plus what has been charged since."""
        car, spec = state.car, self._spec
        if car.soc is None or car.soc_at_kwh is None or spec.capacity_kwh is None:
            return None
        return min(car.soc + (state.charged_kwh - car.soc_at_kwh) * spec.charge_efficiency / spec.capacity_kwh, 1.0)

    def with_soc(self, state: ChargerState, soc: float) -> ChargerState:
        """The same figure again is an old report, which would undo what has been charged since."""
        if soc == state.car.soc and (state.car.soc_at_kwh is not None or state.session is None):
            return state
        return self._resized(state._replace(car=replace(state.car, soc=soc, soc_at_kwh=state.charged_kwh)))

    def _sized(self, session: ChargingSession, soc: float | None, charged_kwh: float = 0.0) -> ChargingSession:
        """With the energy that it takes to reach its target SOC. `charged_kwh` of that has led up to `soc`."""
        spec = self._spec
        if session.target_soc is None:
            return session
        if soc is None:
            soc, charged_kwh = spec.arrival_soc, 0.0
        missing_kwh = spec.kwh_between(soc, session.target_soc) / spec.charge_efficiency
        return replace(session, energy_kwh=charged_kwh + missing_kwh)

    def _resized(self, state: ChargerState) -> ChargerState:
        return state._replace(session=state.session and self._sized(state.session, self.soc(state), state.charged_kwh))

    # Coming and going

    def arrived(self, state: ChargerState, now_s: float) -> ChargerState:
        """A session begins. The car may have been here for the one before, and then keeps its SOC."""
        car = state.car
        soc_at_kwh = None if car.soc_at_kwh is None else car.soc_at_kwh - state.charged_kwh
        car = replace(car, counter_kwh=None, ignored_s=0.0, soc_at_kwh=soc_at_kwh, has_stayed_on=bool(state.session))
        return self._resized(ChargerState(state.at_s, session=self._session_from(car, now_s), car=car))

    def left(self, state: ChargerState) -> ChargerState:
        """What is left of a one-off waits for the car, in case it comes back before its departure."""
        if state.session is None:
            return state
        one_off = state.car.one_off
        if one_off and state.session.is_one_off and state.session.leave_s == one_off.session.leave_s:
            rest = replace(state.session, energy_kwh=max(state.remaining_kwh, 0.0))
            one_off = replace(one_off, session=rest)
        car = Car(
            soc=state.car.soc,
            one_off=one_off,
            endings=state.car.endings,
            switch=_back_on_three(state),
            past_rates=state.car.past_rates,
            past_sessions=state.car.past_sessions,
        )
        return ChargerState(state.at_s, car=car)

    def _session_from(self, car: Car, now_s: float) -> ChargingSession:
        """The session of a car that plugs in now: an expected visit, else as its habits say, else unannounced."""
        visit = self.visit(car, now_s, _EARLY_S)
        if visit is None and car.one_off and car.one_off.opens_s <= now_s < car.one_off.session.leave_s:
            visit = car.one_off.session
        if visit:
            return replace(visit, arrive_s=now_s)
        spec = self._spec
        is_told = "unannounced" in spec.model_fields_set
        if self.habits and (self.habits.count(car.past_sessions, now_s) or not is_told):
            session = self.habits.session_from(car.past_sessions, now_s, now_s)
        else:
            energy_kwh = spec.unannounced.energy_kwh / spec.charge_efficiency
            session = ChargingSession(now_s, now_s + spec.unannounced.stay_h * HOUR_S, energy_kwh)
        following = self.visit(car, now_s, session.leave_s - now_s)
        return replace(session, leave_s=following.arrive_s) if following else session

    # One-offs

    def with_request(
        self, state: ChargerState, request: ChargeRequest, soc: float | None, now_s: float
    ) -> ChargerState:
        """Enters a one-off in place of any earlier one. A repeat changes nothing, unless it brings a new SOC."""
        one_off = state.car.one_off
        if one_off is None or one_off.request != request:
            state = self._booked(self.without_request(state), request, soc, now_s)
        elif soc is None or soc == one_off.soc:
            return state
        else:
            state = state._replace(car=replace(state.car, one_off=replace(one_off, soc=soc)))
        return state if soc is None else self.with_soc(state, soc)

    def without_request(self, state: ChargerState) -> ChargerState:
        """Cancels the one-off. A car that is here gets its usual session, and keeps what it has charged."""
        if state.car.one_off is None:
            return state
        car = replace(state.car, one_off=None)
        session = state.session and self._session_from(car, state.session.arrive_s)
        return self._resized(state._replace(session=session, car=car))

    def _booked(self, state: ChargerState, request: ChargeRequest, soc: float | None, now_s: float) -> ChargerState:
        present = state.session
        if request.arrive_s is not None:
            arrive_s, opens_s = max(request.arrive_s, now_s), request.arrive_s - _EARLY_S
        elif present is not None:
            arrive_s = opens_s = now_s
        else:  # it comes as usual for the last visit before that departure
            usual = self._recurring(now_s, request.leave_s)
            arrive_s = max(usual[-1].arrive_s, now_s) if usual else now_s
            opens_s = usual[-2].leave_s if len(usual) > 1 else now_s
        once = self._at_charger(
            ChargingSession(arrive_s, request.leave_s, request.energy_kwh or 0.0, request.target_soc, is_one_off=True)
        )
        is_here = present is not None and opens_s <= now_s and (arrive_s == now_s or arrive_s < present.leave_s)
        if is_here or arrive_s == now_s:  # an arrival after the last reading would count as one that is sure to come
            once = replace(once, arrive_s=min(now_s, state.at_s))
        if present is not None and is_here:
            present = replace(once, arrive_s=present.arrive_s, energy_kwh=state.charged_kwh + once.energy_kwh)
        elif present is not None:
            present = replace(present, leave_s=min(present.leave_s, arrive_s))
        car = replace(state.car, one_off=OneOff(request, soc, once, opens_s))
        return self._resized(state._replace(session=present, car=car))


def _back_on_three(state: ChargerState) -> PhaseSwitch:
    """Once a car has left, so that the next one can show all the phases that it takes."""
    switch = state.car.switch
    return PhaseSwitch(3, switch.switched_s if switch.phases == 3 else state.at_s)


def _overlaps(session: ChargingSession, start_s: float, end_s: float) -> bool:
    return session.leave_s > start_s and session.arrive_s < end_s
