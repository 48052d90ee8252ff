"""How often something may happen."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Rate:
    """`count` at once, and as many again in the course of each `period_s`."""

    count: int
    period_s: float = 300.0


class Allowance:
    """What is left of a rate: a token bucket."""

    def __init__(self, rate: Rate) -> None:
        self._rate, self._left, self._at_s = rate, float(rate.count), 0.0

    def spend(self, monotonic_s: float) -> bool:
        earned = max(monotonic_s - self._at_s, 0.0) * self._rate.count / self._rate.period_s
        self._left, self._at_s = min(self._left + earned, self._rate.count), monotonic_s
        is_allowed = self._left >= 1
        self._left -= is_allowed
        return is_allowed
