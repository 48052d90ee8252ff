"""The plans that each member brings to cooperative scheduling, one for each quantile of its forecasts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Index
from controller.planning.problem import Problem

COUNT = 19
_STRIDES = {"load": 0.0, "pv": 0.38, "draw": 0.21, "carbon": 0.58}
"""Each kind of input walks through all levels in steps of about this share of them."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """The plans that one agent can choose from. Arrays over time have one entry for each step between `edges_s`."""

    agent: str
    edges_s: Array
    net_kw: Array
    """A row for each plan."""
    local_cost: Array
    """0 for the plan that serves the agent's goals best on its expected forecast, and 1 for the worst."""
    levels: Array
    """The quantile of the load in each plan."""
    device_kw: Sequence[Mapping[str, Array]]
    frequency_capacity_kw: Sequence[Mapping[str, Array]]
    """For each plan: the capacity of each frequency product that it keeps for sale, on top of what is promised."""


@dataclass(frozen=True, eq=False)
class CandidateRequest:
    """All that another process or machine needs to make one agent's candidate plans.

    Arrays span the problem, which may begin before the plans.
    """

    agent: str
    problem: Problem
    """Of the agent alone, on the expected forecasts."""
    first: int
    """The slot in which the plans begin."""
    planned_kw: Mapping[str, Array]
    """What the devices do before that, and NaN where it is not yet planned."""
    levels: Mapping[str, Array]
    quantiles: Mapping[str, Array]
    """For each uncertain series: its level in each plan, and a row of its values for each plan."""
    product_rate: Mapping[str, Array]
    """What a kW of each frequency product earns in an hour."""
    block: Index
    """The number of the capacity block that each slot lies in, or -1."""

    @property
    def limit_s(self) -> float:
        return self.problem.limit_s * (1 + len(next(iter(self.levels.values()))) / 4)


def levels_of(kind: str, count: int) -> Array:
    """The quantile of one kind of input in each plan.

    For the load in 19 plans, 0.95 to 0.05. Other kinds take these in another order, and all meet at the median.
    """
    stride = next(s for s in range(max(round(_STRIDES[kind] * count), 1), 2 * count + 1) if math.gcd(s, count) == 1)
    places = ((np.arange(count) - count // 2) * stride + count // 2) % count
    levels: Array = (count - places) / (count + 1)
    return levels
