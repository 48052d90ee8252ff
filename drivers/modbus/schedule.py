"""When each device on a link is polled next."""

import math

from drivers.modbus.driver import Driver

# Each retry of a dead unit takes bus time from its live neighbours. Alone, it holds up nobody.
_LONGEST_PAUSE_SHARED_S = 30.0
_LONGEST_PAUSE_ALONE_S = 5.0
# A poll starts a moment after its tick. That must not push the next one to a later tick.
_JITTER = 0.01


class PollSchedule:
    """When to poll one device. Polls fall on multiples of the period, so that all links sample together."""

    def __init__(self, driver: Driver, period_s: float, poll_s: float) -> None:
        self.driver = driver
        self.due_s = -math.inf
        self.error: str | None = None
        """Why its last poll failed."""
        self.slow_period_s = math.ceil(poll_s / period_s - 1e-9) * period_s if poll_s > period_s else 0.0
        """The time between polls of a device that is too slow for every tick, and otherwise 0."""
        self._period_s = self._tick_s = period_s
        self._poll_s = poll_s
        self._min_gap_s = poll_s * (1 - _JITTER) if self.slow_period_s else 0.0
        self._backoff_s = 0.0

    @property
    def is_live(self) -> bool:
        return self.driver.is_ready and self.error is None

    def poll_faster(self, period_s: float | None, now_s: float) -> None:
        """Poll it more often than the site's period, as far as the device allows. None ends that."""
        self._tick_s = self._period_s if period_s is None else min(max(period_s, self._poll_s), self._period_s)
        if self.error is None:
            self.due_s = min(self.due_s, self._tick_after(now_s + self._min_gap_s))

    def begin(self, now_s: float) -> None:
        """Plan the next poll as this one starts. If this one overruns the tick, the next then follows at once."""
        self.due_s = self._tick_after(now_s + self._min_gap_s)

    def succeed(self) -> None:
        self.error = None
        self._backoff_s = 0.0

    def fail(self, error: str, now_s: float, is_shared: bool) -> None:
        self.driver.mark_lost()
        self.error = error
        self.due_s = self._tick_after(now_s + max(self._backoff_s, self._min_gap_s))
        longest_s = _LONGEST_PAUSE_SHARED_S if is_shared else _LONGEST_PAUSE_ALONE_S
        self._backoff_s = min(2 * self._backoff_s + self._period_s, max(longest_s - self._period_s, 0.0))

    def _tick_after(self, at_s: float) -> float:
        return (math.floor(at_s / self._tick_s) + 1) * self._tick_s
