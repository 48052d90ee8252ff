"""Follows a charger's readings: who comes and goes, what has been charged, and what that says of later visits."""

from dataclasses import replace

from controller.assets.ev import reliability
from controller.assets.ev.power import PowerModel
from controller.assets.ev.rate import IDLE_KW, Rate
from controller.assets.ev.schedule import SessionSchedule
from controller.assets.ev.state import MAX_PAST_SESSIONS, Car, ChargerState, Ending
from controller.domain.clock import HOUR_S
from controller.site.charger import ChargerSpec, ChargingSession
from drivers.signals import Reading

_OUT_OF_SIGHT_S = HOUR_S
_SHORTEST_VISIT_S = 300.0  # a plug that comes out sooner was only being tried
_TELLING_KWH = 2.0  # a car that takes less may have been tapering all along
_REMEMBERED_RATES = 5


class ChargerObserver:
    """Turns a reading and the state before it into the next state."""

    def __init__(self, spec: ChargerSpec, schedule: SessionSchedule, power: PowerModel) -> None:
        self._spec, self._schedule, self._power = spec, schedule, power

    def observe(
        self, before: ChargerState, reading: Reading, now_s: float, asked_kw: float | None, offered_a: float
    ) -> ChargerState | None:
        """`offered_a` is the current that was commanded for `asked_kw`. None if the reading lacks what is needed."""
        if reading.plugged is False:
            state = self._unplugged(before, now_s)
        elif reading.plugged is None or reading.power_kw is None:
            return None
        else:
            state = self._plugged(before, reading, now_s, asked_kw)
            state = state._replace(car=self._power.observe(state.car, reading.power_kw, now_s, asked_kw, offered_a))
            if reading.soc is not None and 0 <= reading.soc <= 1:
                state = self._schedule.with_soc(state, reading.soc)
        if state.car.one_off and state.car.one_off.session.leave_s <= now_s:
            state = state._replace(car=replace(state.car, one_off=None))
        if ending := _ending(before, state, now_s):
            state = state._replace(car=reliability.with_ending(state.car, ending))
        return state._replace(at_s=now_s, power_kw=reading.power_kw or 0.0)

    def _unplugged(self, before: ChargerState, now_s: float) -> ChargerState:
        """Remembers the car's rate, and the visit itself if its end was seen."""
        if before.session is None:
            return before
        car, stay_s = before.car, now_s - before.session.arrive_s
        if car.estimate.rate is not None and before.charged_kwh >= _TELLING_KWH:
            rate = Rate(car.estimate.rate.phases, car.estimate.top_limit_a)
            car = replace(car, past_rates=(*car.past_rates, rate)[-_REMEMBERED_RATES:])
        if self._schedule.habits and stay_s >= _SHORTEST_VISIT_S and now_s - before.at_s <= _OUT_OF_SIGHT_S:
            session = round(before.session.arrive_s), round(stay_s), round(before.charged_kwh, 1)
            car = replace(car, past_sessions=(*car.past_sessions, session)[-MAX_PAST_SESSIONS:])
        return self._schedule.left(before._replace(car=car))

    def _plugged(self, before: ChargerState, reading: Reading, now_s: float, asked_kw: float | None) -> ChargerState:
        power_kw, counter_kwh = reading.power_kw or 0.0, reading.import_kwh
        if before.session and now_s >= before.session.leave_s and now_s - before.at_s > _OUT_OF_SIGHT_S:
            before = self._unplugged(before, now_s)  # we lost sight of it, so this may be another car
        if before.session is None or self._has_next_begun(before.session, before.car, now_s):
            state = self._schedule.arrived(before, now_s)
            return state._replace(car=replace(state.car, counter_kwh=counter_kwh))
        passed_s = max(now_s - before.at_s, 0.0)
        charged_kwh = max(min(power_kw, before.power_kw), 0.0) * passed_s / HOUR_S
        if counter_kwh is not None and before.car.counter_kwh is not None:
            counted_kwh = counter_kwh - before.car.counter_kwh
            if 0 <= counted_kwh <= 2 * self._spec.rated_kw * passed_s / HOUR_S + 0.2:  # else the counter was reset
                charged_kwh = counted_kwh
        is_offered = bool(asked_kw) and not self._power.is_pausing(before.car, asked_kw or 0.0, before.at_s)
        ignored_s = 0.0
        if power_kw < IDLE_KW and (is_offered or before.car.refuses_current):
            ignored_s = before.car.ignored_s + passed_s
        car = replace(before.car, counter_kwh=counter_kwh, ignored_s=ignored_s)
        return before._replace(charged_kwh=before.charged_kwh + charged_kwh, car=car)

    def _has_next_begun(self, session: ChargingSession, car: Car, now_s: float) -> bool:
        """A car that is still here after its departure keeps its session until the next visit begins."""
        visit = self._schedule.visit(car, now_s) if now_s >= session.leave_s else None
        return visit is not None and visit.arrive_s >= session.leave_s


def _ending(before: ChargerState, after: ChargerState, now_s: float) -> Ending | None:
    if before.session is None:
        return None
    if after.session is None:
        is_early = now_s < before.session.leave_s - reliability.EARLY_S
        return Ending(now_s, "left" if is_early else "done", before.charged_kwh)
    if after.is_asleep and not before.is_asleep and not after.car.has_stayed_on:
        return Ending(now_s, "full", after.charged_kwh)
    return None
