"""FFR: a dip that stops short of the trigger, one through it, and another a quarter of an hour later."""

from functools import partial

import numpy as np

from controller.site.model import Site
from simulators.bsp.frequency.bench import SAMPLE_S, FrequencyTest, Run, Signal
from simulators.bsp.verdict import Check, at_least, at_most

_OPTIONS = ((49.7, 1.3), (49.6, 1.0), (49.5, 0.7))  # the trigger, and the time to full power
_BESIDE_HZ = 0.01
_NEAR_S, _FIRST_S, _DIP_S = 10.0, 20.0, 5.0
_READY_S, _LAST_S = 900.0, 60.0
_SUPPORT_S = 30.0
_FULL = 0.99  # setpoints come in steps
_STILL_PERCENT = 5.0


def ffr_test(site: Site, ready_s: float = _READY_S) -> FrequencyTest:
    """The test of the option whose trigger is nearest the site's. The second dip comes `ready_s` after the first."""
    trigger = site.reserves.products["ffr"].trigger
    second_s = _FIRST_S + ready_s
    hz, full_s = min(_OPTIONS, key=lambda option: abs(option[0] - trigger.hz) if trigger else 0)
    steps = [(_NEAR_S, hz + _BESIDE_HZ)]
    for at_s in (_FIRST_S, second_s):
        steps += [(at_s, hz - _BESIDE_HZ), (at_s + _DIP_S, 50.0)]
    notes = (
        f"The option tested is {hz:g} Hz and {full_s:g} s, with the long support. Full power is {100 * _FULL:g} %.",
        "Unconfirmed: the sequence, and the trigger's accuracy of 10 mHz. No source for either was seen.",
        "The limits on over-delivery and recovery are from a secondary source.",
    )
    details = ("Activation", _FIRST_S - 1, _FIRST_S + 4), ("Support and release", _NEAR_S - 5, _FIRST_S + 50)
    signal = Signal.of_steps(50.0, steps, second_s + _LAST_S)
    judge = partial(_judge, second_s=second_s, full_s=full_s)
    return FrequencyTest("FFR", "ffr", signal, judge, notes, details=details, recovers=True)


def _judge(run: Run, second_s: float, full_s: float) -> list[Check]:
    name = run.product
    first = run.between(_FIRST_S, second_s)
    early = 100 * float(np.abs(run.between(_NEAR_S, _FIRST_S)).max())
    activation, support = _activation(run, _FIRST_S, second_s, full_s)
    again = _activation(run, second_s, second_s + _LAST_S, full_s)
    note = f"full power and support, {(second_s - _FIRST_S) / 60:g} min after the first trigger"
    return [
        at_most(name, "no early trigger", early, _STILL_PERCENT, "%", "10 mHz above the trigger; unconfirmed"),
        activation,
        support,
        at_most(name, "over-delivery", 100 * max(float(first.max()) - 1, 0.0), 20.0, "%"),
        at_most(name, "recovery", 100 * max(-float(first.min()), 0.0), 25.0, "%", "power taken back"),
        Check(id=name, check="ready again", passed=all(check.passed for check in again), note=note),
    ]


def _activation(run: Run, from_s: float, to_s: float, full_s: float) -> tuple[Check, Check]:
    # From the level just before, which may still hold a recovery. A unit that never let go gives nothing new.
    share = run.between(from_s, to_s) - run.at(from_s)
    is_full = share >= _FULL
    if not is_full.any():
        note = f"it reached only {100 * share.max():.0f} %"
        never = Check(id=run.product, check="full activation", passed=False, limit=full_s, unit="s", note=note)
        return never, at_least(run.product, "support", 0.0, _SUPPORT_S, "s", "at least, at full power")
    reached = int(is_full.argmax())
    held = int(np.append(is_full[reached:], False).argmin()) - 1
    return (
        at_most(run.product, "full activation", round(reached * SAMPLE_S, 3), full_s, "s"),
        at_least(run.product, "support", round(held * SAMPLE_S, 3), _SUPPORT_S, "s", "at least, at full power"),
    )
