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
        self._rate = rate
        self._tokens = float(rate.count)
        self._at_s = 0.0

    def spend(self, monotonic_s: float) -> bool:
        """Takes a token, and returns whether there was one."""
        earned = max(monotonic_s - self._at_s, 0.0) * self._rate.count / self._rate.period_s
        self._tokens = min(self._tokens + earned, self._rate.count)
        self._at_s = monotonic_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
