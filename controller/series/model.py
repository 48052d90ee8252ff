"""Quantities over time. Each is constant between its steps, and NaN where it is not known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, SLOT_S


class Series(ABC):
    """A value over time, such as a price or a forecast."""

    @abstractmethod
    def mean(self, edges_s: Array) -> Array:
        """The time-weighted mean of what is known between each pair of neighbouring edges.

        So a price holds across finer slots, and the energy under a power is conserved.
        """

    @abstractmethod
    def at(self, at_s: float) -> float:
        """The value at an instant."""


@dataclass(frozen=True)
class Constant(Series):
    """A series with the same value at all times."""

    value: float

    def mean(self, edges_s: Array) -> Array:
        return np.full(len(edges_s) - 1, self.value)

    def at(self, at_s: float) -> float:
        return self.value


@dataclass(frozen=True, eq=False)
class Steps(Series):
    """A series of recorded values: `values[i]` holds from `edges_s[i]` to `edges_s[i + 1]`."""

    edges_s: Array
    values: Array

    def mean(self, edges_s: Array) -> Array:
        # Only the steps in reach are summed, so the cost does not grow with the record's length.
        first = max(int(np.searchsorted(self.edges_s, edges_s[0], side="right")) - 1, 0)
        last = int(np.searchsorted(self.edges_s, edges_s[-1]))
        own_s, values = self.edges_s[first : last + 1], self.values[first:last]
        known_s = np.where(np.isnan(values), 0.0, np.diff(own_s))
        area, covered_s = (
            np.diff(np.interp(edges_s, own_s, np.concatenate(([0.0], np.cumsum(part)))))
            for part in (np.nan_to_num(values) * known_s, known_s)
        )
        means: Array = np.divide(area, covered_s, out=np.full(len(area), np.nan), where=covered_s > 1e-6)
        return means

    def at(self, at_s: float) -> float:
        index = int(self.edges_s.searchsorted(at_s, side="right")) - 1
        return float(self.values[index]) if 0 <= index < len(self.values) else float("nan")

    def over(self, older: "Steps") -> "Steps":
        """These values where they are known, and the older ones everywhere else."""
        edges_s = np.union1d(self.edges_s, older.edges_s)
        newer, kept = self._sampled(edges_s[:-1]), older._sampled(edges_s[:-1])
        return Steps(edges_s, np.where(np.isnan(newer), kept, newer))

    def between(self, start_s: float, end_s: float) -> "Steps":
        """The part from `start_s` to `end_s`."""
        edges_s = np.union1d([start_s, end_s], self.edges_s[(self.edges_s > start_s) & (self.edges_s < end_s)])
        return Steps(edges_s, self._sampled(edges_s[:-1]))

    def _sampled(self, at_s: Array) -> Array:
        return np.concatenate(([np.nan], self.values, [np.nan]))[self.edges_s.searchsorted(at_s, side="right")]


@dataclass(frozen=True, eq=False)
class Repeating(Series):
    """A pattern that follows the local clock. Its edges run from 0 to a day, or to a week from Monday."""

    pattern: Steps
    zone: ZoneInfo

    @cached_property
    def _period_s(self) -> float:
        return float(self.pattern.edges_s[-1])

    @cached_property
    def _areas(self) -> Array:
        return np.append(0.0, np.cumsum(self.pattern.values * np.diff(self.pattern.edges_s)))

    def mean(self, edges_s: Array) -> Array:
        start_s, end_s = edges_s[[0, -1]].tolist()
        offset_s = round(self._local_s(start_s) - start_s)
        # Clocks change on a quarter-hour, and at most once a week. A span that may hold a change is halved.
        middle_s = (start_s + end_s) // (2 * SLOT_S) * SLOT_S
        if middle_s <= start_s:
            middle_s += SLOT_S
        if middle_s < end_s and (end_s - start_s > 7 * DAY_S or round(self._local_s(end_s) - end_s) != offset_s):
            cuts_s = np.union1d(edges_s, [middle_s])
            halves = [self.mean(cuts_s[cuts_s <= middle_s]), self.mean(cuts_s[cuts_s >= middle_s])]
            return Steps(cuts_s, np.concatenate(halves)).mean(edges_s)
        periods, phases_s = np.divmod(edges_s + offset_s, self._period_s)
        area = (periods - periods[0]) * self._areas[-1] + np.interp(phases_s, self.pattern.edges_s, self._areas)
        means: Array = np.diff(area) / np.diff(edges_s)
        return means

    def at(self, at_s: float) -> float:
        return self.pattern.at(self._local_s(at_s) % self._period_s)

    def _local_s(self, at_s: float) -> float:
        """Seconds on the local clock since a Monday. 1970 began on a Thursday."""
        offset = datetime.fromtimestamp(at_s, self.zone).utcoffset() or timedelta()
        return at_s + (offset.total_seconds() + 3 * DAY_S)


@dataclass(frozen=True, eq=False)
class Sum(Series):
    """Two series added together, such as a spot price and a grid fee."""

    first: Series
    second: Series

    def mean(self, edges_s: Array) -> Array:
        return self.first.mean(edges_s) + self.second.mean(edges_s)

    def at(self, at_s: float) -> float:
        return self.first.at(at_s) + self.second.at(at_s)


NOTHING = Steps(np.array([0.0, 1.0]), np.array([np.nan]))
