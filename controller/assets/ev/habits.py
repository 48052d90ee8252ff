"""What a charger's past sessions say of the next: whether a car comes, when it leaves, and what it takes.

docs/owners/cars.md describes the method, and benchmarks/drivers.py measures it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.ev.state import MAX_PAST_SESSIONS, PastSession
from controller.domain.arrays import Array, Index
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.site.charger import ChargerSpec, ChargingSession

_ARRIVAL_WIDTH_S = 1.5 * HOUR_S  # how far the arrivals of like sessions lie apart
_OTHER_KIND_OF_DAY = 0.3  # the weight of a weekend's session for a weekday, and the reverse
_HALF_LIFE = 60  # sessions
_PRIOR_WEIGHT = 0.4  # in sessions
_ENERGY_FLOOR = 0.1  # the weight that any session has for the energy, whenever it began
_ENERGY_QUANTILE = 0.8
_FULL_CAR_KWH = 0.5  # a car that took less came full, and says nothing of what one needs
_BY_THE_CLOCK_S = 5 * HOUR_S  # a longer stay ends at a time of day, and a shorter one after a time
_BLUR_S = 0.75 * HOUR_S  # either side of each past departure
_LONGEST_STAY_S = DAY_S - 2 * SLOT_S  # so that it ends within a plan's horizon
_RECENT_DAYS = 56
_LONGEST_GAP_DAYS = 14  # a longer one is a break in the record, such as that after a history file
_MIN_DAYS = 7
_LIKELY = 0.5


@dataclass(frozen=True, slots=True)
class Routine:
    """When cars usually come."""

    sessions: int
    chances: tuple[float, ...]
    """That one comes, on each weekday from Monday."""
    arrive_s: float
    """The commonest time of arrival, after local midnight."""


class Habits:
    """Estimates from the sessions of a history file and those that the charger has seen since."""

    def __init__(self, spec: ChargerSpec, zone: ZoneInfo, history: Sequence[ChargingSession] = ()) -> None:
        self._spec, self.zone = spec, zone
        self._history = np.array([(s.arrive_s, s.leave_s - s.arrive_s, s.energy_kwh) for s in history]).reshape(-1, 3)
        self._routine: tuple[object, Routine | None] = None, None

    def session_from(self, own: Sequence[PastSession], arrive_s: float, now_s: float) -> ChargingSession:
        """For a car that comes then: the median departure, and an energy that is enough four times in five."""
        past = self._past(own, now_s)
        weights, ages = self._weights(past, arrive_s)
        assumed_kwh = self._spec.unannounced.energy_kwh / self._spec.charge_efficiency
        energies_kwh = np.append(past[:, 2], assumed_kwh)
        order = np.argsort(energies_kwh)
        weights = (weights + _ENERGY_FLOOR * ages) * (past[:, 2] >= _FULL_CAR_KWH)
        shares = np.cumsum(np.append(weights, _ENERGY_FLOOR)[order])
        energy_kwh = float(energies_kwh[order][shares.searchsorted(_ENERGY_QUANTILE * shares[-1])])

        stays_s = np.arange(SLOT_S, _LONGEST_STAY_S + 1, SLOT_S, dtype=np.float64)
        gone = self.chance_gone(own, arrive_s, now_s, arrive_s + stays_s)
        stay_s = float(stays_s[min(int(gone.searchsorted(_LIKELY - 1e-9)), len(stays_s) - 1)])
        stay_s = max(stay_s, HOUR_S * energy_kwh / self._spec.rated_kw + SLOT_S)
        return ChargingSession(arrive_s, arrive_s + stay_s, energy_kwh, is_estimated=True)

    def chance_gone(self, own: Sequence[PastSession], arrive_s: float, now_s: float, at_s: Array) -> Array:
        """The chance that a car which comes at `arrive_s` has left by each instant, weighted by energy."""
        past = self._past(own, now_s)
        weights, _ = self._weights(past, arrive_s)
        if past[:, 2].any():  # a car that leaves early misses little if it needed little
            weights = weights * past[:, 2] / past[:, 2].mean()
        stays_s = past[:, 1] + np.where(past[:, 1] > _BY_THE_CLOCK_S, self._later_s(past, arrive_s), 0.0)
        stayed_s = at_s - arrive_s
        gone = np.clip((stayed_s - stays_s[:, None]) / (2 * _BLUR_S) + 0.5, 0.0, 1.0)
        # With few sessions to go by, any stay up to twice the assumed one is as likely as another.
        prior = np.clip(stayed_s / (2 * self._spec.unannounced.stay_h * HOUR_S), 0.0, 1.0)
        chances: Array = (weights @ gone + _PRIOR_WEIGHT * prior) / (weights.sum() + _PRIOR_WEIGHT)
        return chances

    def count(self, own: Sequence[PastSession], now_s: float) -> int:
        """How many sessions the estimates rest on."""
        return len(self._past(own, now_s))

    def routine(self, own: Sequence[PastSession], now_s: float) -> Routine | None:
        """None until the record spans a week."""
        past = self._past(own, now_s)
        today = int(self._local_s(np.array([now_s]))[0] // DAY_S)
        key = past.tobytes(), today if own else 0  # every plan and every report asks again
        if self._routine[0] != key:
            self._routine = key, self._routine_of(past, key[1])
        return self._routine[1]

    def _routine_of(self, past: Array, watched_until: int) -> Routine | None:
        """The days after the last session count too, up to the day `watched_until`."""
        local_s = self._local_s(past[:, 0])
        days = np.unique(local_s // DAY_S).astype(np.intp)
        if not len(days):
            return None
        watched = np.unique(days[:, None] + np.arange(_LONGEST_GAP_DAYS))
        watched = watched[watched <= max(days[-1], watched_until - 1)][-_RECENT_DAYS:]
        if len(watched) < _MIN_DAYS:
            return None
        has_come, weekdays = np.isin(watched, days), _weekday(watched)
        # Each weekday has few days of its own, so the mean of all days counts as one more.
        chances = (np.bincount(weekdays, has_come, 7) + has_come.mean()) / (np.bincount(weekdays, minlength=7) + 1)
        times_s = np.arange(0, DAY_S, SLOT_S)
        apart_s = (times_s[:, None] - local_s + DAY_S / 2) % DAY_S - DAY_S / 2
        density = np.exp(-0.5 * (apart_s / _ARRIVAL_WIDTH_S) ** 2) @ _ages(len(past))
        return Routine(len(past), tuple(chances.tolist()), float(times_s[density.argmax()]))

    def likely_arrivals_s(self, routine: Routine, start_s: float, end_s: float) -> list[float]:
        """The usual time of arrival on each day of a span on which a car is likelier to come than not."""
        first, last = (datetime.fromtimestamp(at_s, self.zone).date() for at_s in (start_s, end_s))
        days = (first + timedelta(days=offset) for offset in range((last - first).days + 1))
        arrivals_s = (self.arrival_on(routine, day) for day in days if routine.chances[day.weekday()] >= _LIKELY)
        return [at_s for at_s in arrivals_s if start_s <= at_s < end_s]

    def arrival_on(self, routine: Routine, day: date) -> float:
        return (
            datetime(day.year, day.month, day.day, tzinfo=self.zone) + timedelta(seconds=routine.arrive_s)
        ).timestamp()

    def _past(self, own: Sequence[PastSession], now_s: float) -> Array:
        """Rows of arrival, stay and energy. Only sessions that are over count, so a history cannot tell the future."""
        seen = np.array(own, dtype=np.float64).reshape(-1, 3)
        until_s = min(now_s, own[0][0]) if own else now_s
        earlier = self._history[self._history[:, 0] + self._history[:, 1] <= until_s]
        return np.concatenate([earlier, seen])[-MAX_PAST_SESSIONS:]

    def _weights(self, past: Array, arrive_s: float) -> tuple[Array, Array]:
        """How much each past session is like one that begins then, and the part of that which is its age."""
        ages = _ages(len(past))
        # An evening's session belongs to the morning on which it ends.
        days = (self._local_s(np.append(past[:, 0], arrive_s)) + DAY_S / 2) // DAY_S
        is_weekend = _weekday(days.astype(np.intp)) >= 5
        by_day = np.where(is_weekend[:-1] == is_weekend[-1], 1.0, _OTHER_KIND_OF_DAY)
        return np.exp(-0.5 * (self._later_s(past, arrive_s) / _ARRIVAL_WIDTH_S) ** 2) * by_day * ages, ages

    def _later_s(self, past: Array, arrive_s: float) -> Array:
        """How much later in the day each past session began, within half a day either way."""
        local_s = self._local_s(np.append(past[:, 0], arrive_s))
        later_s: Array = (local_s[:-1] - local_s[-1] + DAY_S / 2) % DAY_S - DAY_S / 2
        return later_s

    def _local_s(self, instants_s: Array) -> Array:
        """Seconds since 1970 on the local clock."""
        hours = (instants_s // HOUR_S).astype(np.intp).tolist()
        local_s: Array = instants_s + np.array([_offset_s(self.zone, hour) for hour in hours])
        return local_s


@lru_cache(maxsize=4096)
def _offset_s(zone: ZoneInfo, hour: int) -> float:
    return (datetime.fromtimestamp(hour * HOUR_S, zone).utcoffset() or timedelta()).total_seconds()


def _ages(count: int) -> Array:
    weights: Array = 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE)
    return weights


def _weekday(days: Index) -> Index:
    """Monday is 0. Day 0 was a Thursday."""
    return (days + 3) % 7
