"""A series as the physics needs it: a value, and how long that value lasts."""

import math

import numpy as np

from controller.series.model import Constant, Series, Steps

_MINUTE_S = 60


class Trace:
    """A series without gaps: the last known value holds through one, and `before` holds until there is a value."""

    def __init__(self, series: Series, before: float = 0.0) -> None:
        self._series = _without_gaps(series, before) if isinstance(series, Steps) else series
        self._value = before
        self._from_s = self._until_s = -math.inf

    def at(self, at_s: float) -> float:
        return self.piece(at_s)[0]

    def piece(self, at_s: float) -> tuple[float, float]:
        """The value at an instant, and the next instant at which it may change."""
        if not self._from_s <= at_s < self._until_s:
            self._from_s, self._until_s = self._span_s(at_s)
            value = self._series.at(self._from_s)
            self._value = self._value if math.isnan(value) else value
        return self._value, self._until_s

    def _span_s(self, at_s: float) -> tuple[float, float]:
        if isinstance(self._series, Constant):
            return -math.inf, math.inf
        if isinstance(self._series, Steps):
            edges_s = self._series.edges_s
            index = edges_s.searchsorted(at_s, side="right")
            return float(edges_s[index - 1]), float(edges_s[index])
        # A daily shape has at most one value a minute.
        minute_s = at_s // _MINUTE_S * _MINUTE_S
        return minute_s, minute_s + _MINUTE_S


def _without_gaps(steps: Steps, before: float) -> Steps:
    """The same steps, made to cover all of time."""
    values = np.concatenate(([before], steps.values))
    last_known = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))))
    return Steps(np.concatenate(([-math.inf], steps.edges_s[:-1], [math.inf])), values[last_known])
