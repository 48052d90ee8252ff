"""The hours of calls that awards must be able to last."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.markets.reserves.book import CommitmentBook
from controller.site.fields import local_instant
from controller.site.reserves import MfrrTable


def call_hours(
    edges_s: Array, rules: MfrrTable, book: CommitmentBook, zone: ZoneInfo
) -> tuple[Index, dict[Direction, Array]]:
    """The number of each slot's day, and the hours of calls that awards must last on that day."""
    now_s, starts_s, budget_h = float(edges_s[0]), edges_s[:-1], rules.endurance_h
    if rules.restoring_lag_h is not None:  # baselines go on restoring, so midnight changes nothing
        return np.zeros(len(starts_s), dtype=np.intp), dict.fromkeys(Direction, np.full(len(starts_s), budget_h))
    today = datetime.fromtimestamp(now_s, zone).date()
    days = range(int((edges_s[-1] - now_s) // DAY_S) + 3)
    midnights_s = np.array([local_instant(today + timedelta(number), time(0), zone) for number in days])
    day = midnights_s.searchsorted(starts_s, side="right") - 1
    # However many hours are spent, one more quarter-hour is kept at hand.
    left_h = {direction: budget_h - book.called_hours(direction, *midnights_s[:2]) for direction in Direction}
    left_h = {direction: max(hours, min(budget_h, SLOT_S / HOUR_S)) for direction, hours in left_h.items()}
    return day, {direction: np.where(day == 0, left_h[direction], budget_h) for direction in Direction}
