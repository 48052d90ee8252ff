"""Where the site offers: its participation windows, cut into blocks of the local day."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import slot_of
from controller.site.fields import WEEKDAYS
from controller.site.reserves import OfferTable
from controller.site.series import Stretch

_DAY_MINUTES = 1440


def blocks_of(starts_s: Array, rules: OfferTable, zone: ZoneInfo, is_open: Mask, is_alone: Mask) -> Index:
    """A number for each slot, or −1. Slots that are `is_alone` make a block each."""
    block, number, last = np.full(len(starts_s), -1), -1, None
    for index, start_s in enumerate(map(slot_of, starts_s.tolist())):
        local = datetime.fromtimestamp(start_s, zone)
        minute = 60 * local.hour + local.minute
        if not (is_open[index] or is_alone[index]) or not _is_in_window(rules.windows, local.weekday(), minute):
            last = None
            continue
        # The hour that autumn repeats is one of its own, unless the blocks are longer.
        label = local.date(), minute // rules.block_minutes, local.fold * (rules.block_minutes <= 60)
        number += is_alone[index] or label != last
        block[index], last = number, None if is_alone[index] else label
    return block


def takes_part(rules: OfferTable, zone: ZoneInfo, start_s: int) -> bool:
    local = datetime.fromtimestamp(start_s, zone)
    return _is_in_window(rules.windows, local.weekday(), 60 * local.hour + local.minute)


def _is_in_window(windows: Sequence[Stretch] | None, weekday: int, minute: int) -> bool:
    """Whether the whole quarter-hour lies in a window."""
    if windows is None:
        return True
    for window in windows:
        start, end = (60 * clock_time.hour + clock_time.minute for clock_time in (window.start, window.to))
        end += _DAY_MINUTES * (end <= start)
        for days_ago in (0, 1):
            since = minute + days_ago * _DAY_MINUTES
            if WEEKDAYS[(weekday - days_ago) % 7] in window.days and start <= since <= end - 15:
                return True
    return False
