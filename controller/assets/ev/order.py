"""Of slots that cost the same, those in which a car would start as seldom as it can, and then as early.

Counting starts in the MIP would take binaries. This works from the prices alone, and only breaks the MIP's ties.
"""

import numpy as np

from controller.domain.arrays import Array, Mask, runs_of

_SAME = 1e-7
_NOTHING_KWH = 1e-6


def preferred_slots(
    prices: Array, room_kwh: Array, due_kwh: float, *, is_charging: bool
) -> tuple[list[int], list[int]]:
    """The slots that must be full, and those at the dearest price that `due_kwh` needs, best first.

    Of the latter, a run is listed whole.
    """
    by_price = np.argsort(prices, kind="stable")
    last = min(int(np.cumsum(room_kwh[by_price]).searchsorted(due_kwh - _NOTHING_KWH)), len(prices) - 1)
    marginal = prices[by_price[last]]
    is_on = prices < marginal - _SAME
    full: list[int] = np.flatnonzero(is_on).tolist()
    slots: list[int] = []
    left_kwh = due_kwh - float(room_kwh[is_on].sum())
    runs = runs_of(np.abs(prices - marginal) <= _SAME)

    def rank(run: list[int]) -> tuple[int, float, int]:
        follows, leads = _neighbours(is_on, run, is_charging)
        size_kwh = float(room_kwh[run[0] : run[1]].sum())
        if follows and leads and size_kwh <= left_kwh + _NOTHING_KWH:
            return -1, size_kwh, run[0]  # it joins two runs, and so saves a start
        return (0, 0.0, run[0]) if follows or leads else (1, -min(size_kwh, left_kwh), run[0])

    while runs and left_kwh > _NOTHING_KWH:
        first, end = run = min(runs, key=rank)
        runs.remove(run)
        follows, leads = _neighbours(is_on, run, is_charging)
        slots += reversed(range(first, end)) if leads and not follows else range(first, end)
        is_on[first:end] = True
        left_kwh -= float(room_kwh[first:end].sum())
    return full, slots


def _neighbours(is_on: Mask, run: list[int], is_charging: bool) -> tuple[bool, bool]:
    """Whether the car charges just before a run, and just after it."""
    first, end = run
    return bool(is_on[first - 1]) if first else is_charging, end < len(is_on) and bool(is_on[end])
