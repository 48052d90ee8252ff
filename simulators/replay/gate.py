"""When a replay's capacity is awarded, and how an offer becomes bids."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta
from itertools import groupby
from typing import NamedTuple

from controller.domain.clock import SLOT_S
from controller.domain.offers import OfferSlot
from controller.site.fields import local_instant
from controller.site.model import Site


class AuctionDay(NamedTuple):
    start_s: float
    end_s: float
    is_today: bool


class CapacityAuction:
    def __init__(self, site: Site, end_s: float) -> None:
        self._site, self._end_s, self._awarded_until_s = site, end_s, -math.inf

    def days_due(self, now_s: float) -> list[AuctionDay]:
        """Tomorrow, once the gate has come. At the very start, also the rest of today."""
        zone, days = self._site.site.timezone, []
        now = datetime.fromtimestamp(now_s, zone)
        start_s, end_s = (local_instant(now.date() + timedelta(days=ahead), time(0), zone) for ahead in (1, 2))
        if self._awarded_until_s == -math.inf:
            self._awarded_until_s = start_s
            days.append(AuctionDay(now_s, start_s, is_today=True))
        if now.time() >= self._site.mfrr.offer.gate and self._awarded_until_s < end_s <= self._end_s:
            self._awarded_until_s = end_s
            days.append(AuctionDay(start_s, end_s, is_today=False))
        return days


def bids_of(slots: Sequence[OfferSlot], powers_kw: Sequence[float]) -> Iterator[tuple[float, float, float]]:
    """Power, start and end. Quarter-hours of one power that follow each other make one bid."""
    at_s = slots[0].start_s if slots else 0
    for power_kw, run in groupby(powers_kw):
        from_s, at_s = at_s, at_s + SLOT_S * len(list(run))
        if power_kw > 0:
            yield power_kw, from_s, at_s
