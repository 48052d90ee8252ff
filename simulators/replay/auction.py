"""When a replay's capacity is awarded, and in what pieces."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

from controller.domain.commitments import ReserveRequest
from controller.site.model import Site
from simulators.replay.period import midnight_s


class AuctionDay(NamedTuple):
    """The period that one auction awards: a local day, or the rest of the replay's first."""

    start_s: float
    end_s: float
    is_today: bool


class CapacityAuction:
    """Says when each day of a replay is due to be awarded, once for each day."""

    def __init__(self, site: Site, end_s: float) -> None:
        self._site, self._end_s = site, end_s
        self._awarded_until_s = -math.inf

    def days_due(self, now_s: float) -> list[AuctionDay]:
        """Tomorrow, once gate closure has come. At the very start, also the rest of today."""
        zone = self._site.site.timezone
        now = datetime.fromtimestamp(now_s, zone)
        start_s, end_s = (midnight_s(now.date(), zone, days_later) for days_later in (1, 2))
        days = []
        if self._awarded_until_s == -math.inf:
            self._awarded_until_s = start_s
            days.append(AuctionDay(now_s, start_s, is_today=True))
        if now.time() >= self._site.mfrr.offer.gate and self._awarded_until_s < end_s <= self._end_s:
            self._awarded_until_s = end_s
            days.append(AuctionDay(start_s, end_s, is_today=False))
        return days


def merged(awards: Iterable[ReserveRequest]) -> Iterator[ReserveRequest]:
    """Joins consecutive awards that have the same power and price, and drops those without power."""
    for (power_kw, _), group in groupby(awards, lambda award: (award.power_kw, award.price)):
        if power_kw > 0:
            alike = list(group)
            yield replace(alike[0], end_s=alike[-1].end_s)
