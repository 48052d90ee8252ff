"""I-EPOS in one process. The agents at each depth of the tree decide together, as rows of arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller.community.cooperation.epos import Agents, Plans, Round, subtree_sums
from controller.community.cooperation.tree import agents_by_place, levels
from controller.domain.arrays import Array


@dataclass(frozen=True, eq=False)
class Agreement:
    """The plans that the agents have chosen after some iterations."""

    choices: tuple[int, ...]
    """The index of each agent's plan."""
    total_kw: Array
    iterations: int


def agree(plans: Sequence[Plans], lambdas: float | Sequence[float]) -> Agreement:
    """`lambdas` is one λ for all, or one for each agent: 0 cares only for the total, and 1 only for itself."""
    *_, last = learn(plans, lambdas)
    return last


def learn(plans: Sequence[Plans], lambdas: float | Sequence[float]) -> Iterator[Agreement]:
    """Where the agents stand at first, with their own best plans, and after each iteration."""
    count = len(plans)
    agents = Agents(plans, np.broadcast_to(lambdas, count).tolist())
    known = Round(_add_up(agents.start()))
    while True:
        yield Agreement(tuple(agents.choices.tolist()), known.total_kw, known.iteration - 1)
        if known.is_last:
            return
        known = _iterate(agents, known, count)


def _add_up(own_kw: Array) -> Array:
    """Along the tree, so that it rounds as it does between gateways."""
    count, steps = own_kw.shape
    seats = agents_by_place(count, 0)
    sums = np.zeros((2 * count + 1, steps + 1))
    for level in reversed(list(levels(count))):
        sums[level] = subtree_sums(own_kw[seats[level]], _below(sums, level))
    return sums[0, :-1].copy()


def _below(by_place: Array, level: slice) -> Array:
    """The rows of each place's two children."""
    return by_place[2 * level.start + 1 : 2 * level.stop + 1].reshape(-1, 2, by_place.shape[1])


def _iterate(agents: Agents, known: Round, count: int) -> Round:
    seats, decided = agents_by_place(count, known.shuffles), []
    changes = np.zeros((2 * count + 1, len(known.total_kw) + 1))  # by place, with room for every leaf's children
    for level in reversed(list(levels(count))):
        proposals = agents.propose(seats[level], _below(changes, level), known, count)
        changes[level] = proposals.change
        decided.append((seats[level], proposals))
    _, root = decided[-1]
    verdicts = root.gains
    if not verdicts[0]:
        return known.after(known.total_kw, has_gained=False)
    for rows, proposals in reversed(decided):
        verdicts = agents.conclude(rows, proposals, verdicts[: len(rows)]).ravel()
    return known.after(known.total_kw + changes[0, :-1], has_gained=True)
