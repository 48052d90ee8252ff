"""The net load that was planned a day ahead, against what was metered: eq. 30 to 36 of Mashlakov et al. (2021)."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np

from controller.community.cooperation.measures import net_load_factor
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S
from controller.domain.plan import Plan
from controller.wire.outbound import Document, Number
from simulators.replay.period import local_times


class Deviation(Document):
    """How far a metered net load was from its plan. An imbalance is planned less realised."""

    planned_kwh: Number
    realised_kwh: Number
    absolute_kwh: Number
    """Of every step's imbalance, whatever its sign."""
    largest_kw: Number
    planned_net_load_factor: Number
    realised_net_load_factor: Number
    net_load_factor_imbalance: Number
    """These three are means over the days."""

    @classmethod
    def between(cls, planned_kw: Array, realised_kw: Array, hours: Array, days: Mapping[str, slice]) -> Self | None:
        """Of the steps that had a plan, which are not NaN. None if none had."""
        known = ~np.isnan(planned_kw)
        if not known.any():
            return None
        factors = [
            [net_load_factor(power_kw[day][known[day]]) for power_kw in (planned_kw, realised_kw)]
            for day in days.values()
            if known[day].any()
        ]
        planned, realised = np.mean(factors, axis=0)
        off_kw = np.abs(planned_kw - realised_kw)[known]
        return cls(
            planned_kwh=planned_kw[known] @ hours[known],
            realised_kwh=realised_kw[known] @ hours[known],
            absolute_kwh=off_kw @ hours[known],
            largest_kw=off_kw.max(),
            planned_net_load_factor=planned,
            realised_net_load_factor=realised,
            net_load_factor_imbalance=planned - realised,
        )


class Imbalance(Document):
    """The deviations from the day-ahead plans: of the site, of each member and of each day."""

    site: Deviation
    members: dict[str, Deviation]
    days: dict[str, Deviation]
    """The site's, by local date."""


def days_of(edges_s: Array, zone: ZoneInfo) -> dict[str, slice]:
    """The steps of each local day."""
    dates = [start.date().isoformat() for start in local_times(edges_s[:-1], zone)]
    firsts = np.unique(dates, return_index=True)[1].tolist()
    return {dates[first]: slice(first, end) for first, end in pairwise([*firsts, len(dates)])}


class DayAhead:
    """Notes the plan in force as each day begins. What that does not cover comes from the first plan that does."""

    def __init__(self, edges_s: Array, zone: ZoneInfo) -> None:
        self._starts_s = edges_s[:-1].tolist()
        self.day_of = [day for day in days_of(edges_s, zone).values() for _ in range(day.start, day.stop)]
        """For each step, the steps of its day."""
        self._is_noted = np.zeros(len(self._starts_s), bool)
        self.net_kw: dict[str, Array] = {}
        """By node. NaN where only the rules were followed."""

    def see(self, step: int, plan: Plan | None) -> None:
        """Notes what the plan says of the rest of the day, where nothing is noted yet. Call it as each step begins."""
        end = self.day_of[step].stop
        if self._is_noted[end - 1] or plan is None or plan.status == "rules":
            return
        for later in range(step, end):
            if not self._is_noted[later] and (slot := plan.slot_at(self._starts_s[later])) is not None:
                self.note(slice(later, later + 1), {name: kw[slot] for name, kw in plan.net_kw.items()})

    def note(self, steps: slice, net_kw: Mapping[str, Array]) -> None:
        self.net_kw = self.net_kw or {name: np.full(len(self._starts_s), np.nan) for name in net_kw}
        self._is_noted[steps] = True
        for name, power_kw in net_kw.items():
            self.net_kw[name][steps] = power_kw


def imbalance_of(
    edges_s: Array, zone: ZoneInfo, site_kw: tuple[Array, Array], members_kw: Mapping[str, tuple[Array, Array]]
) -> Imbalance | None:
    """Each pair is the planned and the realised power. None if nothing was planned."""
    hours, days = np.diff(edges_s) / HOUR_S, days_of(edges_s, zone)
    if (site := Deviation.between(*site_kw, hours, days)) is None:
        return None
    members = {name: Deviation.between(*pair, hours, days) for name, pair in members_kw.items()}
    daily = {
        date: Deviation.between(site_kw[0][day], site_kw[1][day], hours[day], {date: slice(None)})
        for date, day in days.items()
    }
    return Imbalance(
        site=site,
        members={name: found for name, found in members.items() if found},
        days={date: found for date, found in daily.items() if found},
    )
