"""The settlement power of past quarter-hours, for the baselines that rest on it."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.markets.reserves.metering import Interval
from controller.site.reserves import BaselineMethod

LOOK_BACK_DAYS = 91
_MIN_SEEN_S = SLOT_S / 2
_SAMPLES = {"10-day": (10, 1), "4-week": (4, 7)}
"""How many days are used, and how many days apart they lie."""


@dataclass(frozen=True, slots=True)
class QuarterMean:
    """The mean powers of one quarter-hour, net of any frequency response."""

    start_s: int
    seen_s: float
    grid_kw: float
    device_kw: Mapping[str, float]


class PastPower:
    """Averages metered intervals into quarter-hours, and remembers which days had an activation."""

    def __init__(self, zone: ZoneInfo, metered: Sequence[str]) -> None:
        self._zone, self._metered = zone, metered
        self._settlement_kw: dict[int, float] = {}
        self._activation_days: set[date] = set()
        self._pieces: list[Interval] = []
        self._unsaved: dict[int, QuarterMean] = {}

    def restore(self, quarters: Iterable[QuarterMean], ordered_s: Iterable[tuple[float, float]]) -> None:
        for quarter in quarters:
            self._keep(quarter)
        for first_s, last_s in ordered_s:
            self.note_order(first_s, last_s)

    def note_order(self, first_s: float, last_s: float, undo: ExitStack | None = None) -> None:
        first, last = (datetime.fromtimestamp(at_s, self._zone).date() for at_s in (first_s, last_s - 1e-3))
        fresh = {first + timedelta(days) for days in range((last - first).days + 1)} - self._activation_days
        self._activation_days |= fresh
        if undo is not None:
            undo.callback(lambda: self._activation_days.difference_update(fresh))

    def add(self, interval: Interval) -> None:
        if self._pieces and _slot_of(interval) != _slot_of(self._pieces[0]):
            self.close()
        self._pieces.append(interval.net())
        if interval.end_s >= _slot_of(interval) + SLOT_S:
            self.close()

    def close(self) -> None:
        pieces, self._pieces = self._pieces, []
        if not pieces:
            return
        lengths_s = [piece.end_s - piece.start_s for piece in pieces]
        seen_s = sum(lengths_s)
        device_kw = {
            name: sum(piece.device_kw[name] * s for piece, s in zip(pieces, lengths_s, strict=True)) / seen_s
            for name in set(pieces[0].device_kw).intersection(*(piece.device_kw for piece in pieces))
        }
        grid_kw = sum(piece.grid_kw * s for piece, s in zip(pieces, lengths_s, strict=True)) / seen_s
        quarter = QuarterMean(_slot_of(pieces[0]), seen_s, grid_kw, device_kw)
        if self._keep(quarter):
            self._unsaved[quarter.start_s] = quarter
        if len(self._settlement_kw) > (LOOK_BACK_DAYS + 2) * DAY_S // SLOT_S:
            self._forget_before(quarter.start_s - (LOOK_BACK_DAYS + 1) * DAY_S)

    def _forget_before(self, at_s: int) -> None:
        day = datetime.fromtimestamp(at_s, self._zone).date()
        self._settlement_kw = {start_s: kw for start_s, kw in self._settlement_kw.items() if start_s >= at_s}
        self._activation_days = {each for each in self._activation_days if each >= day}

    def _keep(self, quarter: QuarterMean) -> bool:
        if quarter.seen_s < _MIN_SEEN_S:
            return False
        if all(name in quarter.device_kw for name in self._metered):
            metered_kw = sum(quarter.device_kw[name] for name in self._metered)
            self._settlement_kw[quarter.start_s] = metered_kw if self._metered else quarter.grid_kw
        return True

    def take_unsaved(self) -> list[QuarterMean]:
        unsaved, self._unsaved = self._unsaved, {}
        return list(unsaved.values())

    def kw(self, start_s: int) -> float | None:
        return self._settlement_kw.get(start_s)

    def usual_kw(self, start_s: int, method: BaselineMethod) -> float | None:
        """At this time of the local day, on the latest days that had no activation. None if there is no such day."""
        span, _, statistic = method.rpartition("-")
        count, apart_days = _SAMPLES[span]
        local = datetime.fromtimestamp(start_s, self._zone)
        found = []
        for days in range(apart_days, LOOK_BACK_DAYS + 1, apart_days):
            then = local - timedelta(days)
            if then.date() not in self._activation_days and (kw := self.kw(int(then.timestamp()))) is not None:
                found.append(kw)
                if len(found) == count:
                    break
        if not found:
            return None
        return statistics.fmean(found) if statistic == "mean" else statistics.median(found)


def _slot_of(interval: Interval) -> int:
    return slot_of((interval.start_s + interval.end_s) / 2)
