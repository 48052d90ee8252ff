"""I-EPOS: what an agent decides, whether its neighbours are in this process or behind a broker.

The agents lower  variance of the total + mean of λ / (1 - λ) x local cost,  each with its own λ.
With one λ for all, that is J / (1 - λ). A subtree reports how its sums would change, and so its
parent keeps nothing about it, and the tree can be reshuffled between any two iterations.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.domain.arrays import Array, Index, Mask

MAX_ITERATIONS = 120
_PATIENCE = 12  # iterations in a row that bring nothing
_NOTICEABLE = 1e-9  # of the variance: rounding must not pass for a gain
_SUBSETS = np.array([[False, False], [True, False], [False, True], [True, True]])  # of the two children


@dataclass(frozen=True, eq=False)
class Plans:
    """What one agent can choose from."""

    power_kw: Array
    """Plans by steps."""
    costs: Array


@dataclass(frozen=True, eq=False)
class Round:
    """What every agent knows as an iteration begins."""

    total_kw: Array
    iteration: int = 1
    shuffles: int = 0
    stalls: int = 0
    """Iterations since the last gain."""

    def after(self, total_kw: Array, *, has_gained: bool) -> Self:
        """Once no agent can gain alone, the tree is reshuffled, and other neighbours try changing together."""
        stalls, shuffles = (0, self.shuffles) if has_gained else (self.stalls + 1, self.shuffles + 1)
        return replace(self, total_kw=total_kw, iteration=self.iteration + 1, shuffles=shuffles, stalls=stalls)

    @property
    def is_last(self) -> bool:
        """Nothing changes in the last iteration. Between gateways it shows that everyone is still there."""
        return self.stalls > _PATIENCE or self.iteration >= MAX_ITERATIONS


@dataclass(frozen=True, eq=False)
class Proposals:
    """The change that each agent proposes to its parent. Each array has a row for each agent."""

    plan: Index
    accepts: Mask
    """Which of its two children's changes it takes."""
    change: Array
    """Of its subtree's sums: the power in each step, and then the weighted local cost."""
    gains: Mask
    """If not, the change is nothing, or a trial that may gain together with others."""


class Agents:
    """Any number of agents that decide side by side: a level of the tree, or a single gateway."""

    def __init__(self, plans: Sequence[Plans], lambdas: Sequence[float]) -> None:
        shape = len(plans), max(len(own.costs) for own in plans)
        self._power_kw = np.zeros((*shape, plans[0].power_kw.shape[1]))
        self._weighted = np.full(shape, np.inf)
        """Infinite for a plan that the agent lacks, or would never take."""
        for row, (own, level) in enumerate(zip(plans, lambdas, strict=True)):
            extra = own.costs - own.costs.min()
            self._power_kw[row, : len(extra)] = own.power_kw
            self._weighted[row, : len(extra)] = extra * level / (1 - level) if level < 1 else np.where(extra, np.inf, 0)
        self._shapes_kw = _centred(self._power_kw)
        self._cheapest: Index = np.array([own.costs.argmin() for own in plans])
        self.choices = self._cheapest.copy()

    def start(self) -> Array:
        """Each goes back to its own best plan. Returns their power."""
        self.choices = self._cheapest.copy()
        return self._power_kw[np.arange(len(self.choices)), self.choices]

    def propose(self, rows: Index, offered: Array, known: Round, group_size: int) -> Proposals:
        """The best of every own plan with every subset of the children's changes.

        `offered` is agents by two children by sums, and zero for a child that is not there.
        """
        each, held = np.arange(len(rows)), self.choices[rows]
        steps = len(known.total_kw)
        own_kw = self._shapes_kw[rows] - self._shapes_kw[rows, held][:, None]
        own_cost = self._weighted[rows] - self._weighted[rows, held][:, None]
        taken = (offered[:, None] * _SUBSETS[:, :, None]).sum(axis=2)
        taken_kw, total_kw = _centred(taken[..., :-1]), _centred(known.total_kw)
        # The variance of total + taken + own, less that of the total, multiplied out.
        own_square = np.einsum("apt,apt->ap", own_kw, own_kw)
        by_children = np.einsum("ast,ast->as", taken_kw, taken_kw + 2 * total_kw) / steps + taken[..., -1] / group_size
        rises = 2 * np.einsum("ast,apt->asp", taken_kw + total_kw, own_kw) / steps
        rises += by_children[:, :, None] + (own_square / steps + own_cost / group_size)[:, None]
        subset, plan = np.divmod(rises.reshape(len(rows), -1).argmin(axis=1), rises.shape[2])
        gains = (rises[each, subset, plan] < -_NOTICEABLE * (total_kw.var() + 1e-3)) & (not known.is_last)
        otherwise = held
        if known.stalls and not known.is_last:
            otherwise = _trials(np.where(own_square > 0, rises[:, 0], np.inf), held, known.stalls - 1)
        subset, plan = np.where(gains, subset, 0), np.where(gains, plan, otherwise)
        own = np.column_stack([self._power_kw[rows, plan] - self._power_kw[rows, held], own_cost[each, plan]])
        return Proposals(plan, _SUBSETS[subset], taken[each, subset] + own, gains)

    def conclude(self, rows: Index, proposals: Proposals, is_accepted: Mask) -> Mask:
        """A change stands only if every ancestor took it. Returns the verdicts for the children."""
        self.choices[rows[is_accepted]] = proposals.plan[is_accepted]
        return proposals.accepts & is_accepted[:, None]


def subtree_sums(own_kw: Array, offered: Array) -> Array:
    """Each agent's power plus its children's sums, before the first iteration. An own best plan adds no cost."""
    sums: Array = offered.sum(axis=1)
    sums[:, :-1] += own_kw
    return sums


def _centred(power_kw: Array) -> Array:
    centred_kw: Array = power_kw - power_kw.mean(axis=-1, keepdims=True)
    return centred_kw


def _trials(rises: Array, held: Index, rank: int) -> Index:
    """Each agent's next best plan, and with each further stall the one after that."""
    others = np.isfinite(rises).sum(axis=1)
    ranked = np.argsort(rises, axis=1, kind="stable")
    return np.where(others > 0, ranked[np.arange(len(held)), rank % np.maximum(others, 1)], held)
