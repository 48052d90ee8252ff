"""Solves a Model with as little integer search as it needs.

Only the first slots of a plan are ever executed, so only they are kept integer. The relaxation is
solved first, and often needs nothing more. Else it is rounded, and only if that costs too much is
there a search.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.mip import Model
from controller.domain.plan import PlanError
from controller.planning import choices
from controller.planning.solvers import Solution, solve_integer, solve_relaxed

GAP = 0.0005
"""A plan is good enough within this share of its money from the bound. Penalties do not widen it."""
ANY_GAP = 1e9
"""A gap that any rounding meets, so that there is a search only if the rounding fails."""
SCALE = 100.0  # lifts the tie-breaking costs above the solver's tolerances
_PATIENT_ROUNDS = 2  # after so many, a pair of flows that both run is settled in all slots at once
_EVERY_SLOT = 10**6
_NODES = 200  # bounds the search without a clock, so that a slow machine finds the same plan


@dataclass(frozen=True, slots=True)
class SearchResult(Solution):
    """A solution that keeps the model's choices, and how close it is to the best one."""

    excess: float = 0.0
    """How far its objective may be above the best one."""
    gap: float = 0.0
    """The same as a share of its money, where `search` has found it."""


def search(
    model: Model, price: float, integer_slots: int, limit_s: float, gap: float = GAP, *, is_exact: bool = False
) -> SearchResult:
    """A solution within `gap` of the best. `price` turns preferences and penalties into money. Raises PlanError."""
    deadline_s = time.monotonic() + limit_s
    costs = objective(model, price)
    relaxed = solve_relaxed(model, costs, limit_s)
    if choices.are_kept(model, relaxed.values, integer_slots):
        return SearchResult(relaxed.values, relaxed.objective, relaxed.is_optimal, relaxed.basis)
    turnover = max(abs(total_value(model.money, relaxed.values)) / price, 1.0)
    allowed = gap * SCALE * turnover if model.money else 1e-3
    found = keep_choices(model, costs, relaxed, integer_slots, deadline_s, allowed, None if is_exact else _NODES)
    return replace(found, gap=found.excess / (SCALE * turnover))


def keep_choices(
    model: Model,
    costs: Array,
    relaxed: Solution,
    integer_slots: int,
    deadline_s: float,
    allowed: float,
    nodes: int | None = _NODES,
) -> SearchResult:
    """Rounds a relaxed solution, and searches if that adds more than `allowed` to its objective. Raises PlanError."""
    found = []
    bound = relaxed.objective
    search_failed = False
    with suppress(PlanError):  # a rounding may not fit the connection, but the search will find one that does
        found.append(_round(model.copy(), costs, relaxed, integer_slots, deadline_s))
    if not found or found[0].objective > relaxed.objective + allowed:
        try:
            found.append(_branch(model.copy(), costs, relaxed, integer_slots, deadline_s, allowed, nodes))
            if found[-1].is_optimal:
                bound = max(bound, found[-1].objective - allowed)
        except PlanError:
            if not found and integer_slots >= _EVERY_SLOT:
                raise
            if not found:  # choices that were rounded in later slots may contradict each other
                return keep_choices(model, costs, relaxed, _EVERY_SLOT, deadline_s, allowed, nodes)
            search_failed = True
    best = min(found, key=lambda solution: solution.objective)
    is_optimal = found[-1].is_optimal and not search_failed
    return SearchResult(best.values, best.objective, is_optimal, best.basis, max(best.objective - bound, 0.0))


def total_value(parts: Iterable[Expr], values: Array) -> float:
    """The sum of every entry of `parts` in a solution."""
    return sum(float(part.value(values).sum()) for part in parts)


def objective(model: Model, price: float) -> Array:
    """Each variable's cost, in multiples of `price` / `SCALE`."""
    costs = np.zeros(model.size)
    for parts, weight in ((model.money, SCALE / price), (model.preferences + model.penalties, SCALE)):
        if parts:
            columns, coefs = np.concatenate([p.cols for p in parts]), np.concatenate([p.coefs for p in parts])
            costs += np.bincount(columns, coefs * weight, model.size)
    return costs


def _round(model: Model, costs: Array, solution: Solution, integer_slots: int, deadline_s: float) -> Solution:
    """Rounds each choice that the solution breaks, and solves on from there, until none is broken."""
    rounds = 0
    while not choices.are_kept(model, solution.values, integer_slots):
        rounds += 1
        choices.round_selections(model, solution.values)
        choices.round_steps(model, solution.values, integer_slots, all_at_once=rounds > 1)
        choices.keep_larger_flows(model, solution.values, 0, all_at_once=rounds > _PATIENT_ROUNDS)
        solution = solve_relaxed(model, costs, deadline_s - time.monotonic(), solution)
    return solution


def _branch(
    model: Model,
    costs: Array,
    solution: Solution,
    integer_slots: int,
    deadline_s: float,
    allowed: float,
    nodes: int | None,
) -> Solution:
    """Adds binaries where the solution breaks a choice, and solves the MIP, until none is broken."""
    rounds = 0
    while not choices.are_kept(model, solution.values, integer_slots):
        rounds += 1
        choices.add_binaries(model, solution.values, integer_slots)
        choices.keep_larger_flows(model, solution.values, integer_slots, all_at_once=rounds > _PATIENT_ROUNDS)
        costs = np.append(costs, np.zeros(model.size - len(costs)))
        # Half the time is kept back for the rounds that may follow.
        solution = solve_integer(model, costs, (deadline_s - time.monotonic()) / 2, allowed, nodes)
    return solution
