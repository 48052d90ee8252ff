"""The days and quarter-hours that a replay or a study spans."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.site.fields import local_instant

SLOT_H = SLOT_S / HOUR_S
SLOTS_PER_DAY = DAY_S // SLOT_S


def midnight_s(day: date, zone: ZoneInfo, days_later: int = 0) -> float:
    """The instant at which a local day begins."""
    return local_instant(day + timedelta(days_later), time(0), zone)


def edges_between(start_s: float, end_s: float) -> Array:
    """The edges of the quarter-hours, with both ends."""
    return np.arange(start_s, end_s + 1, SLOT_S, dtype=np.float64)


def edges_of_days(first_day: date, last_day: date, zone: ZoneInfo) -> Array:
    """The edges of the quarter-hours of whole local days. The last day is included."""
    return edges_between(midnight_s(first_day, zone), midnight_s(last_day, zone, days_later=1))


def local_times(times_s: Array, zone: ZoneInfo) -> list[datetime]:
    return [datetime.fromtimestamp(at_s, zone) for at_s in times_s.tolist()]
