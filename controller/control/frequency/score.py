"""The log of each second, and its service performance measure (SPM)."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

_ACCURACY = 0.01  # of the capacity
_FACTORS = ((0.95, 1.0), (0.75, 0.75), (0.5, 0.5))  # the least mean SPM, and the factor that it earns


class ProductSecond(NamedTuple):
    """One product's line in the log of a second."""

    capacity_kw: float
    activated_kw: float
    """Up is positive. Recovery is in it only where it must stay inside the product's envelope."""
    endurance_minutes: float
    recovery_flag: int
    is_alert: bool


@dataclass(frozen=True, slots=True)
class ResponseSecond:
    """The batteries that hold an award, together. Their powers are positive when they charge."""

    at_s: float
    frequency_hz: float | None
    power_kw: float | None
    """As they measure it. None if one is silent or there are none, and then the second scores nothing."""
    baseline_kw: float
    """What they would do without the response: the control loop's setpoints, and recovery."""
    low_kw: float
    high_kw: float
    soc: float | None
    score: float
    products: Mapping[str, ProductSecond]


def spm(power_kw: float, low_kw: float, high_kw: float, capacity_kw: float) -> float:
    """1 inside the envelope, and less by the miss as a share of the capacity (Mashlakov et al. 2021, eq. 44)."""
    miss = max(low_kw - power_kw, power_kw - high_kw, 0.0) / capacity_kw
    return 1.0 if miss <= _ACCURACY else max(1 - miss, 0.0)


def availability_factor(mean_spm: float) -> float:
    """The share of the capacity payment that a settlement period earns."""
    return next((factor for minimum, factor in _FACTORS if mean_spm >= minimum), 0.0)


class RecentRange:
    """The least and the most that a quantity has been lately."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float, float]] = deque()

    def add(self, at_s: float, low: float, high: float, kept_s: float, before: float = 0.0) -> None:
        """`before` is what it was until the first sample, where a battery may still be."""
        samples = self._samples
        if not samples:
            samples.append((-float("inf"), before, before))
        if samples[-1][1:] != (low, high):
            samples.append((at_s, low, high))
        while len(samples) > 1 and samples[1][0] < at_s - kept_s:
            samples.popleft()

    def since(self, at_s: float) -> tuple[float, float]:
        low, high = float("inf"), -float("inf")
        for began_s, sample_low, sample_high in reversed(self._samples):
            low, high = min(low, sample_low), max(high, sample_high)
            if began_s <= at_s:
                break
        return (low, high) if self._samples else (0.0, 0.0)
