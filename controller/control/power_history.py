"""What the devices behind a meter have drawn lately, so that a late reading can be compared with the right moment."""

import math
from bisect import bisect_right
from collections.abc import Iterable
from typing import NamedTuple

_KEPT_S = 150.0


class PowerRange(NamedTuple):
    """A measured power, and the range in which the true one lies while a device is still following a command."""

    measured_kw: float
    low_kw: float
    high_kw: float


def weighted_sum(parts: Iterable[tuple[PowerRange, float]]) -> PowerRange:
    measured_kw = low_kw = high_kw = 0.0
    for part, weight in parts:
        measured_kw += weight * part.measured_kw
        low_kw += weight * (part.low_kw if weight > 0 else part.high_kw)
        high_kw += weight * (part.high_kw if weight > 0 else part.low_kw)
    return PowerRange(measured_kw, low_kw, high_kw)


class PowerHistory:
    """One power over the last minutes. Any instant has the value of the poll nearest to it."""

    def __init__(self) -> None:
        self._starts_s: list[float] = []
        self._powers: list[PowerRange] = []
        self._polled_s = -math.inf

    def add(self, at_s: float, power: PowerRange) -> None:
        if not self._powers or power != self._powers[-1]:
            self._starts_s.append((self._polled_s + at_s) / 2)
            self._powers.append(power)
        self._polled_s = max(self._polled_s, at_s)
        if (unused := self._index(at_s - _KEPT_S)) > 0:
            del self._starts_s[:unused], self._powers[:unused]

    def measured_kw(self, at_s: float) -> float:
        return self._powers[self._index(at_s)].measured_kw

    def is_steady_since(self, at_s: float) -> bool:
        return self._starts_s[-1] <= at_s

    def range_kw(self, from_s: float, to_s: float) -> tuple[float, float]:
        """The lowest and the highest that the power may have been between two instants."""
        powers = self._powers[self._index(from_s) : self._index(to_s) + 1]
        return min(power.low_kw for power in powers), max(power.high_kw for power in powers)

    def _index(self, at_s: float) -> int:
        return max(bisect_right(self._starts_s, at_s) - 1, 0)


class Remainder:
    """What a meter reads beyond its devices, when it is known only roughly at which moment it measured.

    Each moment gives another remainder. The estimate moves only as far as is needed to agree with one of them.
    So a move of our own is never taken for a change of the load, and that keeps the control loop stable.
    """

    def __init__(self) -> None:
        self.devices = PowerHistory()
        self._estimate_kw: float | None = None
        self.doubt_kw = 0.0
        """How far the estimate may be out."""

    def estimate_kw(self, meter_kw: float, from_s: float, to_s: float) -> float:
        """The meter measured at some instant between these two."""
        low_kw, high_kw = self.devices.range_kw(from_s, to_s)
        if self._estimate_kw is None:
            self._estimate_kw = meter_kw - self.devices.measured_kw(to_s)
        self._estimate_kw = min(max(self._estimate_kw, meter_kw - high_kw), meter_kw - low_kw)
        self.doubt_kw = high_kw - low_kw
        return self._estimate_kw
