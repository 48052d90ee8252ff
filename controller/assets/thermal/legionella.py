"""When a tank's weekly legionella cycle is due, when it is done, and which hours suit it."""

import math
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.thermal.state import Cycles
from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.series.outlook import Outlook
from controller.site.fields import WEEKDAYS, local_instant
from controller.site.thermal import LegionellaSpec

_EARLY_S = 2 * DAY_S  # a hold this shortly before the day stands for that day's


@lru_cache(maxsize=1024)
def _day_after(at_s: float, weekday: int, zone: ZoneInfo) -> tuple[float, float]:
    """The start and end of the first such weekday that has not ended at `at_s`."""
    day = datetime.fromtimestamp(at_s, zone).date()
    day += timedelta((weekday - day.weekday()) % 7)
    return local_instant(day, time(0), zone), local_instant(day + timedelta(1), time(0), zone)


class Legionella:
    """The rules of one tank's cycle. A "hold" is the time for which the tank must stay at the cycle's temperature."""

    def __init__(self, spec: LegionellaSpec, zone: ZoneInfo) -> None:
        self.temperature_c, self.hold_s = spec.temperature_c, 60 * spec.hold_minutes
        self._weekday, self._zone = WEEKDAYS.index(spec.day), zone

    def day_s(self, cycles: Cycles, now_s: float) -> tuple[float, float]:
        """The day of the next cycle. It stays in the past until a missed one is made up."""
        # A record from over a week ahead comes of a wrong clock, and must not put the cycle off.
        if cycles.disinfected_s is not None and cycles.disinfected_s < now_s + 7 * DAY_S:
            from_s = cycles.disinfected_s + _EARLY_S + DAY_S
        else:
            from_s = now_s if cycles.watched_s is None else min(cycles.watched_s, now_s)
        return _day_after(slot_of(from_s), self._weekday, self._zone)

    def is_due(self, cycles: Cycles, now_s: float) -> bool:
        return self.day_s(cycles, now_s)[0] <= now_s

    def seen(self, cycles: Cycles, level_c: float, at_s: float) -> Cycles:
        """The record after one more temperature."""
        if cycles.watched_s is None or cycles.watched_s > at_s:
            cycles = replace(cycles, watched_s=at_s)
        if level_c < self.temperature_c:
            return cycles if cycles.hot_s is None else replace(cycles, hot_s=None)
        if cycles.hot_s is None or cycles.hot_s > at_s:
            return replace(cycles, hot_s=at_s)
        return replace(cycles, disinfected_s=at_s) if at_s - cycles.hot_s >= self.hold_s else cycles

    def hold_slots(self, cycles: Cycles, outlook: Outlook, reach_c: Array, heat_up_s: float) -> Mask:
        """The slots that must end hot. `reach_c` is the most that each could end at.

        A hold is priced by the hours of heating before it, and hours that are past cost nothing. So the
        chosen one only gains on later ones as time goes by, and the next solve does not put it off.
        """
        now_s, ends_s = float(outlook.edges_s[0]), outlook.edges_s[1:]
        due_s, deadline_s = self.day_s(cycles, now_s)
        if cycles.hot_s is not None and due_s <= now_s:
            return outlook.edges_s[:-1] < max(cycles.hot_s + self.hold_s, now_s + 1)
        length = math.ceil(self.hold_s / SLOT_S)
        # The lowest temperature during a hold that begins at the end of each slot.
        min_c = np.lib.stride_tricks.sliding_window_view(np.append(reach_c, [np.inf] * length), length + 1).min(1)
        is_reached = (ends_s > due_s) & (min_c >= self.temperature_c)
        is_in_time = (ends_s >= due_s + heat_up_s) & (ends_s + self.hold_s <= min(deadline_s, ends_s[-1]))
        if (choices := is_reached & is_in_time).any():
            paid = np.append(0.0, np.cumsum((outlook["buy"] - outlook["buy"].min()) * outlook.hours * HOUR_S))
            cost = paid[1:] - np.interp(ends_s - heat_up_s, outlook.edges_s, paid)
            first = int(np.argmax(choices & (cost <= cost[choices].min() + 1e-6)))
        elif deadline_s > ends_s[-1]:
            return np.zeros(len(outlook), dtype=bool)  # a later plan will see enough of the day
        elif is_reached.any():
            first = int(is_reached.argmax())
        else:  # as hot as it gets
            first = int(np.where(ends_s > due_s, min_c, -np.inf)[: max(len(outlook) - length, 1)].argmax())
        slots = np.arange(len(outlook))
        return (slots >= first) & (slots <= first + length)
