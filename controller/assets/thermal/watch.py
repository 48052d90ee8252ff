"""Watches a temperature: doubts a reading that leaps, and notices when it parts from what the model expects."""

from typing import NamedTuple

from controller.assets.thermal.trial import Finite

DOUBT_S = 30.0
"""A leap that lasts this long is believed: a sensor may have been moved, or have been stuck."""
REPLAN_EVERY_S = 300.0


class Limits(NamedTuple):
    """How fast a sensor's true temperature can move, and how far it may part from the model's."""

    step_c: float
    """From one reading to the next, however soon: a sensor may be coarse, or be refreshed seldom."""
    rise_c_per_s: float
    fall_c_per_s: float
    parted_c: float

    def is_leap(self, change_c: float, seconds: float) -> bool:
        return abs(change_c) > self.step_c + abs(seconds) * (self.rise_c_per_s if change_c > 0 else self.fall_c_per_s)


class Watch(NamedTuple):
    """What is remembered from one reading to the next."""

    doubted_s: Finite | None = None
    """Since when the readings have been doubted."""
    has_leapt: bool = False
    """Whether the last reading was doubted, or ended a doubt. Nothing is learned from it."""
    surprise_c: Finite = 0.0
    """How much warmer it has become than the model expected, since the last plan."""
    parted_s: Finite | None = None
    """When that last called for a plan."""

    def after(
        self, limits: Limits, before_c: float, read_c: float, expected_c: float, at_s: float, seconds: float
    ) -> tuple[float, "Watch"]:
        """The temperature to believe, and what to remember. `seconds` have passed since `before_c`."""
        is_leap = limits.is_leap(read_c - before_c, seconds)
        doubted_s = at_s if self.doubted_s is None else self.doubted_s
        if is_leap and 0 <= at_s - doubted_s < DOUBT_S:
            return before_c, self._replace(doubted_s=doubted_s, has_leapt=True)
        has_leapt, surprise_c = is_leap or self.doubted_s is not None, self.surprise_c + read_c - expected_c
        may_call = self.parted_s is None or abs(at_s - self.parted_s) >= REPLAN_EVERY_S
        if may_call and abs(surprise_c) > limits.parted_c:
            return read_c, Watch(None, has_leapt, 0.0, at_s)
        return read_c, Watch(None, has_leapt, surprise_c, self.parted_s)
