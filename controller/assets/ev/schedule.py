"""Which cars a charger expects and what each is owed: the recurring visits, a one-off, and the car's SOC.

Energy is as the charger counts it, before the car's losses.
"""

from dataclasses import replace

from controller.assets.base import State
from controller.assets.ev.state import Car, OneOff, Wish
from controller.domain.clock import DAY_S, HOUR_S
from controller.site.charger import ChargerSpec, Stay, Timetable

_EARLY_S = 3 * HOUR_S  # a car that comes this long before a visit is taken to be that visit
_KEPT_AHEAD_S = 2 * DAY_S


class Diary:
    def __init__(self, spec: ChargerSpec, timetable: Timetable) -> None:
        self._spec, self._timetable = spec, timetable
        self._kept: tuple[float, float, list[Stay]] = (0.0, 0.0, [])

    # What is expected

    def visits(self, car: Car, start_s: float, end_s: float) -> list[Stay]:
        """The stays that overlap a span, in order. A one-off replaces those that it overlaps."""
        stays = self._recurring(start_s, end_s)
        if car.one_off is None:
            return stays
        once = car.one_off.stay
        stays = [stay for stay in stays if not _overlaps(stay, once.arrive_s, once.leave_s)]
        if _overlaps(once, start_s, end_s):
            stays = sorted([*stays, once], key=lambda stay: stay.arrive_s)
        return stays

    def visit(self, car: Car, at_s: float, within_s: float = 1.0) -> Stay | None:
        return next(iter(self.visits(car, at_s, at_s + within_s)), None)

    def is_announced(self, state: State) -> bool:
        """Whether the car that is here has a departure that somebody gave."""
        stay = state.stay
        return stay is not None and any(
            visit.leave_s == stay.leave_s for visit in self.visits(state.car, stay.leave_s - 1.0, stay.leave_s)
        )

    def coming(self, state: State, start_s: float, end_s: float) -> list[Stay]:
        """The visits that are yet to begin. An SOC that was reported on the road holds for the first."""
        if state.stay is not None:
            stays = self.visits(state.car, start_s, end_s)
            return [stay for stay in stays if stay.arrive_s > start_s and stay.arrive_s >= state.stay.leave_s]
        stays = [stay for stay in self.visits(state.car, start_s, end_s) if stay.arrive_s > start_s]
        return [self._sized(stays[0], self.soc(state)), *stays[1:]] if stays else stays

    def _recurring(self, start_s: float, end_s: float) -> list[Stay]:
        """Local times are slow to work out, and every plan and order asks for much the same days."""
        from_s, to_s, stays = self._kept
        if not from_s <= start_s <= end_s <= to_s:
            from_s, to_s = start_s - _EARLY_S, max(end_s, start_s + _KEPT_AHEAD_S)
            stays = [self._at_charger(stay) for stay in self._timetable(from_s, to_s)]
            self._kept = from_s, to_s, stays
        return [stay for stay in stays if _overlaps(stay, start_s, end_s)]

    def _at_charger(self, stay: Stay) -> Stay:
        return self._sized(replace(stay, energy_kwh=stay.energy_kwh / self._spec.charge_efficiency), None)

    # The car's SOC

    def soc(self, state: State) -> float | None:
        """The last report, plus what has been charged since."""
        car, spec = state.car, self._spec
        if car.soc is None or car.soc_at_kwh is None or spec.capacity_kwh is None:
            return None
        return min(car.soc + (state.level - car.soc_at_kwh) * spec.charge_efficiency / spec.capacity_kwh, 1.0)

    def with_soc(self, state: State, soc: float) -> State:
        """The same figure again is an old report, which would undo what has been charged since."""
        if soc == state.car.soc and (state.car.soc_at_kwh is not None or state.stay is None):
            return state
        return self._resized(state._replace(car=replace(state.car, soc=soc, soc_at_kwh=state.level)))

    def _sized(self, stay: Stay, soc: float | None, charged_kwh: float = 0.0) -> Stay:
        """With the energy that its target takes, of which `charged_kwh` led up to `soc`."""
        spec = self._spec
        if stay.target_soc is None:
            return stay
        if soc is None:
            soc, charged_kwh = spec.arrival_soc, 0.0
        return replace(stay, energy_kwh=charged_kwh + spec.kwh_between(soc, stay.target_soc) / spec.charge_efficiency)

    def _resized(self, state: State) -> State:
        return state._replace(stay=state.stay and self._sized(state.stay, self.soc(state), state.level))

    # Coming and going

    def arrived(self, state: State, now_s: float) -> State:
        """A stay begins. The car may have been here for the one before, and then keeps its SOC."""
        car = state.car
        soc_at_kwh = None if car.soc_at_kwh is None else car.soc_at_kwh - state.level
        car = Car(
            soc=car.soc,
            soc_at_kwh=soc_at_kwh,
            one_off=car.one_off,
            has_stayed_on=state.stay is not None,
            endings=car.endings,
        )
        return self._resized(State(state.at_s, stay=self._stay_from(car, now_s), car=car))

    def left(self, state: State) -> State:
        """What is left of a one-off waits for the car, in case it comes back before its departure."""
        if state.stay is None:
            return state
        one_off = state.car.one_off
        if one_off and state.stay.is_one_off and state.stay.leave_s == one_off.stay.leave_s:
            rest = replace(state.stay, energy_kwh=max(state.stay.energy_kwh - state.level, 0.0))
            one_off = replace(one_off, stay=rest)
        return State(state.at_s, car=Car(soc=state.car.soc, one_off=one_off, endings=state.car.endings))

    def _stay_from(self, car: Car, now_s: float) -> Stay:
        visit = self.visit(car, now_s, _EARLY_S)
        if visit is None and car.one_off and car.one_off.opens_s <= now_s < car.one_off.stay.leave_s:
            visit = car.one_off.stay
        if visit:
            return replace(visit, arrive_s=now_s)
        stay_s = self._spec.unannounced.stay_h * HOUR_S
        following = self.visit(car, now_s, stay_s)
        energy_kwh = self._spec.unannounced.energy_kwh / self._spec.charge_efficiency
        return Stay(now_s, following.arrive_s if following else now_s + stay_s, energy_kwh)

    # One-offs

    def with_wish(self, state: State, wish: Wish, soc: float | None, now_s: float) -> State:
        """In place of any earlier one. A repeat changes nothing, unless it brings a new SOC."""
        one_off = state.car.one_off
        if one_off is None or one_off.wish != wish:
            state = self._booked(self.without_wish(state), wish, soc, now_s)
        elif soc is None or soc == one_off.soc:
            return state
        else:
            state = state._replace(car=replace(state.car, one_off=replace(one_off, soc=soc)))
        return state if soc is None else self.with_soc(state, soc)

    def without_wish(self, state: State) -> State:
        """The car is again what it would have been taken for, and keeps what it has charged."""
        if state.car.one_off is None:
            return state
        car = replace(state.car, one_off=None)
        return self._resized(state._replace(stay=state.stay and self._stay_from(car, state.stay.arrive_s), car=car))

    def _booked(self, state: State, wish: Wish, soc: float | None, now_s: float) -> State:
        present = state.stay
        if wish.arrive_s is not None:
            arrive_s, opens_s = max(wish.arrive_s, now_s), wish.arrive_s - _EARLY_S
        elif present is not None:
            arrive_s = opens_s = now_s
        else:  # it comes as usual for the last visit before that departure
            usual = self._recurring(now_s, wish.leave_s)
            arrive_s = max(usual[-1].arrive_s, now_s) if usual else now_s
            opens_s = usual[-2].leave_s if len(usual) > 1 else now_s
        once = self._at_charger(Stay(arrive_s, wish.leave_s, wish.energy_kwh or 0.0, wish.target_soc, is_one_off=True))
        is_here = present is not None and opens_s <= now_s and (arrive_s == now_s or arrive_s < present.leave_s)
        if is_here or arrive_s == now_s:  # an arrival after the last reading would count as one that is sure to come
            once = replace(once, arrive_s=min(now_s, state.at_s))
        if present is not None and is_here:
            present = replace(once, arrive_s=present.arrive_s, energy_kwh=state.level + once.energy_kwh)
        elif present is not None:
            present = replace(present, leave_s=min(present.leave_s, arrive_s))
        car = replace(state.car, one_off=OneOff(wish, soc, once, opens_s))
        return self._resized(state._replace(stay=present, car=car))


def _overlaps(stay: Stay, start_s: float, end_s: float) -> bool:
    return stay.leave_s > start_s and stay.arrive_s < end_s
