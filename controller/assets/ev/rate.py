"""Learns what a car takes of the current that it is offered: how many phases, and how many amperes at most.

A car follows its charger late and slowly, so a limit is believed only when it has lasted for a whole window.
More power than expected is believed at once. docs/owners/cars.md describes the rules.
"""

import math
from dataclasses import dataclass, replace

from controller.site.charger import VOLTS, ChargerSpec

KW_PER_A = VOLTS / 1000
"""On one phase."""
IDLE_KW = 0.2
_WINDOW_S = 20.0
_STEADY = 1.25  # the highest current of a window over its lowest, if its phases are to be counted
HIGH_VOLTAGE = 1.11  # the mains may be 10 % above nominal
_LIMITED_AT_FULL, _LIMITED_BELOW_FULL = 0.98, 0.85
"""A car that takes less than this share of the offer has a limit. Many stay a little under any offer."""
_LIMIT_PASSED = 1.05
_LOWEST_A = 5.5  # on each phase, of a car that is not tapering
_TWO_PHASES = 1.92  # power over current. Anything less is likelier to be three phases at a low current.


@dataclass(frozen=True, slots=True)
class Rate:
    """The most that a car takes."""

    phases: int
    max_a: float | None = None
    """None while it has taken all that it was offered."""


@dataclass(frozen=True, slots=True)
class Window:
    """A stretch of uninterrupted charging, with the currents that were offered and the highest power."""

    start_s: float
    low_a: float
    high_a: float
    high_kw: float
    earlier_a: float
    """The highest offer before it, which the car may still be following."""


@dataclass(frozen=True, slots=True)
class RateEstimate:
    """What the present visit has shown of its car."""

    rate: Rate | None = None
    """None until the car has been measured."""
    min_phases: int = 1
    top_kw: float = 0.0
    top_limit_a: float | None = None
    """Its limit when it was at its fastest, and so before any taper."""
    is_tested: bool = False
    """Whether it has shown the most that it takes, or has had its chance to."""
    testing_s: float = 0.0
    window: Window | None = None


def learned(
    estimate: RateEstimate, expected: Rate, power_kw: float, now_s: float, offered_a: float, spec: ChargerSpec
) -> RateEstimate:
    """After one more reading of a charger that is on all of its phases. `expected` is the rate that was assumed."""
    window = widened(estimate.window, now_s, offered_a, power_kw, spec.max_a)
    if window is None:
        return estimate if estimate.window is None else replace(estimate, window=None)
    min_phases = min(max(estimate.min_phases, fewest_phases(power_kw, window)), spec.phases)
    estimate = replace(estimate, min_phases=min_phases, window=window)
    if min_phases > expected.phases:
        return replace(estimate, rate=Rate(min_phases), top_limit_a=None, is_tested=False)
    if expected.max_a is not None and power_kw > _LIMIT_PASSED * expected.max_a * expected.phases * KW_PER_A:
        return replace(estimate, rate=Rate(expected.phases), top_limit_a=None)
    if not is_complete(window, now_s):
        return estimate
    estimate = replace(estimate, window=following(window, now_s, offered_a, power_kw))
    if window.high_a > _STEADY * window.low_a:
        return estimate
    is_settled = estimate.rate is not None and estimate.rate.phases == min_phases > 1
    phases = min_phases if is_settled else min(max(min_phases, _likeliest_phases(window)), spec.phases)
    return _with_limit(estimate, expected if phases == expected.phases else Rate(phases), window, spec)


def widened(window: Window | None, now_s: float, offered_a: float, power_kw: float, max_a: float) -> Window | None:
    """With one more reading. None while the car does not charge, or is told not to."""
    if power_kw < IDLE_KW or not offered_a:
        return None
    if window is None or now_s < window.start_s:
        return Window(now_s, offered_a, offered_a, power_kw, earlier_a=max_a)
    low_a, high_a = min(window.low_a, offered_a), max(window.high_a, offered_a)
    return Window(window.start_s, low_a, high_a, max(window.high_kw, power_kw), window.earlier_a)


def is_full(offered_a: float, spec: ChargerSpec) -> bool:
    return offered_a > spec.max_a - 1.0  # a charger may take only whole amperes


def is_complete(window: Window, now_s: float) -> bool:
    return now_s - window.start_s >= _WINDOW_S


def following(window: Window, now_s: float, offered_a: float, power_kw: float) -> Window:
    """The window that begins where a complete one ends."""
    return Window(now_s, offered_a, offered_a, power_kw, earlier_a=window.high_a)


def fewest_phases(power_kw: float, window: Window) -> int:
    """The fewest on which the car could take this power, without passing any current that it was offered."""
    return math.ceil(power_kw / (max(window.high_a, window.earlier_a) * KW_PER_A * HIGH_VOLTAGE))


def _likeliest_phases(window: Window) -> int:
    ratio = window.high_kw / (window.high_a * KW_PER_A)
    if ratio <= HIGH_VOLTAGE:
        return 1
    is_too_low_for_three = window.high_kw < 3 * _LOWEST_A * KW_PER_A
    return 2 if is_too_low_for_three or _TWO_PHASES <= ratio <= 2 * HIGH_VOLTAGE else 3


def _with_limit(estimate: RateEstimate, rate: Rate, window: Window, spec: ChargerSpec) -> RateEstimate:
    """At the end of a window: a car that stayed below every offer in it has a limit of its own."""
    taken_a = window.high_kw / (rate.phases * KW_PER_A)
    is_full_offer = is_full(window.low_a, spec)
    is_limited = taken_a < window.low_a * (_LIMITED_AT_FULL if is_full_offer else _LIMITED_BELOW_FULL)
    if is_limited:
        rate = Rate(rate.phases, round(taken_a, 2))
    is_at_top = window.high_kw * _LIMIT_PASSED >= estimate.top_kw
    return replace(
        estimate,
        rate=rate,
        top_limit_a=rate.max_a if is_at_top else estimate.top_limit_a,
        is_tested=estimate.is_tested or is_limited or is_full_offer,
    )
