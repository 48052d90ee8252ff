"""The on/off and either/or choices of a Model: whether a solution keeps them, and how to enforce them.

A choice that has been settled, by rounding or by binaries, leaves the model's list of open ones.
"""

from dataclasses import replace

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.mip import Dwell, Either, Model, OffOrBetween

_ZERO_KW = 1e-5


def are_kept(model: Model, values: Array, integer_slots: int) -> bool:
    """Whether `values` keep every step in the first slots, and every either/or and selection in all slots."""
    keeps_steps = all(_is_kept(step, values, integer_slots) for step in model.steps)
    keeps_selections = all(_is_whole(selection, values) for selection in model.selections)
    return keeps_steps and keeps_selections and not any(_both_run(either, values).any() for either in model.eithers)


def _is_whole(selection: Expr, values: Array) -> bool:
    return bool(selection.value(values).max() > 1 - 1e-5)


def _take_split_selections(model: Model, values: Array) -> list[Expr]:
    split = [selection for selection in model.selections if not _is_whole(selection, values)]
    model.selections = [selection for selection in model.selections if _is_whole(selection, values)]
    return split


def round_selections(model: Model, values: Array) -> None:
    """Where the solution mixes several options, fixes the median one."""
    for selection in _take_split_selections(model, values):
        median = int(np.cumsum(selection.value(values)).searchsorted(0.5 - 1e-6))
        model.require(selection[median : median + 1] >= 1.0)


def _is_kept(step: OffOrBetween, values: Array, integer_slots: int) -> bool:
    power = step.power.value(values)[:integer_slots]
    is_on = power > _ZERO_KW
    if (is_on & (power < step.low[:integer_slots] - _ZERO_KW)).any():
        return False
    if step.gap is not None:
        below, above = (edge[:integer_slots] for edge in step.gap)
        if ((power > below + _ZERO_KW) & (power < above - _ZERO_KW)).any():
            return False
    return step.dwell is None or bool((_with_dwell(is_on, step.dwell) == is_on).all())


def _both_run(either: Either, values: Array) -> Mask:
    return either.is_open & (np.minimum(either.first.value(values), either.second.value(values)) > _ZERO_KW)


def _with_dwell(wanted: Mask, dwell: Dwell) -> Mask:
    """`wanted`, but with each switch held for as long as it must be."""
    is_on = wanted.copy()
    state, locked_slots = dwell.was_on, 0
    for slot, is_wanted in enumerate(wanted):
        if locked_slots <= 0 and is_wanted != state:
            state = is_wanted
            locked_slots = dwell.on_slots if is_wanted else dwell.off_slots
        is_on[slot] = state
        locked_slots -= 1
    return is_on


def round_steps(model: Model, values: Array, integer_slots: int, *, all_at_once: bool) -> None:
    """Fix on or off in the first slots, so that the energy so far stays near the solution's."""
    steps, model.steps = model.steps, []
    for step in steps:
        if not all_at_once and _is_kept(step, values, integer_slots):
            model.steps.append(step)
            continue
        power, low, high = step.power[:integer_slots], step.low[:integer_slots], step.high[:integer_slots]
        is_on, owed_kw = np.zeros(len(power), dtype=bool), 0.0
        for slot, power_kw in enumerate(power.value(values)):
            owed_kw += power_kw
            is_on[slot] = power_kw > _ZERO_KW and (power_kw >= low[slot] - _ZERO_KW or owed_kw >= low[slot] / 2)
            if is_on[slot]:
                owed_kw -= max(power_kw, low[slot])
        if step.dwell is not None:
            is_on = _with_dwell(is_on, step.dwell)
        is_on &= high > 0
        model.require(power[is_on] >= low[is_on])
        model.require(power[~is_on] <= 0.0)
        if step.gap is not None:
            below, above = (edge[:integer_slots] for edge in step.gap)
            is_above = (power.value(values) >= above - _ZERO_KW) | (low > below)
            model.require((power - above)[is_on & is_above] >= 0.0)
            model.require((power - below)[is_on & ~is_above] <= 0.0)


def keep_larger_flows(model: Model, values: Array, from_slot: int, *, all_at_once: bool) -> None:
    """From a slot on, stop the smaller of two flows that both run."""
    for index, either in enumerate(model.eithers):
        both = _both_run(either, values)
        if both[from_slot:].any():
            fixed = (either.is_open if all_at_once else both) & (np.arange(len(both)) >= from_slot)
            is_first = either.first.value(values) >= either.second.value(values)
            if either.keeps_second:
                is_first = (either.first.value(values) > _ZERO_KW) & ~both
            model.require((either.first * ~is_first + either.second * is_first)[fixed] <= 0.0)
            model.eithers[index] = replace(either, is_open=either.is_open & ~fixed)


def add_binaries(model: Model, values: Array, integer_slots: int) -> None:
    """Adds binaries in the first slots: to all steps if any is broken, and to each pair of flows that both run.

    A selection that is split gets them for all of its options.
    """
    for selection in _take_split_selections(model, values):
        model.require(selection.equals(model.binaries(len(selection))))
    if not all(_is_kept(step, values, integer_slots) for step in model.steps):
        steps, model.steps = model.steps, []
        for step in steps:
            _add_on_off(model, step, integer_slots)
    for index, either in enumerate(model.eithers):
        if _both_run(either, values)[:integer_slots].any():
            slots = either.is_open & (np.arange(len(either.is_open)) < integer_slots)
            is_first = model.binaries(int(slots.sum()))
            model.require(either.first[slots] <= either.first_max[slots] * is_first)
            model.require(either.second[slots] <= either.second_max[slots] * (1 - is_first))
            model.eithers[index] = replace(either, is_open=either.is_open & ~slots)


def _add_on_off(model: Model, step: OffOrBetween, integer_slots: int) -> None:
    high = step.high[:integer_slots]
    slots = np.flatnonzero(high > 0)
    power, on = step.power[slots], model.binaries(len(slots))
    model.require(power >= step.low[slots] * on)
    model.require(power <= high[slots] * on)
    if step.gap is not None:
        below, above = (edge[slots] for edge in step.gap)
        is_above = model.binaries(len(slots))
        model.require(power >= above * is_above)
        model.require(power <= (high[slots] - below) * is_above + below)
    if step.dwell is not None:
        on = on.gathered(slots, len(high))
        rise = on - on.previous(float(step.dwell.was_on))
        for ahead in range(1, min(max(step.dwell.on_slots, step.dwell.off_slots), len(high))):
            if ahead < step.dwell.on_slots:
                model.require(rise[:-ahead] <= on[ahead:])
            if ahead < step.dwell.off_slots:
                model.require(-rise[:-ahead] <= 1 - on[ahead:])
