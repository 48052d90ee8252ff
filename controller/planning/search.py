"""Solves a Model with as few binaries as it needs.

Only the first slots of a plan are ever executed, so only they are kept integer. The relaxation is
solved first, and often needs nothing more.
"""

import time

import numpy as np

from controller.planning.highs import Solution, run_highs
from controller.planning.model import Either, Model, OffOrBetween
from controller.series.model import Array, Mask

GAP = 0.002
"""The search stops within this share of the plan's money. Penalties do not widen it."""
_SCALE = 100.0  # lifts the tie-breaking costs above the solver's tolerances
_ZERO_KW = 1e-5
_PATIENT_ROUNDS = 3


def search(model: Model, price: float, integer_slots: int, limit_s: float) -> Solution:
    """`price` turns preferences and penalties into money. Raises PlanError."""
    deadline = time.monotonic() + limit_s
    objective = [part / price for part in model.money] + model.preferences + model.penalties
    steps_are_integer, open_slots = (
        False,
        [np.ones(len(either.first), dtype=bool) for either in model.eithers],
    )
    gap, rounds = 0.0, 0
    while True:
        costs = np.zeros(model.size)
        for part in objective:
            np.add.at(costs, part.cols, part.coefs * _SCALE)
        # Half the time is kept back for the rounds that may follow.
        solution = run_highs(model, costs, (deadline - time.monotonic()) / 2, gap)
        values, constraints_before = solution.values, len(model.constraints)
        if not steps_are_integer and any(_is_between_steps(s, values)[:integer_slots].any() for s in model.steps):
            steps_are_integer = True
            for step in model.steps:
                _add_on_off(model, step, integer_slots)
        rounds += 1
        for either, is_open in zip(model.eithers, open_slots, strict=True):
            _separate(model, either, values, is_open, integer_slots, all_at_once=rounds > _PATIENT_ROUNDS)
        if len(model.constraints) == constraints_before:
            return solution
        turnover = abs(sum(float(part.value(values).sum()) for part in model.money)) / price
        gap = GAP * _SCALE * max(turnover, 1.0) if model.money else 1e-3


def _is_between_steps(step: OffOrBetween, values: Array) -> Mask:
    power = step.power.value(values)
    return (power > _ZERO_KW) & (power < step.low - _ZERO_KW)


def _add_on_off(model: Model, step: OffOrBetween, integer_slots: int) -> None:
    slots = np.flatnonzero(step.high[:integer_slots] > 0)
    power, on = step.power[slots], model.binaries(len(slots))
    model.require(power >= step.low[slots] * on)
    model.require(power <= step.high[slots] * on)


def _separate(
    model: Model, either: Either, values: Array, is_open: Mask, integer_slots: int, *, all_at_once: bool
) -> None:
    """Where both flows run, let a binary choose in the first slots, and keep the larger flow in the rest."""
    first, second = either.first.value(values), either.second.value(values)
    both = is_open & (np.minimum(first, second) > _ZERO_KW)
    if not both.any():
        return
    is_early = np.arange(len(both)) < integer_slots
    if (both & is_early).any():
        slots = is_open & is_early
        is_first = model.binaries(int(slots.sum()))
        model.require(either.first[slots] <= either.first_max[slots] * is_first)
        model.require(either.second[slots] <= either.second_max[slots] * (1 - is_first))
        is_open &= ~slots
    fixed = (is_open if all_at_once else both) & ~is_early
    if fixed.any():
        stopped = either.first * (first < second) + either.second * (first >= second)
        model.require(stopped[fixed] <= 0.0)
        is_open &= ~fixed
