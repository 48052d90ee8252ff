"""The FCR-N steps and the FCR-D fast ramps, by the Nordic technical requirements of March 2025."""

from functools import partial

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from simulators.bsp.frequency.bench import SAMPLE_S, FrequencyTest, Run, Signal
from simulators.bsp.verdict import Check, at_least, at_most

NO_RECOVERY = "Energy management is off, since it would move the zero level."

_HOLD_S = 300.0
_LEVEL_SHARE = 0.2  # of a hold, at its end
_UNDER_PERCENT, _OVER_PERCENT = -5.0, 20.0
_SPEEDS = ((60, 63.0), (180, 95.0))  # per cent of a step, after so many seconds
_FIRST_RAMP_S, _NADIR_S, _RELEASE_S = 30.0, 4.4, 40.0
_FAST_S = 7.5
_SAG_PERCENT = 1.0


def steps_test(hold_s: float = _HOLD_S) -> FrequencyTest:
    """FCR-N: steps to 49.9 Hz, to 50.1 Hz and back, each held for `hold_s`."""
    notes = (
        "A level is the mean of a step's last fifth. Zero is the mean of the two long levels at 50 Hz.",
        "The limits at 60 s and 180 s are informal, and from a secondary source. The rule is the sine test.",
        NO_RECOVERY,
    )
    ends_s = up_s, down_s, back_s, end_s = [60 + number * hold_s for number in (1, 2, 3, 4)]
    signal = Signal.of_steps(50.0, [(30, 49.95), (60, 50.0), (up_s, 49.9), (down_s, 50.1), (back_s, 50.0)], end_s)
    return FrequencyTest("FCR-N steps", "fcr-n", signal, partial(_judge_steps, ends_s=ends_s, hold_s=hold_s), notes)


def _judge_steps(run: Run, ends_s: list[float], hold_s: float) -> list[Check]:
    levels = before, up, down, after = [_level(run, end_s, hold_s) for end_s in ends_s]
    zero = (before + after) / 2
    checks = [_steady(run, "steady state, up", up - zero), _steady(run, "steady state, down", zero - down)]
    steps = list(zip(ends_s, levels, (1, -2, 1), strict=False))  # each one's start, level before, and size
    for after_s, limit in _SPEEDS:
        if after_s > hold_s:
            break
        slowest = min((run.at(at_s + after_s) - level) / size for at_s, level, size in steps)
        note = "at least, of each of the three steps"
        checks.append(at_least(run.product, f"power at {after_s} s", 100 * slowest, limit, "%", note))
    return checks


def ramps_test(hold_s: float = _HOLD_S) -> FrequencyTest:
    """FCR-D: ramps 1 to 6 of the requirements, which test deactivation, the steady state and fast activation."""
    notes = (
        "A level is the mean of a hold's last fifth. Energy is in seconds at full capacity.",
        f"The deactivation limit is from a secondary source, and the {_SAG_PERCENT:g} % allowed for sag is our own.",
        "Ramps 7 and 8, for a unit that also gives FCR-N, are left out.",
        NO_RECOVERY,
    )
    fast_s = 90 + 2 * hold_s
    ramps = [(_FIRST_RAMP_S, 49.45, 0.14), (34.9, 49.9, 0.09), (90, 49.5, 0.24), (90 + hold_s, 49.9, 0.24)]
    signal = Signal.of_ramps(49.9, [*ramps, (fast_s, 49.0, 0.24), (fast_s + 60, 50.0, 0.24)], fast_s + 60 + hold_s)
    details = ("Ramps 1 and 2: deactivation", 28.0, 50.0), ("Ramp 5: activation", fast_s - 2, fast_s + 12)
    judge = partial(_judge_ramps, fast_s=fast_s, hold_s=hold_s)
    return FrequencyTest("FCR-D fast ramps", "fcr-d", signal, judge, notes, tuple(Direction), details)


def _judge_ramps(run: Run, fast_s: float, hold_s: float) -> list[Check]:
    name = run.product
    zero = _level(run, fast_s, hold_s)
    nadir_s = _FIRST_RAMP_S + _NADIR_S
    rising = run.between(fast_s, fast_s + _FAST_S) - zero
    sag = run.at(fast_s + _FAST_S) - float(run.between(fast_s + _FAST_S, fast_s + 60).min())
    falling = run.between(nadir_s, nadir_s + _RELEASE_S) - _level(run, _FIRST_RAMP_S, _FIRST_RAMP_S)
    excess_s = max(float(_running_s(falling - min(falling[0], 0.5)).max()), 0.0)
    return [
        _steady(run, "steady state", _level(run, fast_s - hold_s, hold_s) - zero),
        at_least(name, "power at 7.5 s", 100 * float(rising[-1]), 86.0, "%", "at least, from the start of ramp 5"),
        at_least(name, "energy at 7.5 s", float(_running_s(rising)[-1]), 3.2, "s", "at least"),
        at_most(name, "sag", 100 * sag, _SAG_PERCENT, "%", "below the power at 7.5 s, until ramp 6"),
        at_most(name, "deactivation", excess_s, 2.5, "s", "energy in excess after ramp 1"),
    ]


def _running_s(shares: Array) -> Array:
    """The energy up to each sample, in seconds at full capacity."""
    return np.cumsum(shares[1:] + shares[:-1]) * (SAMPLE_S / 2)


def _level(run: Run, end_s: float, hold_s: float) -> float:
    return float(run.between(end_s - _LEVEL_SHARE * hold_s, end_s).mean())


def _steady(run: Run, check: str, share: float) -> Check:
    error = 100 * (share - 1)
    note = f"{share * run.capacity_kw:.2f} kW; the error may be {_UNDER_PERCENT:g} to +{_OVER_PERCENT:g} %"
    if round(error, 2) < 0:
        return at_least(run.product, check, error, _UNDER_PERCENT, "%", note)
    return at_most(run.product, check, error, _OVER_PERCENT, "%", note)
