"""What has been bought or sold so far in the day or the month, for a price that has tiers."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import HOUR_S
from controller.series.outlook import Outlook
from controller.site.devices import PvSpec
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.site.tiers import TiersTable

_SET_CLOCK_S = 1e9  # a gateway that starts without the time is in 1970
_FORECAST_WEIGHT_H = 24.0  # the forecast's mean power counts as much as this many measured hours


class TierCount(NamedTuple):
    """What the meter has shown in one day or month."""

    start_s: float = 0.0
    kwh: float = 0.0
    seen_s: float = 0.0


@dataclass(frozen=True, slots=True)
class TierCharge:
    """The tiers of one price over a horizon. Its days or months are numbered from 0."""

    sign: float
    """+1 counts import and adds to the bill. −1 counts export and adds to the income."""
    rises: list[tuple[float, float]]
    period_of_slot: Index
    before_kwh: Array
    after_kwh: Array
    """For each period: what is counted before the horizon, and what is expected after it."""

    def cost(self, grid_kwh: Array) -> Array:
        """What the tiers add to the bill in each slot."""
        counted_kwh = (self.sign * grid_kwh).clip(0.0)
        same_period = self.period_of_slot.searchsorted(self.period_of_slot)  # its first slot
        running_kwh = np.cumsum(counted_kwh)
        ends_kwh = running_kwh - (running_kwh - counted_kwh)[same_period] + self.before_kwh[self.period_of_slot]
        added = (rise * (ends_kwh - above_kwh).clip(0.0, counted_kwh) for above_kwh, rise in self.rises)
        return self.sign * sum(added, np.zeros(len(grid_kwh)))


class TierLog:
    """Counts the import or the export of the present day or month."""

    def __init__(self, side: str, table: TiersTable, zone: ZoneInfo) -> None:
        self._sign, self._table, self._zone = 1.0 if side == "buy" else -1.0, table, zone
        self.count = self._earlier = TierCount()
        self._end_s = self._at_s = -np.inf
        self._power_kw = 0.0

    def _period_s(self, at_s: float) -> tuple[float, float]:
        """The start and the end of the day or month that holds an instant."""
        first = datetime.fromtimestamp(at_s, self._zone).date()
        following = first + timedelta(1)
        if self._table.per == "month":
            first = first.replace(day=1)
            following = (first + timedelta(31)).replace(day=1)
        return local_instant(first, time(0), self._zone), local_instant(following, time(0), self._zone)

    def start_from_initial(self, now_s: float) -> None:
        start_s, _ = self._period_s(now_s)
        self.count = TierCount(start_s, self._table.initial_kwh, now_s - start_s)

    def add(self, at_s: float, grid_kw: float, max_step_s: float) -> None:
        if not self.count.start_s <= at_s < self._end_s:
            start_s, end_s = self._period_s(at_s)
            if self.count.start_s and at_s < _SET_CLOCK_S:  # the count is needed once the clock has been set
                return
            self._end_s = end_s
            if start_s != self.count.start_s:
                was_a_wrong_time = start_s == self._earlier.start_s
                self.count, self._earlier = self._earlier if was_a_wrong_time else TierCount(start_s), self.count
        if 0 < (passed_s := at_s - self._at_s) <= max_step_s:
            start_s, kwh, seen_s = self.count
            self.count = TierCount(start_s, kwh + self._power_kw * passed_s / HOUR_S, seen_s + passed_s)
        self._at_s, self._power_kw = at_s, max(self._sign * grid_kw, 0.0)

    def charge(self, edges_s: Array, forecast_kw: Array) -> TierCharge:
        """`forecast_kw` is load less sun. Time that is neither measured nor planned counts at the usual power."""
        now_s, end_s = float(edges_s[0]), float(edges_s[-1])
        periods_s = [self._period_s(now_s)]
        while periods_s[-1][1] < end_s:
            periods_s.append(self._period_s(periods_s[-1][1]))
        starts_s, ends_s = np.array(periods_s).T
        count = self.count if self.count.start_s == starts_s[0] else TierCount()
        forecast_kwh = _FORECAST_WEIGHT_H * float((self._sign * forecast_kw).clip(0.0).mean())
        usual_kw = (count.kwh + forecast_kwh) / (count.seen_s / HOUR_S + _FORECAST_WEIGHT_H)
        before_kwh = np.zeros(len(periods_s))
        before_kwh[0] = count.kwh + usual_kw * max(now_s - starts_s[0] - count.seen_s, 0.0) / HOUR_S
        after_kwh = usual_kw * (ends_s - end_s).clip(0.0) / HOUR_S
        period_of_slot = starts_s.searchsorted(edges_s[:-1], side="right") - 1
        return TierCharge(self._sign, self._table.rises, period_of_slot, before_kwh, after_kwh)


class Tiers:
    """The logs of a site's prices that have tiers. Most sites have none."""

    def __init__(self, site: Site) -> None:
        self._logs = {side: TierLog(side, table, site.site.timezone) for side, table in site.prices.tiers.items()}
        self._plants = list(site.specs(PvSpec))

    @property
    def counts(self) -> dict[str, TierCount]:
        """By the price that they belong to: "buy" or "sell"."""
        return {side: log.count for side, log in self._logs.items()}

    def restore(self, counts: Mapping[str, TierCount]) -> None:
        for side in counts.keys() & self._logs.keys():
            self._logs[side].count = counts[side]

    def start_from_initial(self, now_s: float) -> None:
        for log in self._logs.values():
            log.start_from_initial(now_s)

    def add(self, at_s: float, grid_kw: float, max_step_s: float) -> None:
        for log in self._logs.values():
            log.add(at_s, grid_kw, max_step_s)

    def charges(self, outlook: Outlook) -> tuple[TierCharge, ...]:
        if not self._logs:
            return ()
        net_kw = outlook["load"] - sum(outlook[name] for name in self._plants)
        return tuple(log.charge(outlook.edges_s, net_kw) for log in self._logs.values())
