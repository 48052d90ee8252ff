"""The binary tree of the agents. Place 0 is the root, and place p has the children 2p + 1 and 2p + 2."""

from collections.abc import Iterator

import numpy as np

from controller.domain.arrays import Index

_GOLDEN = 0x9E3779B97F4A7C15
_MIXERS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)


def agents_by_place(agents: int, shuffles: int) -> Index:
    """The agent in each place.

    Every gateway must find the same one, whatever its numpy. So it sorts by a fixed hash, SplitMix64.
    """
    keys = (np.arange(1, agents + 1, dtype=np.uint64) + np.uint64(shuffles << 32)) * np.uint64(_GOLDEN)
    for shift, factor in _MIXERS:
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(keys, kind="stable")


def parent_of(place: int) -> int:
    return (place - 1) // 2


def children_of(place: int, agents: int) -> range:
    return range(2 * place + 1, min(2 * place + 3, agents))


def levels(agents: int) -> Iterator[slice]:
    """The places at each depth, from the root down."""
    for depth in range(agents.bit_length()):
        yield slice(2**depth - 1, min(2 ** (depth + 1) - 1, agents))
