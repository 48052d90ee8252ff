"""The measured quarter-hours, and the choice of the days that a forecast rests on."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import DAY_S, SLOT_S

DAY_SLOTS = DAY_S // SLOT_S
_KEPT_DAYS = 400
_RECALLED_DAYS = 42
_YEAR_DAYS = 365


@dataclass(frozen=True, eq=False)
class PastDays:
    """Known quarter-hours, oldest first. Slots count quarter-hours since 1970."""

    slots: Index
    local_slots: Index
    values_kw: Array
    ages_days: Index


class MeasuredSlots:
    """Stores measured quarter-hours, in a row for each UTC day that has any, so that a gap takes no room."""

    def __init__(self) -> None:
        self._days: Index = np.empty(0, np.intp)
        self._values_kw: Array = np.empty((0, DAY_SLOTS))

    def add(self, starts_s: Array, values_kw: Array) -> None:
        known = np.isfinite(values_kw)
        if not known.any():
            return
        days, columns = np.divmod((starts_s[known] // SLOT_S).astype(np.intp), DAY_SLOTS)
        rows = self._days.searchsorted(days)
        if rows.max() == len(self._days) or (self._days[rows] != days).any():
            self._make_room(days)
            rows = self._days.searchsorted(days)
        self._values_kw[rows, columns] = values_kw[known]

    def recall(self, end_slot: int, zone: ZoneInfo) -> PastDays:
        """What was measured before `end_slot` on the latest days or, failing those, in this season of earlier years."""
        today = end_slot // DAY_SLOTS
        end = int(self._days.searchsorted(today))
        rows = np.arange(max(end - _KEPT_DAYS + 1, 0), end)
        ages_days = today - self._days[rows]
        season_days = np.abs((ages_days + _YEAR_DAYS // 2) % _YEAR_DAYS - _YEAR_DAYS // 2)
        ages_days = np.minimum(ages_days, _RECALLED_DAYS + season_days)
        chosen = np.sort(ages_days.argsort(kind="stable")[:_RECALLED_DAYS])
        rows, ages_days = rows[chosen], ages_days[chosen]
        # Today comes on top, so that a row of later measurements cannot push out an earlier day.
        if end < len(self._days) and self._days[end] == today:
            rows, ages_days = np.append(rows, end), np.append(ages_days, 0)
        return self._past(rows, ages_days, end_slot, zone)

    def lately(self, end_slot: int, zone: ZoneInfo, days: int = 3) -> PastDays:
        """What was measured before `end_slot` on its own day and the `days` before."""
        today = end_slot // DAY_SLOTS
        rows = np.arange(*self._days.searchsorted((today - days, today + 1)))
        return self._past(rows, today - self._days[rows], end_slot, zone)

    def days_before(self, slot: int) -> int:
        """How many days before that of `slot` have a measurement."""
        return int(self._days.searchsorted(slot // DAY_SLOTS))

    def _past(self, rows: Index, ages_days: Index, end_slot: int, zone: ZoneInfo) -> PastDays:
        days, values_kw = self._days[rows], self._values_kw[rows].ravel()
        slots = (DAY_SLOTS * days[:, None] + np.arange(DAY_SLOTS)).ravel()
        known = (slots < end_slot) & ~np.isnan(values_kw)
        local_slots = _local_days(days, zone)
        return PastDays(slots[known], local_slots[known], values_kw[known], ages_days.repeat(DAY_SLOTS)[known])

    def _make_room(self, days: Index) -> None:
        # Counted back from the oldest new day, not the newest: a replay may start anywhere in a long file.
        first = max(int(self._days.searchsorted(days.min())) - _KEPT_DAYS, 0)
        all_days = np.union1d(self._days[first:], days)
        values_kw = np.full((len(all_days), DAY_SLOTS), np.nan)
        values_kw[all_days.searchsorted(self._days[first:])] = self._values_kw[first:]
        self._days, self._values_kw = all_days, values_kw


def to_local(slots: Index, zone: ZoneInfo) -> Index:
    """The same slots as the zone's clock counts them."""
    first, last = slots.min() // DAY_SLOTS, slots.max() // DAY_SLOTS
    local_slots: Index = _local_days(np.arange(first, last + 1), zone)[slots - first * DAY_SLOTS]
    return local_slots


def _local_days(days: Index, zone: ZoneInfo) -> Index:
    return np.array([_local_day(day, zone) for day in days.tolist()], np.intp).ravel()


@lru_cache(maxsize=512)
def _local_day(day: int, zone: ZoneInfo) -> Index:
    def offset_slots(slot: int) -> int:
        return (datetime.fromtimestamp(slot * SLOT_S, zone).utcoffset() or timedelta()) // timedelta(seconds=SLOT_S)

    slots = np.arange(day * DAY_SLOTS, (day + 1) * DAY_SLOTS)
    first, last = (offset_slots(slot) for slot in slots[[0, -1]].tolist())
    local_slots: Index = slots + (first if first == last else [offset_slots(slot) for slot in slots.tolist()])
    return local_slots
