"""Where the site offers: its participation windows, cut into blocks of the local day."""

from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import SLOT_S, slot_of
from controller.site.fields import WEEKDAYS
from controller.site.reserves import OfferTable

_DAY_MINUTES = 1440
_SLOT_MINUTES = SLOT_S // 60


def blocks_of(starts_s: Array, rules: OfferTable, zone: ZoneInfo, is_open: Mask, is_alone: Mask) -> Index:
    """Each slot's block, numbered from 0, or −1 where nothing is offered. A slot that `is_alone` is a block itself."""
    block = np.full(len(starts_s), -1)
    number, last_label = -1, None
    for index, start_s in enumerate(map(slot_of, starts_s.tolist())):
        if not (is_open[index] or is_alone[index]) or not takes_part(rules, zone, start_s):
            last_label = None
            continue
        local = datetime.fromtimestamp(start_s, zone)
        # The hour that autumn repeats is a block of its own, unless the blocks are longer.
        fold = local.fold if rules.block_minutes <= 60 else 0
        label = local.date(), _minute_of_day(local) // rules.block_minutes, fold
        if is_alone[index] or label != last_label:
            number += 1
        block[index] = number
        last_label = None if is_alone[index] else label
    return block


def takes_part(rules: OfferTable, zone: ZoneInfo, start_s: int) -> bool:
    """Whether the whole quarter-hour lies in a participation window."""
    if rules.windows is None:
        return True
    local = datetime.fromtimestamp(start_s, zone)
    for window in rules.windows:
        start, end = _minute_of_day(window.start), _minute_of_day(window.to)
        if end <= start:  # it runs over midnight
            end += _DAY_MINUTES
        for days_ago in (0, 1):
            minute = _minute_of_day(local) + days_ago * _DAY_MINUTES
            if WEEKDAYS[(local.weekday() - days_ago) % 7] in window.days and start <= minute <= end - _SLOT_MINUTES:
                return True
    return False


def _minute_of_day(at: datetime | time) -> int:
    return 60 * at.hour + at.minute
